"""One controller process: its microgrids' loops, its gRPC services and its metrics endpoint."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app

from droopflow.errors import InputError
from droopflow.model.case import Case
from mgcc.controller.agent_service import AgentService
from mgcc.controller.controller_service import ControllerService
from mgcc.controller.exporter import StateCollector
from mgcc.controller.loop import ControlLoop
from mgcc.controller.metrics import LoopMetrics
from mgcc.controller.microgrid import Microgrid
from mgcc.controller.options import LoopOptions, StudyLimits
from mgcc.controller.proposal import Planner
from mgcc.controller.store import Store, StoreError
from mgcc.controller.studies.operations import Operations
from mgcc.controller.studies.service import StudyCollector, StudyService
from mgcc.rpc.transport import open_server
from mgcc.security.http import open_http_server
from mgcc.security.server import ServerSecurity
from mgcc.v1.agent_pb2_grpc import add_AgentServiceServicer_to_server
from mgcc.v1.controller_pb2_grpc import add_ControllerServiceServicer_to_server
from mgcc.v1.studies_pb2_grpc import add_StudyServiceServicer_to_server

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Endpoints:
    """Where a running controller listens, as HOST:PORT."""

    address: str
    metrics_address: str


def require_own_names(cases: Sequence[Case]) -> None:
    """Refuse cases that requests could not tell apart."""
    for name, count in Counter(case.name for case in cases).items():
        if count > 1:
            raise InputError(f"{count} cases have the name {name!r}; give each microgrid its own")


@asynccontextmanager
async def open_controller(
    grids: Sequence[tuple[Case, Planner]],
    store: Store,
    *,
    address: str,
    metrics_address: str,
    options: LoopOptions,
    security: ServerSecurity | None = None,
    study_limits: StudyLimits | None = None,
) -> AsyncIterator[Endpoints]:
    """Control each case with its planner for as long as the context lasts."""
    require_own_names([case for case, _ in grids])
    registry = CollectorRegistry()
    metrics = LoopMetrics(registry)
    microgrids = {case.name: Microgrid(case, planner, store, metrics, options) for case, planner in grids}
    for microgrid in microgrids.values():
        await microgrid.restore()
    registry.register(StateCollector(microgrids))
    studies = Operations(store, study_limits or StudyLimits())
    await studies.restore()
    registry.register(StudyCollector(studies))
    ProcessCollector(registry=registry)

    for_operators: Any = ControllerService(microgrids, studies)
    for_planners: Any = StudyService(studies, microgrids)
    for_agents: Any = AgentService(microgrids)
    services = {
        "mgcc.v1.ControllerService": partial(add_ControllerServiceServicer_to_server, for_operators),
        "mgcc.v1.AgentService": partial(add_AgentServiceServicer_to_server, for_agents),
        "mgcc.v1.StudyService": partial(add_StudyServiceServicer_to_server, for_planners),
    }
    with open_http_server(make_wsgi_app(registry), metrics_address, security=security) as bound_metrics:
        async with open_server(address, services, security) as bound_address:
            tasks = [
                asyncio.create_task(work)
                for microgrid in microgrids.values()
                for work in (_keep_running(microgrid), microgrid.journal.run())
            ]
            tasks.append(asyncio.create_task(studies.run()))
            try:
                yield Endpoints(bound_address, bound_metrics)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
                await asyncio.gather(*map(_store_last_notes, microgrids.values()))


async def _keep_running(microgrid: Microgrid) -> None:
    while True:
        try:
            await ControlLoop(microgrid).run()
        except Exception as error:
            log.exception("%s: the loop broke, and starts again", microgrid.id)
            microgrid.alerts.set("planning_failed", f"internal error: {type(error).__name__}: {error}")
            microgrid.replan("retry")
            await asyncio.sleep(1)


async def _store_last_notes(microgrid: Microgrid) -> None:
    with suppress(StoreError):
        await microgrid.journal.commit()
