"""The running demo: a controller, a plant and their agents, and one interval played on them."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from uuid import uuid4

from droopflow.errors import DroopflowError
from droopflow.model.case import Case
from droopflow.model.forecast import apply_forecast
from droopflow.model.settings import apply_settings, as_settings
from droopflow.physics.flow import solve_flow
from mgcc.client.controller import CALL_TIMEOUT_S, ControllerClient, state_name
from mgcc.demo.processes import Children
from mgcc.demo.results import Outcome, PlayedInterval
from mgcc.demo.scenario import Quarter
from mgcc.rpc.messages import forecast_message, operating_point_message, read_setting
from mgcc.rpc.refusals import RefusalError, explained
from mgcc.rpc.transport import open_channel
from mgcc.v1 import plant_pb2, plant_pb2_grpc

CASE_NAME = "island33"
ANY_PORT = "127.0.0.1:0"
AGENT_START_TIMEOUT_S = 120.0


@dataclass(frozen=True)
class Site:
    """Everything is up, and every agent is connected."""

    case: Case
    controller_address: str
    metrics_address: str
    plant_address: str
    _children: Children
    _controller: ControllerClient
    _plant: Any

    def play(self, quarter: Quarter) -> PlayedInterval:
        """Send the forecast, wait for the roll-out, then let the actual load and wind happen."""
        self._children.check()
        began_s = time.monotonic()
        interval = self._controller.outcome(self._controller.submit(quarter.forecast))
        loop_seconds = time.monotonic() - began_s
        request = plant_pb2.SetConditionsRequest(
            request_id=uuid4().hex, actual=forecast_message(quarter.actual)
        )
        with explained("plant", self.plant_address):
            point = self._plant.SetConditions(request, timeout=CALL_TIMEOUT_S).operating_point
            state = self._plant.GetState(plant_pb2.GetStateRequest(), timeout=CALL_TIMEOUT_S)
        untouched = apply_forecast(self.case, quarter.actual)
        settings = as_settings({unit_id: read_setting(each) for unit_id, each in state.settings.items()})
        return PlayedInterval(
            quarter,
            state=state_name(interval),
            message=interval.message,
            version=interval.plan_version,
            acknowledged_by=tuple(interval.acknowledged_unit_ids),
            loop_seconds=loop_seconds,
            controlled=Outcome.of(apply_settings(untouched, settings), point),
            fixed_droop=Outcome.of(untouched, operating_point_message(untouched, solve_flow(untouched))),
        )


@contextmanager
def open_site(case: Case, *, workers: int, seed: int, metrics_address: str) -> Iterator[Site]:
    """Start the processes for the built-in case, and stop them when the context ends."""
    # On a new install this compiles the kernel, once, where otherwise each process would.
    solve_flow(case)
    with TemporaryDirectory(prefix="mgcc-demo-") as folder, Children() as children:
        # The long timeout is for busy machines; a roll-out ends with its last answer.
        options = [
            f"--store={Path(folder, 'store.db')}",
            f"--workers={workers}",
            f"--seed={seed}",
            "--ack-timeout=30",
            f"--metrics={metrics_address}",
        ]
        serve = children.start("serve", CASE_NAME, f"--listen={ANY_PORT}", "--json", *options)
        plant_address = children.start("plant", CASE_NAME, f"--listen={ANY_PORT}", "--json").addresses()[
            "address"
        ]
        bound = serve.addresses()
        generators = [unit.id for unit in case.generators]
        for units in (generators, [unit for unit in case.unit_ids if unit not in generators]):
            peers = [f"--controller={bound['address']}", f"--plant={plant_address}"]
            children.start("agent", *units, *peers)
        with ControllerClient(bound["address"]) as controller, open_channel(plant_address) as channel:
            plant = plant_pb2_grpc.PlantServiceStub(channel)
            try:
                _wait_for_agents(controller, children)
                yield Site(
                    case,
                    bound["address"],
                    bound["metrics_address"],
                    plant_address,
                    children,
                    controller,
                    plant,
                )
            except RefusalError:
                # A call fails when its server has died, and that server's log says more.
                children.check()
                raise


def _wait_for_agents(controller: ControllerClient, children: Children) -> None:
    deadline = time.monotonic() + AGENT_START_TIMEOUT_S
    while missing := [unit.unit_id for unit in controller.status().units if not unit.connected]:
        children.check()
        if time.monotonic() > deadline:
            raise DroopflowError(f"the agents of {', '.join(missing)} did not connect in time")
        time.sleep(0.05)
