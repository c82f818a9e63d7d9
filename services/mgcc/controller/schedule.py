"""The intervals of one microgrid: which forecast is due, and what became of the earlier ones."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import Enum, auto

import grpc

from droopflow.errors import InputError
from droopflow.model.forecast import Forecast
from mgcc.rpc.refusals import RefusalError

MAX_QUEUED_INTERVALS = 10_000
KEPT_INTERVALS = 1_000
MAX_REQUEST_ID_CHARACTERS = 200


class State(Enum):
    """Where an interval stands; controller.proto describes each."""

    QUEUED = auto()
    PLANNING = auto()
    ROLLING_OUT = auto()
    ACKNOWLEDGED = auto()
    INCOMPLETE = auto()
    INFEASIBLE = auto()
    FAILED = auto()
    SUPERSEDED = auto()


@dataclass(eq=False)
class Interval:
    """One forecast and what became of it."""

    id: int
    forecast: Forecast
    request_id: str
    requested_start: datetime | None
    start: datetime
    state: State = State.QUEUED
    message: str = ""
    plan_version: int = 0
    acknowledged: tuple[str, ...] = ()
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class Schedule:
    """Hands out each forecast when it starts. Of several that are due, only the newest counts."""

    def __init__(self, on_end: Callable[[Interval], None]) -> None:
        self.current: Interval | None = None
        self._on_end = on_end
        self._last_id = 0
        self._by_id: dict[int, Interval] = {}
        self._by_request: dict[str, Interval] = {}
        self._future: dict[datetime, Interval] = {}
        self._due: Interval | None = None
        self._latest_start = datetime.min.replace(tzinfo=UTC)
        self._ended: deque[Interval] = deque()
        self._changed = asyncio.Event()

    @property
    def queued(self) -> int:
        """How many forecasts wait."""
        return len(self._future) + (self._due is not None)

    def submit(self, forecast: Forecast, start: datetime | None = None, request_id: str = "") -> Interval:
        """Queue a forecast for `start`, or for now. A repeated request gets its first interval."""
        if earlier := self._repeated(forecast, start, request_id):
            return earlier
        now = datetime.now(UTC)
        self._release(now)
        self._check_start(start, now)
        self._last_id += 1
        interval = self._by_id[self._last_id] = Interval(
            self._last_id, forecast, request_id, requested_start=start, start=start or now
        )
        if request_id:
            self._by_request[request_id] = interval
        if interval.start > now:
            self._supersede(self._future.get(interval.start), interval)
            self._future[interval.start] = interval
        else:
            self._make_due(interval)
        self._changed.set()
        return interval

    def find(self, interval_id: int) -> Interval:
        """A waiting or recent interval."""
        if interval_id not in self._by_id:
            message = f"interval_id: {interval_id} is unknown, or not among the last {KEPT_INTERVALS}"
            raise RefusalError(grpc.StatusCode.NOT_FOUND, message)
        return self._by_id[interval_id]

    async def next_due(self) -> Interval:
        """Wait for an interval to start, and make it the current one."""
        while True:
            now = datetime.now(UTC)
            self._release(now)
            if self._due is not None:
                self.current, self._due = self._due, None
                return self.current
            self._changed.clear()
            # Timers ignore the wall clock, which may be set while we sleep.
            wait_s = min(10.0, (min(self._future) - now).total_seconds()) if self._future else None
            with suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await self._changed.wait()

    def end(self, interval: Interval, state: State, message: str = "") -> None:
        """Give an interval its final state."""
        interval.state, interval.message = state, message
        interval.ended.set()
        self._on_end(interval)
        self._ended.append(interval)
        if len(self._ended) > KEPT_INTERVALS:
            oldest = self._ended.popleft()
            del self._by_id[oldest.id]
            self._by_request.pop(oldest.request_id, None)

    def _repeated(self, forecast: Forecast, start: datetime | None, request_id: str) -> Interval | None:
        if len(request_id) > MAX_REQUEST_ID_CHARACTERS:
            raise InputError(
                f"request_id has {len(request_id)} characters; use at most {MAX_REQUEST_ID_CHARACTERS}"
            )
        earlier = self._by_request.get(request_id)
        if earlier and (earlier.forecast, earlier.requested_start) != (forecast, start):
            message = f"request_id: {request_id!r} was used for another forecast; give each its own"
            raise RefusalError(grpc.StatusCode.ALREADY_EXISTS, message)
        return earlier

    def _check_start(self, start: datetime | None, now: datetime) -> None:
        if start is None:
            return
        if start < self._latest_start:
            raise RefusalError(
                grpc.StatusCode.FAILED_PRECONDITION,
                f"start_time: {start.isoformat()} is before {self._latest_start.isoformat()}, "
                "which has already started; send the forecast of the present interval",
            )
        if start > now and start not in self._future and len(self._future) >= MAX_QUEUED_INTERVALS:
            message = f"start_time: {MAX_QUEUED_INTERVALS} forecasts wait already; send this one later"
            raise RefusalError(grpc.StatusCode.RESOURCE_EXHAUSTED, message)

    def _release(self, now: datetime) -> None:
        for start in sorted(start for start in self._future if start <= now):
            self._make_due(self._future.pop(start))

    def _make_due(self, interval: Interval) -> None:
        self._supersede(self._due, interval)
        self._due = interval
        self._latest_start = interval.requested_start or self._latest_start

    def _supersede(self, old: Interval | None, new: Interval) -> None:
        if old is not None:
            self.end(old, State.SUPERSEDED, f"interval {new.id} took its place")
