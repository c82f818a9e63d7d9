"""A real controller on real sockets, with a planner and devices that a test can script."""

import asyncio
import functools
import urllib.request
from contextlib import asynccontextmanager
from dataclasses import dataclass

import grpc
import pytest
from prometheus_client.parser import text_string_to_metric_families

from droopflow.io.case_file import load_case
from droopflow.model.settings import settings_of
from mgcc.agents.agent import Agent
from mgcc.agents.device import DeviceError
from mgcc.controller.planner import Proposal
from mgcc.controller.server import open_controller
from mgcc.rpc.messages import Measurement
from mgcc.rpc.transport import open_async_channel
from mgcc.v1 import controller_pb2 as api
from mgcc.v1 import controller_pb2_grpc, grid_pb2

ANY_PORT = "127.0.0.1:0"
ISLAND = load_case("island33")
UNITS = ["G1", "G2", "G3", "G4", "G5", "D1", "D2"]


def in_loop(test):
    """Run an async test, and fail it rather than let it hang."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(asyncio.wait_for(test(*args, **kwargs), 120))

    return run


async def eventually(condition):
    while not (await result if asyncio.iscoroutine(result := condition()) else result):
        await asyncio.sleep(0.01)


async def refusal(call):
    with pytest.raises(grpc.RpcError) as caught:
        await call
    return caught.value.code(), caught.value.details()


def scrape(address):
    """Sample values by name and sorted label values."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}/metrics", timeout=30) as response:
        families = text_string_to_metric_families(response.read().decode())
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in families
        for sample in family.samples
    }


class ScriptedPlanner:
    """Sets each generator's p0 to a tenth of the load, so that a setting shows which forecast it is for."""

    def __init__(self):
        self.starts = []
        self.error = None
        self.may_finish = asyncio.Event()
        self.may_finish.set()

    async def plan(self, case, start):
        self.starts.append(start)
        await self.may_finish.wait()
        if self.error:
            raise self.error
        own = settings_of(case)
        droop = {unit: each.replace(p0_kw=round(case.load_kw / 10)) for unit, each in own.droop.items()}
        expected = grid_pb2.OperatingPoint(converged=True, frequency_hz=50, metrics={"fuel": case.load_kw})
        return Proposal(own.replace(droop=droop), expected, evaluations=1, search_seconds=0.0)


class RecordingDevice:
    def __init__(self):
        self.applied = []
        self.fault = None

    async def apply(self, setting):
        if self.fault:
            raise DeviceError(self.fault)
        self.applied.append(setting)

    async def measure(self):
        if self.fault:
            raise DeviceError(self.fault)
        return Measurement(p_kw=120, q_kvar=30, v_pu=1.01, frequency_hz=50.02)


@dataclass
class Running:
    address: str
    metrics_address: str
    channel: grpc.aio.Channel
    stub: controller_pb2_grpc.ControllerServiceStub

    async def submit(self, load_kw=2000, *, unavailable=(), **fields):
        forecast = grid_pb2.Forecast(load_kw=load_kw, unavailable=unavailable)
        return (
            await self.stub.SubmitForecast(api.SubmitForecastRequest(forecast=forecast, **fields))
        ).interval

    async def outcome(self, interval, microgrid_id=""):
        request = api.GetIntervalRequest(microgrid_id=microgrid_id, interval_id=interval.id, wait=True)
        return (await self.stub.GetInterval(request)).interval

    async def play(self, load_kw=2000, **fields):
        return await self.outcome(await self.submit(load_kw, **fields), fields.get("microgrid_id", ""))

    async def status(self):
        return await self.stub.GetStatus(api.GetStatusRequest())

    async def wait_for_unit(self, unit_id, condition):
        async def holds():
            return any(unit.unit_id == unit_id and condition(unit) for unit in (await self.status()).units)

        await eventually(holds)


@asynccontextmanager
async def controller(*grids, address=ANY_PORT, ack_timeout_s=60):
    grids = grids or [(ISLAND, ScriptedPlanner())]
    async with (
        open_controller(
            grids, address=address, metrics_address=ANY_PORT, ack_timeout_s=ack_timeout_s
        ) as bound,
        open_async_channel(bound.address) as channel,
    ):
        stub = controller_pb2_grpc.ControllerServiceStub(channel)
        yield Running(bound.address, bound.metrics_address, channel, stub)


@asynccontextmanager
async def agents(address, unit_ids=UNITS, *, microgrid_id=""):
    """Real agents; yields their devices by unit id."""
    devices = {unit_id: RecordingDevice() for unit_id in unit_ids}
    async with open_async_channel(address) as channel:
        tasks = [
            asyncio.create_task(Agent(unit_id, device, microgrid_id=microgrid_id).run(channel))
            for unit_id, device in devices.items()
        ]
        try:
            yield devices
        finally:
            for task in tasks:
                task.cancel()
            ends = await asyncio.gather(*tasks, return_exceptions=True)
    assert all(isinstance(end, asyncio.CancelledError) for end in ends), ends
