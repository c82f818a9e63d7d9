"""The intervals of one microgrid that have not ended, and which of them is next."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cached_property
from heapq import nsmallest
from operator import attrgetter, itemgetter

import grpc

from droopflow.model.forecast import Forecast
from mgcc.controller.loop.fault_points import reach
from mgcc.controller.store.journal import Journal
from mgcc.rpc.clock import LEAST_JUMP_S, Clock
from mgcc.rpc.limits import MAX_QUEUED_INTERVALS
from mgcc.rpc.messages import forecast_message, read_message, timestamp_message
from mgcc.rpc.refusals import RefusalError
from mgcc.v1 import controller_pb2 as api

NO_FIELD_SET = "the forecast has no field set, so it stands for the case's own load and output"
MAX_LEAD = timedelta(days=400)


@dataclass(eq=False)
class Interval:
    """One turn of the loop. `ended` is set once its final state is stored."""

    message: api.Interval
    rollback_version: int = 0
    ended: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def start(self) -> datetime:
        """When it starts."""
        return self.message.start_time.ToDatetime(UTC)

    @property
    def is_for_its_own_moment(self) -> bool:
        """It was sent without a start. A store of version 1 does not tell."""
        return self.message.HasField("start_was_requested") and not self.message.start_was_requested

    @cached_property
    def forecast(self) -> Forecast:
        """What was submitted."""
        return read_message(Forecast, self.message.forecast, "forecast")


@dataclass
class Position:
    """What is stored of the queue, beside its intervals."""

    last_id: int = 0
    latest_requested_start: datetime | None = None
    forecast: Forecast | None = None
    forecast_start: datetime | None = None
    forecast_id: int = 0


class IntervalQueue:
    """Hands out each forecast when it starts. Of several that are due, only the newest counts."""

    def __init__(self, journal: Journal, clock: Clock, on_end: Callable[[api.Interval], None]) -> None:
        self._clock = clock
        self.position = Position()
        self.open: dict[int, Interval] = {}
        self.changed = asyncio.Event()
        self._journal = journal
        self._on_end = on_end
        self._future: dict[datetime, Interval] = {}
        self._due: Interval | None = None
        self._rollback: Interval | None = None

    @property
    def queued(self) -> int:
        """How many forecasts wait."""
        return len(self._future) + (self._due is not None)

    @property
    def waiting_ids(self) -> frozenset[int]:
        """Of the forecasts that wait for their start. One that is still being stored is not among them."""
        return frozenset(interval.message.id for interval in self._future.values())

    def forecast_holds(self, max_age_s: float) -> bool:
        """Whether there is a forecast to plan on: a recent one, or one whose successor waits."""
        start = self.position.forecast_start
        if start is None:
            return False
        return bool(self._future) or (self._clock.now() - start).total_seconds() < max_age_s

    def ahead(self, count: int) -> list[Interval]:
        """The first forecasts that wait for their start."""
        return [self._future[start] for start in nsmallest(count, self._future)]

    def draft(
        self, trigger: str, forecast: Forecast | None = None, start: datetime | None = None
    ) -> Interval:
        """A new interval that is neither stored nor queued."""
        self.position.last_id += 1
        return Interval(
            api.Interval(
                id=self.position.last_id,
                start_time=timestamp_message(start or self._clock.now()),
                state=api.INTERVAL_STATE_QUEUED,
                trigger=trigger,
                start_was_requested=start is not None,
                message=NO_FIELD_SET if forecast == Forecast() else "",
                forecast=None if forecast is None else forecast_message(forecast),
            )
        )

    def check_start(self, start: datetime, max_age_s: float) -> None:
        """Refuse a start that is stale, out of order or too far ahead."""
        now, codes = self._clock.now(), grpc.StatusCode
        self._release(now)
        latest = self.position.latest_requested_start
        remedy = "send the forecast of the present interval"
        if latest is not None and start < latest:
            code = codes.FAILED_PRECONDITION
            fault = f"is before {latest.isoformat()}, which has already started; {remedy}"
        elif (now - start).total_seconds() > max_age_s:
            code, fault = codes.FAILED_PRECONDITION, f"is stale, more than {max_age_s:g} s ago; {remedy}"
        elif start - now > MAX_LEAD:
            code, fault = codes.OUT_OF_RANGE, f"is more than {MAX_LEAD.days} days ahead; check the clock"
        elif start > now and start not in self._future and len(self._future) >= MAX_QUEUED_INTERVALS:
            code = codes.RESOURCE_EXHAUSTED
            fault = f"must wait, as {MAX_QUEUED_INTERVALS} forecasts wait already; send it later"
        else:
            return
        raise RefusalError(code, f"start_time: {start.isoformat()} {fault}")

    def add(self, interval: Interval, *, start_was_requested: bool) -> None:
        """Queue a forecast or a roll-back that is stored."""
        self.open[interval.message.id] = interval
        if interval.rollback_version:
            self._supersede(self._rollback, interval)
            self._rollback = interval
        elif start_was_requested:
            self._supersede(self._future.get(interval.start), interval)
            self._future[interval.start] = interval
        else:
            self._release(self._clock.now())
            self._make_due(interval)
        self.changed.set()

    def restore(self, intervals: Iterable[Interval]) -> None:
        """Queue again what was open when the controller stopped."""
        now, latest, turns = self._clock.now(), datetime.min.replace(tzinfo=UTC), []
        for interval in sorted(intervals, key=lambda each: each.message.id):
            message = interval.message
            if message.trigger not in ("forecast", "rollback"):
                self.open[message.id] = interval
                self.end(interval, api.INTERVAL_STATE_SUPERSEDED, "the controller was restarted")
            elif interval.is_for_its_own_moment:
                # These keep the order in which they came, whatever the clock said then.
                turns.append((latest := max(latest, min(interval.start, now)), interval))
            else:
                turns.append((interval.start, interval))
        for start, interval in sorted(turns, key=itemgetter(0)):
            self.add(interval, start_was_requested=start > now)

    def is_ahead_of_clock(self) -> bool:
        """Whether a forecast has started whose time has yet to come."""
        starts = (self.position.latest_requested_start, self.position.forecast_start)
        return any(start and (start - self._clock.now()).total_seconds() > LEAST_JUMP_S for start in starts)

    def drafts_again(self, ended: Iterable[api.Interval]) -> list[Interval]:
        """The forecasts that were given a later start and wait no more, and the one for now."""
        now, known = self._clock.now(), [*ended, *(each.message for each in self.open.values())]
        forecasts = [
            Interval(each) for each in sorted(known, key=attrgetter("id")) if each.trigger == "forecast"
        ]
        by_start = {each.start: each for each in forecasts if not each.is_for_its_own_moment}
        later = [
            each for start, each in sorted(by_start.items()) if start > now and start not in self._future
        ]
        again = [self.draft("forecast", each.forecast, each.start) for each in later]
        started = [each for start, each in by_start.items() if start <= now]
        started += [each for each in forecasts if each.is_for_its_own_moment][-1:]
        present = max(started, key=attrgetter("start"), default=None)
        in_force_id = self._due.message.id if self._due else self.position.forecast_id
        if present is not None and present.message.id != in_force_id:
            again.append(self.draft("forecast", present.forecast, min(present.start, now)))
            again[-1].message.start_was_requested = not present.is_for_its_own_moment
        return again

    def rewind(self, again: Iterable[Interval]) -> None:
        """Queue those drafts. Without one for now, the forecast in force counts as starting now."""
        now, position = self._clock.now(), self.position
        position.latest_requested_start = None
        position.forecast_start = position.forecast_start and min(position.forecast_start, now)
        for interval in again:
            self.add(interval, start_was_requested=not interval.is_for_its_own_moment)

    def begin(self, trigger: str) -> Interval:
        """An interval that the controller starts by itself."""
        interval = self.draft(trigger)
        self.open[interval.message.id] = interval
        self._journal.note(*self._journal.records.put_interval(interval.message, 0, ended=False))
        return interval

    def due_id(self) -> int:
        """The forecast that waits for nothing but the loop; 0 if none does."""
        self._release(self._clock.now())
        return self._due.message.id if self._due else 0

    def take_due(self) -> Interval | None:
        """The roll-back or the forecast whose turn it is."""
        self._release(self._clock.now())
        if self._rollback is not None:
            interval, self._rollback = self._rollback, None
            return interval
        due, self._due = self._due, None
        if due is not None:
            self.position.forecast = due.forecast
            self.position.forecast_start, self.position.forecast_id = due.start, due.message.id
        return due

    async def sleep(self, longest_s: float) -> None:
        """Wait for a change, or for the next start."""
        if self._future:
            longest_s = min(longest_s, (min(self._future) - self._clock.now()).total_seconds())
        self.changed.clear()
        with suppress(TimeoutError):
            # Timers ignore the wall clock, which may be set while we sleep.
            async with asyncio.timeout(min(10.0, longest_s)):
                await self.changed.wait()

    def end(self, interval: Interval, state: api.IntervalState.ValueType, reason: str = "") -> None:
        """Give an interval its final state. Callers see it once it is stored."""
        final = api.Interval()
        final.CopyFrom(interval.message)
        final.state, final.message = state, "; ".join(filter(None, (reason, final.message)))
        reach("interval ended")

        def publish() -> None:
            reach("end committed")
            interval.message = final
            del self.open[final.id]
            interval.ended.set()
            self._on_end(final)

        statements = self._journal.records.put_interval(final, interval.rollback_version, ended=True)
        self._journal.note(*statements, then=publish)

    def _release(self, now: datetime) -> None:
        for start in sorted(start for start in self._future if start <= now):
            self.position.latest_requested_start = max(start, self.position.latest_requested_start or start)
            self._make_due(self._future.pop(start))

    def _make_due(self, interval: Interval) -> None:
        self._supersede(self._due, interval)
        self._due = interval

    def _supersede(self, old: Interval | None, new: Interval) -> None:
        if old is not None:
            self.end(old, api.INTERVAL_STATE_SUPERSEDED, f"interval {new.message.id} took its place")
