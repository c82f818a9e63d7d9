"""The simulated plant, through its socket."""

import asyncio
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

import pytest
from grpc import StatusCode

from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.model.settings import DumpSetpoint, Settings, apply_settings
from droopflow.physics.flow import solve_flow
from mgcc.agents.device import DeviceError, SimulatedDevice
from mgcc.agents.plant import Plant, open_plant
from mgcc.rpc.messages import forecast_message
from mgcc.rpc.transport import open_async_channel
from mgcc.v1 import plant_pb2, plant_pb2_grpc
from tests.controller.harness import ANY_PORT, ISLAND, eventually, in_loop, refusal

DROOP = ISLAND.generators[0].droop.replace(p0_kw=300)


@asynccontextmanager
async def plant():
    async with open_plant(Plant(ISLAND), ANY_PORT) as address, open_async_channel(address) as channel:
        yield plant_pb2_grpc.PlantServiceStub(channel), lambda unit_id: SimulatedDevice(channel, unit_id)


async def set_conditions(stub, actual):
    request = plant_pb2.SetConditionsRequest(actual=forecast_message(actual))
    return (await stub.SetConditions(request)).operating_point


@in_loop
async def test_meters_show_the_flow_of_the_applied_settings_and_the_actual_load():
    actual = Forecast(load_kw=2400, renewable_kw={"W1": 50})
    async with plant() as (stub, device):
        await set_conditions(stub, actual)
        before = await device("G1").measure()
        await device("G1").apply(DROOP)
        await device("D2").apply(DumpSetpoint(p_kw=100))
        generator, dump = await device("G1").measure(), await device("D2").measure()
    settings = Settings(droop={"G1": DROOP}, dump_loads={"D2": DumpSetpoint(p_kw=100)})
    flow = solve_flow(apply_settings(apply_forecast(ISLAND, actual), settings))
    assert (generator.p_kw, generator.frequency_hz) == pytest.approx(
        (flow.generators[0].p_kw, flow.frequency_hz)
    )
    assert generator.p_kw > before.p_kw + 200
    assert dump.p_kw == 100


@in_loop
async def test_a_dead_grid_and_a_unit_that_is_out_have_no_measurement():
    async with plant() as (stub, device):
        await set_conditions(stub, Forecast(load_kw=2000, unavailable=("G2",)))
        assert await device("G2").measure() is None
        assert await device("G1").measure() is not None
        point = await set_conditions(stub, Forecast(load_scale=0.35, renewable_kw={"W1": 900, "W2": 900}))
        assert (point.converged, point.cause) == (False, "surplus")
        assert await device("G1").measure() is None


@in_loop
async def test_what_does_not_fit_the_plant_is_refused_and_changes_nothing():
    async with plant() as (stub, device):
        before = await stub.GetState(plant_pb2.GetStateRequest())
        for unit_id, setting, cause in (
            ("D1", DumpSetpoint(p_kw=801), "800 kW"),
            ("D1", DROOP, "not a generator"),
            ("G9", DROOP, "unit_id: 'G9'"),
        ):
            with pytest.raises(DeviceError, match=cause):
                await device(unit_id).apply(setting)
        code, _ = await refusal(set_conditions(stub, Forecast(renewable_kw={"W9": 1})))
        assert code == StatusCode.INVALID_ARGUMENT
        assert await stub.GetState(plant_pb2.GetStateRequest()) == before


@in_loop
async def test_the_plant_takes_on_each_row_of_actuals_at_its_time():
    simulated, now = Plant(ISLAND), datetime.now(UTC)
    course = [
        (None, Forecast(unavailable=("G1",))),
        (now + timedelta(seconds=0.05), Forecast(unavailable=("G2",))),
        (now + timedelta(days=1), Forecast(unavailable=("G3",))),
    ]
    following = asyncio.create_task(simulated.follow(course))
    await asyncio.sleep(0)
    assert "G1" not in simulated.operating_point().units
    await eventually(lambda: "G2" not in simulated.operating_point().units)
    assert {"G1", "G3"} <= set(simulated.operating_point().units)
    following.cancel()
