"""From forecast to acknowledgement, over real sockets."""

import asyncio
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta

import pytest

from droopflow.errors import InfeasibleError
from mgcc.rpc.messages import timestamp_message
from mgcc.v1 import controller_pb2 as api
from tests.controller.harness import (
    ISLAND,
    UNITS,
    ScriptedPlanner,
    agents,
    controller,
    eventually,
    in_loop,
    scrape,
)


def setpoints(device):
    return [setting.p0_kw for setting in device.applied]


@in_loop
async def test_each_plan_reaches_every_unit_and_starts_from_the_last():
    planner = ScriptedPlanner()
    async with controller((ISLAND, planner)) as mgcc, agents(mgcc.address) as devices:
        first, second = await mgcc.play(2000), await mgcc.play(3000)
        older = (await mgcc.stub.GetPlan(api.GetPlanRequest(version=1))).plan
        latest = (await mgcc.stub.GetPlan(api.GetPlanRequest())).plan
    assert (first.state, second.state) == (api.INTERVAL_STATE_ACKNOWLEDGED,) * 2
    assert (first.plan_version, second.plan_version) == (1, 2)
    assert second.acknowledged_unit_ids == UNITS
    assert setpoints(devices["G3"]) == [200, 300]
    assert (older.settings["G3"].droop.p0_kw, latest.settings["G3"].droop.p0_kw) == (200, 300)
    assert planner.starts[0] is None
    assert planner.starts[1].droop["G3"].p0_kw == 200


@in_loop
async def test_a_refusal_is_reported_with_the_version_still_running():
    async with controller() as mgcc, agents(mgcc.address) as devices:
        await mgcc.play()
        devices["G2"].fault = "local control is on"
        interval = await mgcc.play(2500)
        unit = (await mgcc.status()).units[1]
    assert interval.state == api.INTERVAL_STATE_INCOMPLETE
    assert interval.message == "G2 refused: local control is on"
    assert "G2" not in interval.acknowledged_unit_ids
    assert (unit.desired_version, unit.running_version, unit.refusal) == (2, 1, "local control is on")


@in_loop
async def test_an_absent_agent_is_named_and_gets_only_the_latest_setting_when_it_comes():
    async with controller(ack_timeout_s=0.05) as mgcc:
        await mgcc.play(2000)
        interval = await mgcc.play(3000)
        async with agents(mgcc.address, ["G1"]) as devices:
            await mgcc.wait_for_unit("G1", lambda unit: unit.running_version == 2)
        await mgcc.wait_for_unit("G1", lambda unit: not unit.connected and not unit.HasField("measurement"))
    assert interval.state == api.INTERVAL_STATE_INCOMPLETE
    assert "G1 is not connected" in interval.message
    assert setpoints(devices["G1"]) == [300]


@in_loop
async def test_an_unavailable_unit_is_not_waited_for():
    async with controller() as mgcc, agents(mgcc.address, UNITS[1:]):
        interval = await mgcc.play(unavailable=["G1"])
    assert (interval.state, interval.acknowledged_unit_ids) == (api.INTERVAL_STATE_ACKNOWLEDGED, UNITS[1:])


@pytest.mark.parametrize(
    ("error", "state"),
    [
        (InfeasibleError("G1 is overloaded"), api.INTERVAL_STATE_INFEASIBLE),
        (TimeoutError("too slow"), api.INTERVAL_STATE_FAILED),
        (ZeroDivisionError("a bug"), api.INTERVAL_STATE_FAILED),
    ],
)
@in_loop
async def test_without_a_plan_nothing_is_sent_and_the_loop_goes_on(error, state):
    planner = ScriptedPlanner()
    async with controller((ISLAND, planner)) as mgcc, agents(mgcc.address) as devices:
        await mgcc.play(2000)
        planner.error = error
        failed = await mgcc.play(9000)
        planner.error = None
        await mgcc.play(3000)
    assert (failed.state, failed.plan_version) == (state, 0)
    assert str(error) in failed.message
    assert setpoints(devices["G1"]) == [200, 300]


@in_loop
async def test_of_forecasts_that_pile_up_only_the_newest_is_planned():
    planner = ScriptedPlanner()
    planner.may_finish.clear()
    async with controller((ISLAND, planner)) as mgcc, agents(mgcc.address) as devices:
        await mgcc.submit(1000)
        await eventually(lambda: planner.starts)
        middle, last = await mgcc.submit(2000), await mgcc.submit(3000)
        planner.may_finish.set()
        await mgcc.outcome(last)
        assert (await mgcc.outcome(middle)).state == api.INTERVAL_STATE_SUPERSEDED
    assert setpoints(devices["G1"]) == [100, 300]


@in_loop
async def test_a_forecast_waits_for_its_start_and_can_be_revised():
    async with controller() as mgcc, agents(mgcc.address) as devices:
        tomorrow = timestamp_message(datetime.now(UTC) + timedelta(days=1))
        draft = await mgcc.submit(1000, start_time=tomorrow)
        await mgcc.submit(1100, start_time=tomorrow)
        soon = datetime.now(UTC) + timedelta(seconds=0.3)
        await mgcc.play(2000, start_time=timestamp_message(soon))
        plan = (await mgcc.stub.GetPlan(api.GetPlanRequest())).plan
        assert (await mgcc.outcome(draft)).state == api.INTERVAL_STATE_SUPERSEDED
        assert (await mgcc.status()).queued_intervals == 1
    assert plan.create_time.ToDatetime(UTC) >= soon
    assert setpoints(devices["G1"]) == [200]


@pytest.mark.parametrize("plans_before_restart", [1, 3])
@in_loop
async def test_agents_follow_a_restarted_controller_whose_count_began_again(plans_before_restart):
    async with AsyncExitStack() as agents_lifetime:
        async with controller() as mgcc:
            devices = await agents_lifetime.enter_async_context(agents(mgcc.address))
            for _ in range(plans_before_restart):
                await mgcc.play(2000)
        async with controller(address=mgcc.address) as restarted:
            interval = await restarted.play(3000)
            versions = [unit.running_version for unit in (await restarted.status()).units[:5]]
    assert interval.state == api.INTERVAL_STATE_ACKNOWLEDGED
    assert min(versions) > plans_before_restart
    assert setpoints(devices["G1"]) == [200] * plans_before_restart + [300]


@in_loop
async def test_a_stalled_microgrid_does_not_hold_up_another():
    stalled = ScriptedPlanner()
    stalled.may_finish.clear()
    grids = (ISLAND.replace(name="north"), stalled), (ISLAND.replace(name="south"), ScriptedPlanner())
    async with controller(*grids) as mgcc, agents(mgcc.address, microgrid_id="south"):
        await mgcc.submit(microgrid_id="north")
        interval = await mgcc.play(microgrid_id="south")
        north = await mgcc.stub.GetStatus(api.GetStatusRequest(microgrid_id="north"))
    assert interval.state == api.INTERVAL_STATE_ACKNOWLEDGED
    assert north.interval.state == api.INTERVAL_STATE_PLANNING
    assert not any(unit.connected for unit in north.units)


@in_loop
async def test_metrics_follow_the_loop_and_drop_what_is_no_longer_measured():
    name = 'a "quoted"\\ name'
    async with controller((ISLAND.replace(name=name), ScriptedPlanner())) as mgcc:
        async with agents(mgcc.address):
            await mgcc.play(2000)
            await mgcc.wait_for_unit("G1", lambda unit: unit.HasField("measurement"))
            live = await asyncio.to_thread(scrape, mgcc.metrics_address)
        await mgcc.wait_for_unit("G1", lambda unit: not unit.connected)
        later = await asyncio.to_thread(scrape, mgcc.metrics_address)
    assert live["mgcc_intervals_total", name, "acknowledged"] == 1
    assert live["mgcc_intervals_total", name, "failed"] == 0
    assert live["mgcc_planning_duration_seconds_count", name] == 1
    assert live["mgcc_plan_version", name] == live["mgcc_agent_running_version", name, "G1"] == 1
    assert live["mgcc_frequency_hertz", name] == pytest.approx(50.02)
    assert live["mgcc_unit_active_power_watts", name, "G1"] == 120_000
    assert (live["mgcc_agent_connected", name, "G1"], later["mgcc_agent_connected", name, "G1"]) == (1, 0)
    assert ("mgcc_unit_active_power_watts", name, "G1") not in later
