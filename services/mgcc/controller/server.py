"""One controller process: its microgrids' loops, its gRPC services and its metrics endpoint."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector

from droopflow.errors import InputError
from droopflow.model.case import Case
from mgcc.controller.agent_service import AgentService
from mgcc.controller.controller_service import ControllerService
from mgcc.controller.exporter import StateCollector, open_metrics_endpoint
from mgcc.controller.metrics import LoopMetrics
from mgcc.controller.microgrid import Microgrid
from mgcc.controller.planner import Planner
from mgcc.rpc.transport import open_server
from mgcc.v1.agent_pb2_grpc import add_AgentServiceServicer_to_server
from mgcc.v1.controller_pb2_grpc import add_ControllerServiceServicer_to_server


@dataclass(frozen=True)
class Endpoints:
    """Where a running controller listens, as HOST:PORT."""

    address: str
    metrics_address: str


@asynccontextmanager
async def open_controller(
    grids: Sequence[tuple[Case, Planner]], *, address: str, metrics_address: str, ack_timeout_s: float
) -> AsyncIterator[Endpoints]:
    """Control each case with its planner for as long as the context lasts."""
    registry = CollectorRegistry()
    metrics = LoopMetrics(registry)
    microgrids: dict[str, Microgrid] = {}
    for case, planner in grids:
        if case.name in microgrids:
            raise InputError(f"two cases have the name {case.name!r}; give each microgrid its own")
        microgrids[case.name] = Microgrid(case, planner, metrics, ack_timeout_s=ack_timeout_s)
    registry.register(StateCollector(microgrids))
    ProcessCollector(registry=registry)

    for_operators: Any = ControllerService(microgrids)
    for_agents: Any = AgentService(microgrids)
    services = {
        "mgcc.v1.ControllerService": partial(add_ControllerServiceServicer_to_server, for_operators),
        "mgcc.v1.AgentService": partial(add_AgentServiceServicer_to_server, for_agents),
    }
    with open_metrics_endpoint(registry, metrics_address) as bound_metrics_address:
        async with open_server(address, services) as bound_address:
            loops = [asyncio.create_task(microgrid.run()) for microgrid in microgrids.values()]
            try:
                yield Endpoints(bound_address, bound_metrics_address)
            finally:
                for loop in loops:
                    loop.cancel()
                await asyncio.gather(*loops, return_exceptions=True)
