"""The real studies behind the loop."""

import asyncio
import threading

import pytest

from droopflow.control.estimate import estimate_forecast
from droopflow.errors import InfeasibleError
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.model.measurement import Measurement
from droopflow.model.settings import settings_of
from droopflow.physics.flow import solve_flow
from droopflow.search.executor import InProcessExecutor
from droopflow.search.options import SearchOptions
from mgcc.cluster import ClusterError
from mgcc.controller.loop.planner import DispatchPlanner
from mgcc.controller.loop.proposal import NoSafePlanError, Situation
from mgcc.rpc.messages import operating_point_message, read_message
from tests.controller.harness import ISLAND, in_loop

OWN = settings_of(ISLAND)


def planner_on(executor=None, **options):
    return DispatchPlanner(executor, SearchOptions(), **{"deadline_s": 100} | options)


def situation(load_kw, start=OWN, **fields):
    return Situation(case=ISLAND, forecast=Forecast(load_kw=load_kw), start=start, **fields)


@in_loop
async def test_a_plan_records_its_figures_and_is_kept_while_a_change_saves_nothing():
    with planner_on() as planner:
        first = await planner.plan(situation(3000))
        again = await planner.plan(situation(3000, first.settings))
        with pytest.raises(InfeasibleError, match="not safe now"):
            await planner.plan(situation(4500, target=first.settings))
    before = solve_flow(apply_forecast(ISLAND, Forecast(load_kw=3000))).metrics["fuel"]
    assert first.plan.savings["fuel"] == pytest.approx(before - first.plan.expected.metrics["fuel"])
    assert all((first.moves, first.plan.binding_limits, first.plan.margins, not first.kept_because))
    assert (again.settings, again.moves, bool(again.kept_because)) == (first.settings, (), True)


@in_loop
async def test_no_unit_falls_back_to_other_gains_while_a_held_one_is_in_doubt():
    with planner_on() as planner:
        first = await planner.plan(situation(3000))
        held = {"G1": [each.only(["G1"]) for each in (first.settings, first.fallbacks)]}
        around = await planner.plan(situation(2900, first.settings, held=held))
    assert first.fallbacks != first.settings
    assert (around.fallbacks, around.settings.droop["G1"]) == (around.settings, first.settings.droop["G1"])


@in_loop
async def test_a_surplus_without_dump_loads_is_curtailed():
    forecast = Forecast(load_kw=1500, renewable_kw={"W1": 900, "W2": 900}, unavailable=("D1", "D2"))
    windy = Situation(case=ISLAND, forecast=forecast, start=OWN.only(set(OWN.unit_ids) - {"D1", "D2"}))
    with planner_on() as planner:
        proposal = await planner.plan(windy)
    assert proposal.plan.curtailed_kw > 0
    assert any(cap_kw is not None and cap_kw < 900 for cap_kw in proposal.settings.renewable_caps_kw.values())


@in_loop
async def test_a_load_past_every_rating_must_be_shed():
    with planner_on() as planner, pytest.raises(NoSafePlanError, match="shed") as caught:
        await planner.plan(situation(9000))
    assert 9000 - 7600 < caught.value.shed_kw < 9000


@in_loop
async def test_with_the_cluster_gone_the_same_plan_is_made_in_process():
    class LostExecutor:
        def open(self, problem, islands):
            raise ClusterError("Ray is gone")

    with planner_on(LostExecutor()) as lost, planner_on() as local:
        assert (await lost.plan(situation(3000))).settings == (await local.plan(situation(3000))).settings
    assert ("Ray is gone" in lost.cluster_fault, local.cluster_fault) == (True, "")


@in_loop
async def test_workers_that_hang_miss_the_deadline_and_hold_up_no_other_microgrid():
    released, turns = threading.Event(), asyncio.Semaphore()

    class HangingExecutor(InProcessExecutor):
        def open(self, problem, islands):
            released.wait(100)
            return super().open(problem, islands)

    with planner_on(HangingExecutor(), deadline_s=0.2, turns=turns) as slow, planner_on(turns=turns) as other:
        try:
            planning = asyncio.create_task(slow.plan(situation(3000)))
            await asyncio.sleep(0)
            assert (await other.plan(situation(3000))).moves
            with pytest.raises(TimeoutError, match=r"deadline of 0\.2 s"):
                await planning
        finally:
            released.set()


def test_telemetry_gives_back_the_load_without_the_losses():
    actual = apply_forecast(ISLAND, Forecast(load_kw=2700, renewable_kw={"W1": 100, "W2": 650}))
    meters = operating_point_message(actual, solve_flow(actual)).units
    readings = {unit: read_message(Measurement, each, "") for unit, each in meters.items()}
    forecast = estimate_forecast(ISLAND, Forecast(), OWN, readings)
    assert forecast.load_kw == pytest.approx(2700, abs=0.1)
    assert forecast.renewable_kw == {"W1": 100, "W2": 650}
