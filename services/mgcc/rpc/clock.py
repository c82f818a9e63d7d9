"""A site's time: the computer's, unless a run that is faster than life sets it."""

from collections.abc import Callable
from datetime import UTC, datetime


class Clock:
    """Forecasts, least times, starts and charges follow it. Timeouts and the expiry of settings do not."""

    def __init__(self) -> None:
        self.stands_at: datetime | None = None
        self.listeners: list[Callable[[], object]] = []

    def now(self) -> datetime:
        """The time, with its zone."""
        return self.stands_at or datetime.now(UTC)

    def seconds_since(self, time: datetime) -> float:
        """0 for a time that has yet to come, as after the computer's clock was set back."""
        return max((self.now() - time).total_seconds(), 0.0)

    def set(self, time: datetime) -> None:
        """Stand at this time from now on."""
        self.stands_at = time
        for listener in self.listeners:
            listener()
