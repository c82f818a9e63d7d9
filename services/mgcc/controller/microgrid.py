"""The control loop of one microgrid: wait for an interval, plan it, roll the plan out."""

import logging
import time
from dataclasses import dataclass
from datetime import UTC, datetime

import grpc

from droopflow.errors import DroopflowError, InfeasibleError
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast, apply_forecast, check_forecast
from droopflow.model.settings import Settings
from mgcc.controller.fleet import Fleet
from mgcc.controller.metrics import LoopMetrics
from mgcc.controller.planner import Planner, Proposal
from mgcc.controller.schedule import Interval, Schedule, State
from mgcc.rpc.messages import by_unit
from mgcc.rpc.refusals import RefusalError

KEPT_PLANS = 1_000

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class IssuedPlan:
    """A plan that was sent to the agents."""

    version: int
    interval_id: int
    created: datetime
    proposal: Proposal


class Microgrid:
    """One microgrid's state. It is changed only on the event loop, so it needs no lock."""

    def __init__(self, case: Case, planner: Planner, metrics: LoopMetrics, *, ack_timeout_s: float) -> None:
        self.id = case.name
        self.case = case
        self.fleet = Fleet(case)
        self.schedule = Schedule(self._record_end)
        self.latest_plan: IssuedPlan | None = None
        self._plans: dict[int, IssuedPlan] = {}
        self._planner = planner
        self._metrics = metrics
        self._ack_timeout_s = ack_timeout_s
        metrics.add_microgrid(self.id)

    def submit(self, forecast: Forecast, start: datetime | None, request_id: str) -> Interval:
        """Accept a forecast that fits the case."""
        check_forecast(self.case, forecast)
        return self.schedule.submit(forecast, start, request_id)

    def find_plan(self, version: int) -> IssuedPlan:
        """A recent plan; version 0 is the latest."""
        if self.latest_plan is None:
            raise RefusalError(grpc.StatusCode.NOT_FOUND, "there is no plan yet; submit a forecast")
        if version and version not in self._plans:
            message = f"version: plan {version} is not kept; the latest is {self.latest_plan.version}"
            raise RefusalError(grpc.StatusCode.NOT_FOUND, message)
        return self._plans[version] if version else self.latest_plan

    async def run(self) -> None:
        """Work through the intervals until cancelled. No failure of one interval ends the loop."""
        while True:
            interval = await self.schedule.next_due()
            try:
                await self._roll_out(interval, await self._plan(interval))
            except InfeasibleError as error:
                self.schedule.end(interval, State.INFEASIBLE, str(error))
            except (TimeoutError, DroopflowError) as error:
                self.schedule.end(interval, State.FAILED, str(error))
            except Exception as error:
                log.exception("%s: interval %d broke", self.id, interval.id)
                self.schedule.end(interval, State.FAILED, f"internal error: {type(error).__name__}: {error}")

    async def _plan(self, interval: Interval) -> Proposal:
        interval.state = State.PLANNING
        start: Settings | None = self.latest_plan.proposal.settings if self.latest_plan else None
        with self._metrics.planning_seconds.labels(self.id).time():
            return await self._planner.plan(apply_forecast(self.case, interval.forecast), start)

    async def _roll_out(self, interval: Interval, proposal: Proposal) -> None:
        began_s = time.monotonic()
        version = self.fleet.publish(by_unit(proposal.settings))
        self.latest_plan = self._plans[version] = IssuedPlan(
            version, interval.id, datetime.now(UTC), proposal
        )
        if len(self._plans) > KEPT_PLANS:
            del self._plans[next(iter(self._plans))]
        interval.state, interval.plan_version = State.ROLLING_OUT, version
        behind = await self.fleet.settle(self._ack_timeout_s)
        self._metrics.rollout_seconds.labels(self.id).observe(time.monotonic() - began_s)
        interval.acknowledged = tuple(unit.id for unit in self.fleet.units.values() if unit.in_step)
        state = State.INCOMPLETE if behind else State.ACKNOWLEDGED
        self.schedule.end(interval, state, "; ".join(unit.excuse for unit in behind))

    def _record_end(self, interval: Interval) -> None:
        self._metrics.count_interval(self.id, interval.state)
        level = logging.INFO if interval.state in (State.ACKNOWLEDGED, State.SUPERSEDED) else logging.WARNING
        detail = interval.message or f"plan {interval.plan_version}"
        log.log(level, "%s: interval %d %s: %s", self.id, interval.id, interval.state.name.lower(), detail)
