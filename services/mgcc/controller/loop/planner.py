"""Planning for the control loop: the studies off the event loop, within a deadline."""

import asyncio
import math
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Self

from droopflow.control.estimate import estimate_forecast
from droopflow.control.moves import plan_rollout
from droopflow.control.relief import Decision, decide
from droopflow.errors import DroopflowError, InfeasibleError
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.model.settings import Settings, apply_settings, settings_of
from droopflow.physics.flow import solve_flow
from droopflow.safety.fallback import fallback_settings
from droopflow.safety.screen import Screening, screen_case
from droopflow.search.executor import Executor
from droopflow.search.options import SearchOptions
from mgcc.cluster import ClusterError
from mgcc.cluster.executor import RayExecutor
from mgcc.controller.loop.proposal import NoSafePlanError, Proposal, Situation
from mgcc.controller.options import DEFAULT_BUDGET, DEFAULT_MIN_SAVING_PCT
from mgcc.rpc.messages import forecast_message, operating_point_message
from mgcc.v1 import controller_pb2 as api

# The search stops between rounds, and its answer is then polished, screened and staged.
SEARCH_SHARE_OF_DEADLINE = 0.7
# More studies at once would only share the interpreter, and starve the event loop.
STUDIES_AT_ONCE = 2
LONGEST_TURN_S = 1.0


class DispatchPlanner:
    """Plans one microgrid for least fuel, on a thread of its own.

    The planners of a service share `turns`. A study that takes long gives up its turn and runs on.
    """

    def __init__(
        self,
        executor: Executor | None,
        options: SearchOptions,
        *,
        deadline_s: float,
        min_saving_pct: float = DEFAULT_MIN_SAVING_PCT,
        turns: asyncio.Semaphore | None = None,
    ) -> None:
        self.cluster_fault = ""
        self.ray_workers: int | None = None
        self._executor = executor
        self._options = replace(options, budget=options.budget or DEFAULT_BUDGET)
        self._deadline_s = deadline_s
        self._min_saving_pct = min_saving_pct
        self._turns = turns or asyncio.Semaphore()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="planner")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # A study that still runs must end before its executor does.
        self._thread.shutdown(cancel_futures=True)

    def warm_up(self, case: Case) -> None:
        """Load the kernel here and on the workers, so that the first deadline is not spent on it."""
        solve_flow(case)
        with suppress(DroopflowError):
            situation = Situation(case=case, forecast=Forecast(), start=settings_of(case))
            self._study(situation, time.monotonic() + self._deadline_s)

    async def plan(self, situation: Situation) -> Proposal:
        """A study that overruns cannot be stopped, but its answer is dropped."""
        async with asyncio.Semaphore() if situation.urgent else self._turns:
            deadline = time.monotonic() + self._deadline_s
            study = asyncio.wrap_future(self._thread.submit(self._study, situation, deadline))
            await asyncio.wait([study], timeout=min(LONGEST_TURN_S, self._deadline_s))
        try:
            # Not wait_for: in Python 3.11 it drops a cancellation that comes as the study ends.
            async with asyncio.timeout(deadline - time.monotonic()):
                return await study
        except TimeoutError:
            raise TimeoutError(f"no plan within the deadline of {self._deadline_s:g} s") from None

    def _study(self, situation: Situation, deadline: float) -> Proposal:
        began_s = time.monotonic()
        forecast = situation.forecast
        if situation.readings is not None:
            forecast = estimate_forecast(situation.case, forecast, situation.start, situation.readings)
        case = apply_forecast(situation.case, forecast)
        if situation.target is None:
            proposal = self._choose(case, situation, deadline)
        else:
            proposal = _go_back(case, situation, situation.target)
        proposal.plan.forecast.CopyFrom(forecast_message(forecast))
        proposal.plan.search_seconds = time.monotonic() - began_s
        return proposal

    def _choose(self, case: Case, situation: Situation, deadline: float) -> Proposal:
        start, held = situation.start, situation.held
        decision = self._decide(case, situation, deadline)
        plan = decision.plan
        if plan is None:
            if kept := _keep(case, situation, "no other safe plan was found"):
                return kept
            remedy = f"; shed {math.ceil(decision.shed_kw):,} kW of load" if decision.shed_kw else ""
            raise NoSafePlanError(decision.reason.rstrip(".") + remedy, decision.shed_kw)
        if plan.savings is not None:
            saved = plan.savings["fuel"]
            if saved <= self._min_saving_pct / 100 * abs(plan.metrics["fuel"] + saved):
                reason = f"a change would save no more than {self._min_saving_pct:g} % of the fuel"
                if kept := _keep(case, situation, reason):
                    return kept
        try:
            moves = plan_rollout(case, start, plan.settings, held=held)
        except InfeasibleError as error:
            if kept := _keep(case, situation, str(error)):
                return kept
            raise
        return _propose(case, situation, plan.settings, plan.screening, moves)

    def _decide(self, case: Case, situation: Situation, deadline: float) -> Decision:
        def on(executor: Executor | None) -> Decision:
            time_limit_s = max(1e-3, SEARCH_SHARE_OF_DEADLINE * (deadline - time.monotonic()))
            options = replace(self._options, time_limit_s=time_limit_s)
            return decide(
                case, start=situation.start, held=situation.held, options=options, executor=executor
            )

        try:
            decision = on(self._executor)
        except ClusterError as error:
            self.cluster_fault = f"planning in-process: {error}"
            self.ray_workers = 0
            return on(None)
        if self._executor is not None:
            self.cluster_fault = ""
        self.ray_workers = _count_workers(self._executor)
        return decision


@contextmanager
def open_planners(
    count: int, executor: Executor | None, options: SearchOptions, *, deadline_s: float, min_saving_pct: float
) -> Iterator[list[DispatchPlanner]]:
    """The planners of one service."""
    turns = asyncio.Semaphore(STUDIES_AT_ONCE)
    with ExitStack() as stack:
        yield [
            stack.enter_context(
                DispatchPlanner(
                    executor, options, deadline_s=deadline_s, min_saving_pct=min_saving_pct, turns=turns
                )
            )
            for _ in range(count)
        ]


def _count_workers(executor: Executor | None) -> int:
    if isinstance(executor, RayExecutor):
        with suppress(ClusterError):
            return executor.workers()
    return 0


def _keep(case: Case, situation: Situation, reason: str) -> Proposal | None:
    """The settings in force, if they are safe."""
    screening = screen_case(apply_settings(case, situation.start), held=situation.held)
    if not screening.safe:
        return None
    return replace(_propose(case, situation, situation.start, screening, ()), kept_because=reason)


def _go_back(case: Case, situation: Situation, target: Settings) -> Proposal:
    settings = situation.start | target.only(set(case.unit_ids) - set(situation.held))
    screening = screen_case(apply_settings(case, settings), held=situation.held)
    if not screening.safe:
        raise InfeasibleError(f"its settings are not safe now: {'; '.join(screening.faults)}")
    moves = plan_rollout(case, situation.start, settings, held=situation.held)
    return _propose(case, situation, settings, screening, moves)


def _propose(
    case: Case, situation: Situation, settings: Settings, screening: Screening, moves: tuple[Settings, ...]
) -> Proposal:
    planned = apply_settings(case, settings)
    flow, before = solve_flow(planned), solve_flow(apply_settings(case, situation.start))
    savings = {name: before.metrics[name] - flow.metrics[name] for name in before.metrics}
    plan = api.Plan(
        expected=operating_point_message(planned, flow),
        margins=_finite(screening.margins),
        binding_limits=screening.binding,
        savings=_finite(savings) if before.converged else None,
        curtailed_kw=sum(source.p_kw - source.output_kw for source in planned.renewables),
    )
    # A fallback pivots about one operating point, and there is no single one while a held unit is in doubt.
    in_doubt = any(len(possible) > 1 for possible in situation.held.values())
    fallbacks = settings if in_doubt else fallback_settings(planned) | settings.only(situation.held)
    return Proposal(settings=settings, fallbacks=fallbacks, moves=moves, plan=plan)


def _finite(figures: Mapping[str, float]) -> dict[str, float]:
    return {name: value for name, value in figures.items() if math.isfinite(value)}
