"""The control loop of one microgrid: wait for a reason to plan, plan, roll the plan out."""

import asyncio
import logging
import math
import time
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta

from droopflow.control.decision import Decision, MetersDisagreeError, NoSafePlanError
from droopflow.control.situation import Situation
from droopflow.errors import DroopflowError, InfeasibleError
from mgcc.controller.loop.fault_points import reach
from mgcc.controller.loop.intervals import Interval
from mgcc.controller.loop.microgrid import Microgrid, Waiting
from mgcc.controller.loop.planner import Proposal
from mgcc.controller.loop.renewal import renew, renew_with_remedies
from mgcc.controller.loop.ride_through import mark_lost_ride_through
from mgcc.controller.loop.sending import Rollout
from mgcc.controller.loop.situation import held_messages, situation_of
from mgcc.controller.loop.watch import Watch
from mgcc.controller.store.database import StoreError
from mgcc.controller.store.journal import RETRY_S
from mgcc.v1 import controller_pb2 as api

Outcome = tuple[api.IntervalState.ValueType, str]

LONGEST_RETRY_S = 60.0
PRUNE_EVERY = 10

log = logging.getLogger(__name__)


class ControlLoop:
    """Works through the intervals. No failure of one interval ends it."""

    def __init__(self, microgrid: Microgrid) -> None:
        self._grid = microgrid
        self._fleet = microgrid.fleet
        self._options = microgrid.options
        self._retry_s = self._options.ack_timeout_s
        self._turns = 0

    async def run(self) -> None:
        """Run until cancelled."""
        grid = self._grid
        grid.replan("telemetry", self._options.telemetry_period_s)
        if not self._options.advisory:
            # After a start, an agent that is away is most likely about to call.
            units = self._fleet.units.values()
            await self._fleet.wait_until(
                lambda: all(unit.link for unit in units if unit.expected), self._options.ack_timeout_s
            )
            try:
                await Watch(grid).first_look()
            except Exception:
                log.exception("%s: the estimate broke", grid.id, extra=grid.log_fields())
        while True:
            interval = grid.current = await self._next_interval()
            reach("interval started")
            state, reason = await self._work_until_stored(interval)
            grid.queue.end(interval, state, reason)
            # The forecasts that a jump ahead has passed are needed again if the clock goes back.
            if self._turns % PRUNE_EVERY == 0 and "clock_jump" not in grid.alerts.active:
                grid.journal.note(*grid.records.prune(self._options.kept_intervals))
            self._turns += 1
            await grid.journal.flush()
            self._set_timers(state)

    async def _next_interval(self) -> Interval:
        grid, options = self._grid, self._options
        while True:
            if interval := grid.queue.take_due():
                return interval
            due_s, now_s = self._ask_for_timed_plans(), time.monotonic()
            trigger = min(grid.timers, key=grid.timers.__getitem__, default=None)
            if trigger is None or grid.timers[trigger] > now_s:
                await grid.queue.sleep(min(min(grid.timers.values(), default=math.inf) - now_s, due_s))
                continue
            del grid.timers[trigger]
            situation = situation_of(grid)
            if trigger == "telemetry":
                grid.replan("telemetry", options.telemetry_period_s)
            if situation and self._is_worth_an_interval(trigger, situation):
                return grid.queue.begin(trigger)

    def _ask_for_timed_plans(self) -> float:
        """For a start or a boundary that is due. Gives the seconds until the next one is."""
        grid, now = self._grid, self._options.clock.now()
        if grid.waiting.until and grid.waiting.until <= now:
            grid.waiting = replace(grid.waiting, until=None)
            grid.replan("schedule")
        if (due := grid.boundary_plan_time()) and due <= now:
            grid.boundaries.prepare()
            grid.replan("boundary")
        times = filter(None, (grid.waiting.until, grid.boundary_plan_time()))
        return min(((each - now).total_seconds() for each in times), default=math.inf)

    def _is_worth_an_interval(self, trigger: str, situation: Situation) -> bool:
        if trigger == "telemetry":
            return situation.readings is not None
        if trigger == "ready":
            return any(self._fleet.units[unit_id].ready for unit_id in self._grid.waiting.sets)
        # At the very first start, the forecaster gets one period of telemetry to speak first.
        has_begun = bool(self._grid.latest_plan or self._grid.queue.position.forecast)
        return has_begun or trigger not in ("agent", "restart")

    def _set_timers(self, state: api.IntervalState.ValueType) -> None:
        grid = self._grid
        grid.replan("telemetry", self._options.telemetry_period_s)
        if not self._options.advisory:
            grid.replan("renewal", self._options.lifetime_s / 2)
        benched = any(unit.benched and unit.link for unit in self._fleet.units.values())
        if benched or state == api.INTERVAL_STATE_FAILED:
            grid.replan("retry", self._retry_s)
            self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)
        else:
            self._retry_s = self._options.ack_timeout_s

    async def _work_until_stored(self, interval: Interval) -> Outcome:
        while True:
            try:
                return await self._work(interval)
            except StoreError:
                await asyncio.sleep(RETRY_S)
                await self._grid.journal.flush()
                if not interval.rollback_version and (newer := self._grid.queue.due_id()):
                    return api.INTERVAL_STATE_SUPERSEDED, f"interval {newer} took its place"
            except Exception as error:
                log.exception(
                    "%s: interval %d broke", self._grid.id, interval.message.id, extra=self._grid.log_fields()
                )
                return self._failed(f"internal error: {type(error).__name__}: {error}")

    async def _work(self, interval: Interval) -> Outcome:
        trigger = interval.message.trigger
        for unit in self._fleet.units.values():
            # Asking a silent unit again costs a timeout, which a forecast or a trip should not wait for.
            if trigger == "retry" or (unit.refusal and trigger != "trip"):
                unit.benched = False
        # Each failed attempt benches a unit, unless agents keep coming and going.
        for _ in range(len(self._fleet.units) + 2):
            try:
                outcome = await self._attempt(interval, may_read_again=True)
            except MetersDisagreeError:
                # Only once: on a site that differs from its model, they always will.
                self._fleet.outdate_readings()
                outcome = await self._attempt(interval, may_read_again=False)
            if outcome:
                return outcome
        return self._failed("the units kept changing during the roll-out")

    async def _attempt(self, interval: Interval, *, may_read_again: bool) -> Outcome | None:
        """Plan around the units as they are and send that. None means that it must be done again."""
        grid = self._grid
        target = await grid.records.plan(interval.rollback_version) if interval.rollback_version else None
        if not grid.queue.forecast_holds(self._options.forecast_age_s):
            # Readings from before and after a trip, or a step, would not add up to the load.
            await self._fleet.wait_for_meters(self._options.ack_timeout_s)
        urgent = bool({interval.message.trigger, *grid.timers} & {"trip", "meters"})
        triggers = {interval.message.trigger, *grid.timers} - {"telemetry", "renewal"}
        is_only_time = (
            grid.waiting.is_sent
            and interval.message.trigger in triggers
            and triggers <= {"schedule", "ready", "boundary"}
        )
        grid.timers.clear()
        grid.waiting, now = Waiting(), self._options.clock.now()
        grid.boundaries.prepare()
        situation = situation_of(grid, rollback_to=target)
        if situation is None or (interval.rollback_version and target is None):
            return self._failed("the telemetry or the plan that it was to start from is gone")
        situation = replace(situation, may_read_again=may_read_again)
        if is_only_time and not any(unit.failed for unit in situation.units.values()):
            is_on_schedule = bool(situation.ahead) or triggers != {"schedule"}
            situation = replace(situation, on_schedule=is_on_schedule)

        def may_send() -> bool:
            return not self._options.advisory and (not grid.paused or target is not None)

        sends, rest_ends = may_send(), self._fleet.rest_ends()
        rollout = Rollout(self._fleet, grid.journal, self._options, lambda: may_send() == sends)
        held = [self._fleet.units[unit_id] for unit_id in situation.held]
        excuses = "; ".join(unit.excuse for unit in held if unit.expected and not unit.movable)
        grid.alerts.set("unit_held", excuses)
        interval.message.state = api.INTERVAL_STATE_PLANNING
        proposal = await self._plan(interval, situation, urgent=urgent)
        if rollout.is_void:
            return None
        if not isinstance(proposal, Proposal):
            outcome, refusal = proposal
            if sends and isinstance(refusal, NoSafePlanError):
                grid.waiting = _waiting(now, refusal, rest_ends)
                if not await renew_with_remedies(grid, situation, refusal):
                    return None
            else:
                await renew(grid)
            return outcome[0], "; ".join(filter(None, (outcome[1], excuses)))
        if proposal.plan.schedule:
            proposal.plan.schedule_time.FromDatetime(now)
        if not sends:
            await self._commit_plan(interval, situation, proposal, steps=0, advisory=True)
            await renew(grid)
            return api.INTERVAL_STATE_ADVISED, "advisory mode" if self._options.advisory else "paused"
        if not await self._roll_out(interval, situation, proposal, rollout):
            return None
        grid.waiting = _waiting(now, proposal.decision)
        if excuses:
            return api.INTERVAL_STATE_INCOMPLETE, f"{excuses}; the others were planned around that"
        if proposal.decision.kept_because:
            return api.INTERVAL_STATE_KEPT, proposal.decision.kept_because
        return api.INTERVAL_STATE_ACKNOWLEDGED, ""

    async def _plan(
        self, interval: Interval, situation: Situation, *, urgent: bool
    ) -> Proposal | tuple[Outcome, Exception]:
        grid = self._grid
        result: Proposal | tuple[Outcome, Exception]
        fault, shed_kw = "", 0.0
        try:
            with grid.metrics.planning_seconds.labels(grid.id).time():
                result = await grid.planner.plan(situation, urgent=urgent)
        except InfeasibleError as error:
            shed_kw = error.shed_kw if isinstance(error, NoSafePlanError) else 0.0
            fault = str(error) or "no safe plan was found"
            result = (api.INTERVAL_STATE_INFEASIBLE, fault), error
        except MetersDisagreeError:
            raise
        except (TimeoutError, DroopflowError) as error:
            return self._failed(str(error)), error
        except Exception as error:
            log.exception(
                "%s: planning interval %d broke", grid.id, interval.message.id, extra=grid.log_fields()
            )
            return self._failed(f"internal error: {type(error).__name__}: {error}"), error
        finally:
            grid.alerts.set("cluster_lost", grid.planner.cluster_fault)
        reach("planned")
        interval.message.shed_kw = grid.shed_kw = shed_kw
        grid.alerts.set("planning_failed", "")
        grid.alerts.set("no_safe_plan", fault)
        grid.alerts.set("load_shed", f"shed {math.ceil(shed_kw):,} kW of load" if shed_kw else "")
        return result

    async def _roll_out(
        self, interval: Interval, situation: Situation, proposal: Proposal, rollout: Rollout
    ) -> bool:
        grid, steps = self._grid, proposal.decision.steps
        versions = await self._commit_plan(interval, situation, proposal, steps=len(steps), advisory=False)
        interval.message.state = api.INTERVAL_STATE_ROLLING_OUT
        with grid.metrics.rollout_seconds.labels(grid.id).time():
            if not await rollout.send_all(steps, versions, proposal.plan):
                return False
        interval.message.acknowledged_unit_ids[:] = [
            key for key, unit in situation.units.items() if unit.movable
        ]
        return True

    async def _commit_plan(
        self, interval: Interval, situation: Situation, proposal: Proposal, *, steps: int, advisory: bool
    ) -> range:
        grid, plan = self._grid, proposal.plan
        versions = self._fleet.reserve_versions(max(1, steps))
        plan.MergeFrom(
            api.Plan(
                version=versions[-1],
                interval_id=interval.message.id,
                held=held_messages(situation),
                advisory=advisory,
            )
        )
        plan.create_time.GetCurrentTime()
        mark_lost_ride_through(plan, grid.latest_plan)
        records = grid.records
        await grid.journal.commit(records.put_fact(plan), records.put_state("plan", plan.SerializeToString()))
        reach("plan committed")
        grid.take_plan(plan)
        interval.message.plan_version = plan.version
        if interval.message.trigger != "forecast":
            interval.message.forecast.CopyFrom(plan.forecast)
        return versions

    def _failed(self, reason: str) -> Outcome:
        self._grid.alerts.set("planning_failed", reason)
        return api.INTERVAL_STATE_FAILED, reason


def _waiting(began: datetime, answer: Decision | NoSafePlanError, also: Iterable[datetime] = ()) -> Waiting:
    own = () if answer.lasts_s is None else (began + timedelta(seconds=answer.lasts_s),)
    return Waiting(min((*own, *also), default=None), answer.awaited, is_sent=isinstance(answer, Decision))
