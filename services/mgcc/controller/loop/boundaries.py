"""When the next forecast is so near that a plan must hold it too."""

from datetime import datetime, timedelta

from mgcc.controller.loop.intervals import Interval, IntervalQueue
from mgcc.controller.options import LoopOptions

# With less time left, a plan for the boundary would only hold up that of the forecast itself.
_LEAST_NOTICE = timedelta(seconds=5)


class Boundaries:
    """Each is planned for once."""

    def __init__(self, queue: IntervalQueue, options: LoopOptions) -> None:
        self._queue, self._clock = queue, options.clock
        self._lead = timedelta(seconds=options.boundary_lead_s)
        self._prepared_id = 0

    def plan_time(self) -> datetime | None:
        """When to plan for the next one, unless that is done or too late."""
        for interval in self._queue.ahead(1):
            if (
                interval.message.id != self._prepared_id
                and interval.start - self._clock.now() >= _LEAST_NOTICE
            ):
                return interval.start - self._lead
        return None

    def coming(self) -> Interval | None:
        """The next forecast, from the time to plan for it until it starts."""
        for interval in self._queue.ahead(1):
            is_wanted = interval.message.id == self._prepared_id or self.plan_time() is not None
            if is_wanted and interval.start - self._clock.now() <= self._lead:
                return interval
        return None

    def prepare(self) -> None:
        """A plan is about to be made, and will hold the forecast that is coming."""
        if interval := self.coming():
            self._prepared_id = interval.message.id
