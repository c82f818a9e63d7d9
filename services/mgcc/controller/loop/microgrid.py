"""One microgrid's state, and how it comes back from the store."""

import asyncio
import json
import logging
import time
from collections import deque
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Literal

import grpc
from pydantic import TypeAdapter

from droopflow.control.switching import reconfigured
from droopflow.errors import InputError
from droopflow.model.case import Case, open_lines_of
from droopflow.model.forecast import Forecast, check_forecast
from droopflow.model.measurement import Measurement
from mgcc.controller.loop.alarms import breach_alert, dead_grid_alert
from mgcc.controller.loop.alerts import Alerts, LogFields
from mgcc.controller.loop.boundaries import Boundaries
from mgcc.controller.loop.fleet import Fleet
from mgcc.controller.loop.interval_counts import LoopMetrics
from mgcc.controller.loop.intervals import Interval, IntervalQueue, Position
from mgcc.controller.loop.lessons import Lessons
from mgcc.controller.loop.planner import Planner
from mgcc.controller.loop.ride_through import ride_through_alert
from mgcc.controller.loop.storage_ends import ending_alert
from mgcc.controller.loop.unit import Holding, Unit
from mgcc.controller.options import LoopOptions
from mgcc.controller.store.database import Store, StoreError
from mgcc.controller.store.journal import Journal
from mgcc.controller.store.records import Records
from mgcc.rpc.messages import state_name
from mgcc.rpc.refusals import RefusalError
from mgcc.v1 import controller_pb2 as api

# Agents tend to come back together, and one plan does for all of them.
AGENT_DELAY_S = 0.25
FRESH_TELEMETRY_S = 30.0
_NOTES_REMEMBERED = 1_000
_TROUBLED = ("incomplete", "infeasible", "failed")

log = logging.getLogger(__name__)


@dataclass
class _Saved:
    version: int
    holdings: dict[str, Holding]
    position: Position


@dataclass(frozen=True)
class Waiting:
    """What the latest decision waits for, and whether it was a plan that was sent."""

    until: datetime | None = None
    sets: frozenset[str] = frozenset()
    is_sent: bool = False


_SAVED = TypeAdapter(_Saved)


class Microgrid:
    """It is changed only on the event loop. `timers` has the monotonic time at which each trigger fires."""

    def __init__(
        self, case: Case, planner: Planner, store: Store, metrics: LoopMetrics, options: LoopOptions
    ) -> None:
        self.id = case.name
        self.case = case
        self.planner = planner
        self.metrics = metrics
        self.options = options
        self.records = Records(store, self.id)
        self.journal = Journal(self.records, self._snapshot, self._on_store_health)
        self.alerts = Alerts(self.id, self.journal, self.log_fields)
        self.fleet = Fleet(case, self.journal, options.clock, self.replan)
        self.queue = IntervalQueue(self.journal, options.clock, self._record_end)
        self.timers: dict[str, float] = {}
        self.paused = False
        self.forced: dict[str, Literal["on", "off"]] = {}
        self.waiting = Waiting()
        self.boundaries = Boundaries(self.queue, options)
        self.lessons = Lessons()
        self.shed_kw = 0.0
        self.current: Interval | None = None
        self.latest_plan: api.Plan | None = None
        self._logged_notes: deque[str] = deque(maxlen=_NOTES_REMEMBERED)
        metrics.add_microgrid(self.id)

    async def restore(self) -> None:
        """Go on from what the store has of this microgrid."""
        state = await self.records.state()
        self.paused = bool(state.get("paused"))
        forced = json.loads(state.get("forced", b"{}"))
        self.forced = {unit_id: mode for unit_id, mode in forced.items() if unit_id in self.fleet.units}
        loop = asyncio.get_running_loop()
        self.options.clock.listeners.append(lambda: loop.call_soon_threadsafe(self.queue.changed.set))
        if "plan" in state:
            self.latest_plan = api.Plan.FromString(state["plan"])
        if "loop" in state:
            saved = _SAVED.validate_json(state["loop"])
            self.fleet.restore(saved.version, saved.holdings)
            self.queue.position = saved.position
            self.replan("restart")
        if state.get("case") and Case.model_validate_json(state["case"]) != self.case:
            self._notice_new_case()
        self.queue.restore(Interval(*row) for row in await self.records.open_intervals())
        self.journal.note(self.records.put_state("case", self.case.model_dump_json().encode()))
        if state.get("topology"):
            loaded_before = Case.model_validate_json(state["case"])
            self._restore_topology(json.loads(state["topology"]), loaded_before)

    def take_jump(self, jump: timedelta) -> None:
        """The clock has jumped, but no time has passed."""
        for unit in self.fleet.units.values():
            unit.holding.record.shift(jump)
        if self.waiting.until is not None:
            self.waiting = replace(self.waiting, until=self.waiting.until + jump)
        self.queue.changed.set()

    async def recover_forecasts(self) -> None:
        """If the clock has gone back, queue again the forecasts that it had passed, and the present one."""
        if not self.queue.is_ahead_of_clock():
            return
        again = self.queue.drafts_again(await self.records.ended_intervals())
        await self.journal.commit(
            *(
                each
                for interval in again
                for each in self.records.put_interval(interval.message, 0, ended=False)
            )
        )
        self.queue.rewind(again)

    def boundary_plan_time(self) -> datetime | None:
        """When to plan for the next boundary, if such a plan could be sent."""
        if self.paused or self.options.advisory or self.queue.position.forecast is None:
            return None
        return self.boundaries.plan_time()

    def log_fields(self) -> LogFields:
        """What a line of the log is about: this microgrid, and its latest interval and plan."""
        return {
            "microgrid": self.id,
            "interval": self.current.message.id if self.current else 0,
            "plan_version": self.latest_plan.version if self.latest_plan else 0,
        }

    def adopt(self, case: Case) -> None:
        """Go on with a case that differs in its open lines. No plan for the old one is sent any further."""
        self.case = case
        self.fleet.surprises += 1
        self.replan("topology")

    def take_plan(self, plan: api.Plan) -> None:
        """Make a stored plan the latest, and tell what is new in it."""
        self.latest_plan = plan
        self._check_ride_through()
        for note in plan.notes:
            if note not in self._logged_notes:
                self._logged_notes.append(note)
                log.warning("%s: note: %s", self.id, note, extra=self.log_fields())

    def replan(self, trigger: str, delay_s: float = 0.0) -> None:
        """Ask for an interval that no forecast starts."""
        delay_s = AGENT_DELAY_S if trigger == "agent" else delay_s
        self.timers.setdefault(trigger, time.monotonic() + delay_s)
        self.queue.changed.set()
        tripped = self.fleet.tripped
        self.alerts.set("unit_tripped", f"out of service: {', '.join(tripped)}" if tripped else "")
        self._check_ride_through()

    def check_meters(self, reporter: Unit) -> None:
        """Raise or end the alerts that a report bears on."""
        units, active = self.fleet.units.values(), self.alerts.active
        # Most reports are of a healthy unit on a healthy grid, and must cost next to nothing.
        if reporter.signs or reporter.meter_fault or not reporter.measurement or active:
            faults = (f"{unit.id}: {unit.meter_fault}" for unit in units if unit.meter_fault)
            self.alerts.set("bad_meter", "; ".join(faults))
            self.alerts.set("dead_grid", dead_grid_alert(units))
            self.alerts.set("measured_breach", breach_alert(units))
        if reporter.holding.record.soc_pct is not None:
            self._check_storage()

    def _check_storage(self) -> None:
        has_no_plan = self.alerts.active.keys() & {"no_safe_plan", "planning_failed"}
        is_steered = not (self.paused or self.options.advisory or has_no_plan)
        self.alerts.set("storage_ending", ending_alert(self.case, self.fleet.units, is_steered=is_steered))

    async def find_plan(self, version: int) -> api.Plan:
        """A plan that is kept, with its steps; version 0 is the latest."""
        latest = self.latest_plan
        if latest is None:
            raise RefusalError(grpc.StatusCode.NOT_FOUND, "there is no plan yet; submit a forecast")
        if plan := await self.records.plan(version or latest.version):
            return plan
        if version in (0, latest.version):
            return latest
        message = f"version: plan {version} is not kept; the latest is {latest.version}"
        raise RefusalError(grpc.StatusCode.NOT_FOUND, message)

    async def find_interval(self, interval_id: int) -> api.Interval:
        """An interval that is open or kept."""
        if interval_id in self.queue.open:
            return self.queue.open[interval_id].message
        if interval := await self.records.interval(interval_id):
            return interval
        kept = self.options.kept_intervals
        message = f"interval_id: {interval_id} is unknown, or not among the last {kept}"
        raise RefusalError(grpc.StatusCode.NOT_FOUND, message)

    def fresh_readings(self, *, with_outvoted: bool = False) -> dict[str, Measurement]:
        """By unit id, for the units in service that have reported lately. Any thread may ask."""
        now, readings = datetime.now(UTC), {}
        for unit in self.fleet.units.values():
            reading, age = (
                unit.measurement if with_outvoted else unit.reading,
                now - (unit.telemetry_time or now),
            )
            if reading and not unit.holding.tripped and age.total_seconds() < FRESH_TELEMETRY_S:
                readings[unit.id] = reading
        return readings

    def _check_ride_through(self) -> None:
        # A unit may go without a plan to follow, and the latest one then still lists it.
        forecast = self.queue.position.forecast
        out = {*self.fleet.tripped, *(forecast.unavailable if forecast else ())}
        self.alerts.set(
            "ride_through_lost", ride_through_alert(self.latest_plan, self.fleet.units.keys() - out)
        )

    def _notice_new_case(self) -> None:
        log.warning(
            "%s: the case differs from the stored one; planning on the new one",
            self.id,
            extra=self.log_fields(),
        )
        self.journal.note_fact(api.Action(kind="case", reason="the controller started with a changed case"))
        position = self.queue.position
        try:
            check_forecast(self.case, position.forecast or Forecast())
        except InputError:
            position.forecast = position.forecast_start = None

    def _restore_topology(self, open_lines: list[str], loaded_before: Case) -> None:
        """An adoption outlasts changes to the case file, unless they are to its switches or rule it out."""
        try:
            if set(open_lines_of(loaded_before)) != set(open_lines_of(self.case)):
                raise InputError("the case has other open lines than before")
            self.case = reconfigured(self.case, open_lines)
        except InputError as error:
            reason = f"the case's own topology replaces the adopted one: {error}"
            log.warning("%s: %s", self.id, reason, extra=self.log_fields())
            self.journal.note(
                self.records.put_fact(api.Action(kind="case", reason=reason)),
                self.records.put_state("topology", b""),
            )

    def _snapshot(self) -> bytes:
        holdings = {unit.id: unit.holding for unit in self.fleet.units.values()}
        return _SAVED.dump_json(_Saved(self.fleet.version, holdings, self.queue.position))

    def _on_store_health(self, failure: StoreError | None) -> None:
        self.alerts.set("store_failing", str(failure or ""))

    def _record_end(self, interval: api.Interval) -> None:
        state = state_name(interval)
        self.metrics.count_interval(self.id, state)
        level = logging.WARNING if state in _TROUBLED else logging.INFO
        detail = interval.message or f"plan {interval.plan_version}"
        fields = {"microgrid": self.id, "interval": interval.id, "plan_version": interval.plan_version}
        log.log(level, "%s: interval %d %s: %s", self.id, interval.id, state, detail, extra=fields)
