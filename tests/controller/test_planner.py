"""The real dispatch behind the loop."""

import asyncio
import threading

import pytest

from droopflow.errors import InfeasibleError
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.search.executor import InProcessExecutor
from droopflow.search.options import SearchOptions
from mgcc.controller.planner import DispatchPlanner
from tests.controller.harness import ISLAND, in_loop

OPTIONS = SearchOptions(budget=2000)


@in_loop
async def test_units_may_leave_and_return_between_warm_starts():
    with DispatchPlanner(None, OPTIONS, deadline_s=100) as planner:
        whole = await planner.plan(ISLAND, None)
        reduced_case = apply_forecast(ISLAND, Forecast(load_kw=2500, unavailable=("G3", "D1")))
        reduced = await planner.plan(reduced_case, whole.settings)
        again = await planner.plan(ISLAND, reduced.settings)
    assert (list(reduced.settings.droop), list(reduced.settings.dump_loads)) == (
        ["G1", "G2", "G4", "G5"],
        ["D2"],
    )
    assert again.fuel_per_hour == pytest.approx(whole.fuel_per_hour, rel=0.01)
    assert not again.expected.violations


@in_loop
async def test_a_load_past_every_rating_has_no_plan():
    with DispatchPlanner(None, OPTIONS, deadline_s=100) as planner, pytest.raises(InfeasibleError):
        await planner.plan(apply_forecast(ISLAND, Forecast(load_kw=9000)), None)


@in_loop
async def test_the_deadline_holds_and_the_loop_stays_free_while_workers_hang():
    released = threading.Event()

    class HangingExecutor(InProcessExecutor):
        def open(self, problem, islands):
            released.wait(100)
            return super().open(problem, islands)

    with DispatchPlanner(HangingExecutor(), OPTIONS, deadline_s=0.2) as planner:
        try:
            planning = asyncio.create_task(planner.plan(ISLAND, None))
            await asyncio.sleep(0)
            assert not planning.done()
            with pytest.raises(TimeoutError, match=r"deadline of 0\.2 s"):
                await planning
        finally:
            released.set()
