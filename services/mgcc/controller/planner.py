"""Planning for the control loop: a dispatch study off the event loop, within a deadline."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol, Self

from droopflow.errors import InfeasibleError
from droopflow.model.case import Case
from droopflow.model.settings import Settings, settings_of
from droopflow.physics.flow import solve_flow
from droopflow.search.executor import Executor
from droopflow.search.options import SearchOptions
from droopflow.studies.dispatch import dispatch
from mgcc.rpc.messages import operating_point_message
from mgcc.v1 import grid_pb2

# The search stops between rounds, and its answer is then polished and checked.
SEARCH_SHARE_OF_DEADLINE = 0.7


@dataclass(frozen=True)
class Proposal:
    """Settings that hold the limits over the error band. It is small, since many are kept."""

    settings: Settings
    expected: grid_pb2.OperatingPoint
    evaluations: int
    search_seconds: float

    @property
    def fuel_per_hour(self) -> float:
        """The fuel rate if the forecast comes true."""
        return self.expected.metrics.get("fuel", 0.0)


class Planner(Protocol):
    """Finds the settings of one interval."""

    async def plan(self, case: Case, start: Settings | None) -> Proposal:
        """Plan from the last settings. Raises InfeasibleError, or TimeoutError at the deadline."""


class DispatchPlanner:
    """Plans for least fuel, one study at a time, on a thread of its own."""

    def __init__(self, executor: Executor | None, options: SearchOptions, *, deadline_s: float) -> None:
        self._executor = executor
        self._options = options
        self._deadline_s = deadline_s
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="planner")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # A study that still runs must end before its executor does.
        self._thread.shutdown(cancel_futures=True)

    def warm_up(self, case: Case) -> None:
        """Load the kernel here and on the workers, so that the first deadline is not spent on it."""
        solve_flow(case)
        with suppress(InfeasibleError):
            self._study(case, None, time.monotonic() + self._deadline_s)

    async def plan(self, case: Case, start: Settings | None) -> Proposal:
        """A study that overruns cannot be stopped, but its answer is dropped."""
        deadline = time.monotonic() + self._deadline_s
        study = asyncio.get_running_loop().run_in_executor(self._thread, self._study, case, start, deadline)
        try:
            async with asyncio.timeout(self._deadline_s):
                return await study
        except TimeoutError:
            raise TimeoutError(f"no plan within the deadline of {self._deadline_s:g} s") from None

    def _study(self, case: Case, start: Settings | None, deadline: float) -> Proposal:
        time_limit_s = max(1e-3, SEARCH_SHARE_OF_DEADLINE * (deadline - time.monotonic()))
        result = dispatch(
            case,
            start=start,
            options=replace(self._options, time_limit_s=time_limit_s),
            executor=self._executor,
        )
        plan = result.chosen
        expected = operating_point_message(plan.case, plan.flow)
        return Proposal(settings_of(plan.case), expected, result.evaluations, result.search_seconds)
