"""The running demo: a controller, a plant and their agents, each in a process of its own."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from uuid import uuid4

from droopflow.errors import DroopflowError
from droopflow.model.case import Case
from droopflow.physics.flow import solve_flow
from droopflow.search.options import SearchOptions
from mgcc.client.controller import CALL_TIMEOUT_S, ControllerClient
from mgcc.demo.processes import Child, Children
from mgcc.rpc.refusals import RefusalError, explained
from mgcc.rpc.transport import open_channel
from mgcc.v1 import plant_pb2_grpc

ANY_PORT = "127.0.0.1:0"
PATIENCE_S = 120.0
# A process's sockets close a little before it is seen to have ended.
_DYING_S = 2.0
# With a clock that jumps, each plan waits until the agents have told the charges and the starts.
_QUICK_TELEMETRY_S = 0.1


@dataclass(frozen=True)
class Site:
    """Everything is up, and every agent is connected."""

    case: Case
    controller_address: str
    metrics_address: str
    plant_address: str
    controller: ControllerClient
    server: Child
    children: Children
    _plant: Any

    def call_plant(self, method: str, request: Any) -> Any:
        """The plant's answer."""
        if hasattr(request, "request_id"):
            request.request_id = uuid4().hex
        with explained("plant", self.plant_address):
            return getattr(self._plant, method)(request, timeout=CALL_TIMEOUT_S)

    def wait_until(self, missing: Callable[[], str]) -> None:
        """Until the function no longer names what is missing."""
        deadline = time.monotonic() + PATIENCE_S
        while what := missing():
            self.children.check()
            if time.monotonic() > deadline:
                raise DroopflowError(f"waited in vain for {what}")
            time.sleep(0.02)

    def missing_agents(self) -> str:
        """Those that have not connected."""
        away = [unit.unit_id for unit in self.controller.status().units if not unit.connected]
        return f"the agents of {', '.join(away)}" if away else ""


@contextmanager
def open_site(
    case: Case,
    source: str,
    *,
    workers: int,
    search: SearchOptions,
    metrics_address: str,
    modbus: bool = False,
) -> Iterator[Site]:
    """Start the processes for the case that `source` names, and stop them when the context ends."""
    # On a new install this compiles the kernel, once, where otherwise each process would.
    solve_flow(case)
    with TemporaryDirectory(prefix="mgcc-demo-") as folder, Children() as children:
        # The long timeout is for busy machines; a roll-out ends with its last answer.
        options = [
            f"--store={Path(folder, 'store.db')}",
            f"--workers={workers}",
            f"--algorithm={search.algorithm}",
            f"--seed={search.seed}",
            "--ack-timeout=30",
            f"--metrics={metrics_address}",
            "--stepped-clock",
        ]
        server = children.start("serve", source, f"--listen={ANY_PORT}", "--json", *options)
        devices = Path(folder, "devices.yaml")
        as_devices = [f"--modbus={ANY_PORT}", f"--devices={devices}"] * modbus
        plant_process = children.start("plant", source, f"--listen={ANY_PORT}", "--json", *as_devices)
        plant_address = plant_process.addresses()["address"]
        if modbus:
            devices.write_text(f"{devices.read_text(encoding='utf-8')}state: records\n", encoding="utf-8")
        bound = server.addresses()
        generators = [unit.id for unit in case.generators]
        peers = [
            f"--controller={bound['address']}",
            f"--devices={devices}" if modbus else f"--plant={plant_address}",
        ]
        quick = [f"--telemetry-period={_QUICK_TELEMETRY_S}"] * case.needs_schedule
        children.start("agent", *generators, *peers, *quick)
        if others := [unit for unit in case.agent_ids if unit not in generators]:
            children.start("agent", *others, *peers)
        with ControllerClient(bound["address"]) as controller, open_channel(plant_address) as channel:
            plant = plant_pb2_grpc.PlantServiceStub(channel)
            site = Site(
                case,
                bound["address"],
                bound["metrics_address"],
                plant_address,
                controller,
                server,
                children,
                plant,
            )
            try:
                site.wait_until(site.missing_agents)
                yield site
            except RefusalError:
                # A call fails when its server has died, and that server's log says more.
                time.sleep(_DYING_S)
                children.check()
                raise
