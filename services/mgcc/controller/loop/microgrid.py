"""One microgrid's state, and how it comes back from the store."""

import json
import logging
import time
from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime

import grpc
from pydantic import TypeAdapter

from droopflow.control.situation import Situation, UnitState
from droopflow.control.switching import reconfigured
from droopflow.errors import InputError
from droopflow.model.case import Case, open_lines_of
from droopflow.model.forecast import Forecast, check_forecast
from droopflow.model.measurement import Measurement
from droopflow.model.settings import as_settings
from mgcc.controller.loop.alerts import Alerts, LogFields
from mgcc.controller.loop.fleet import Fleet
from mgcc.controller.loop.interval_counts import LoopMetrics
from mgcc.controller.loop.intervals import Interval, IntervalQueue, Position
from mgcc.controller.loop.planner import Planner
from mgcc.controller.loop.ride_through import ride_through_alert
from mgcc.controller.loop.unit import Holding
from mgcc.controller.options import LoopOptions
from mgcc.controller.store.database import Store, StoreError
from mgcc.controller.store.journal import Journal
from mgcc.controller.store.records import Records
from mgcc.rpc.messages import read_setting, state_name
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
        self.fleet = Fleet(case, self.journal, self.replan)
        self.queue = IntervalQueue(self.journal, self._record_end)
        self.timers: dict[str, float] = {}
        self.paused = False
        self.shed_kw = 0.0
        self.current: Interval | None = None
        self.latest_plan: api.Plan | None = None
        self._logged_notes: deque[str] = deque(maxlen=_NOTES_REMEMBERED)
        metrics.add_microgrid(self.id)

    async def restore(self) -> None:
        """Go on from what the store has of this microgrid."""
        state = await self.records.state()
        self.paused = bool(state.get("paused"))
        if "plan" in state:
            self.latest_plan = api.Plan.FromString(state["plan"])
        if "loop" in state:
            saved = _SAVED.validate_json(state["loop"])
            self.fleet.restore(saved.version, saved.holdings)
            self.queue.position = saved.position
            self.replan("restart")
        if state.get("case") and Case.model_validate_json(state["case"]) != self.case:
            self._notice_new_case()
        now = datetime.now(UTC)
        intervals = [Interval(*row) for row in await self.records.open_intervals()]
        for interval in sorted(intervals, key=lambda each: each.start):
            if interval.message.trigger in ("forecast", "rollback"):
                self.queue.add(interval, start_was_requested=interval.start > now)
            else:
                self.queue.open[interval.message.id] = interval
                self.queue.end(interval, api.INTERVAL_STATE_SUPERSEDED, "the controller was restarted")
        self.journal.note(self.records.put_state("case", self.case.model_dump_json().encode()))
        if state.get("topology"):
            loaded_before = Case.model_validate_json(state["case"])
            self._restore_topology(json.loads(state["topology"]), loaded_before)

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

    def situation(self, *, rollback_to: api.Plan | None = None) -> Situation | None:
        """What a plan must reckon with now; None with neither a forecast nor telemetry."""
        last = self.queue.position.forecast
        forecast = last or Forecast()
        out = tuple(dict.fromkeys([*forecast.unavailable, *self.fleet.tripped]))
        readings = None if self.queue.forecast_holds(self.options.forecast_age_s) else self._readings(out)
        if last is None and readings is None:
            return None
        units = [unit for unit in self.fleet.units.values() if unit.id not in out]
        target = rollback_to and {unit: read_setting(each) for unit, each in rollback_to.settings.items()}
        return Situation(
            case=self.case,
            forecast=forecast.replace(unavailable=out),
            # Advice is for the day on which every unit follows it.
            units={
                unit.id: UnitState(tuple(unit.holding.possible), unit.movable or self.options.advisory)
                for unit in units
            },
            readings=readings,
            target=None if target is None else as_settings(target),
        )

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

    def _check_ride_through(self) -> None:
        # A unit may go without a plan to follow, and the latest one then still lists it.
        forecast = self.queue.position.forecast
        out = {*self.fleet.tripped, *(forecast.unavailable if forecast else ())}
        self.alerts.set(
            "ride_through_lost", ride_through_alert(self.latest_plan, self.fleet.units.keys() - out)
        )

    def _readings(self, out: tuple[str, ...]) -> dict[str, Measurement] | None:
        now = datetime.now(UTC)
        readings = {
            unit.id: unit.measurement
            for unit in self.fleet.units.values()
            if unit.measurement and (now - (unit.telemetry_time or now)).total_seconds() < FRESH_TELEMETRY_S
        }
        needed = {unit.id for unit in self.case.generators} - set(out)
        return readings if needed and needed <= readings.keys() else None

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
