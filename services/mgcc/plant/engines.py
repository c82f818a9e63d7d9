"""The simulated generators' starts."""

from datetime import datetime, timedelta

from droopflow.errors import InputError
from droopflow.model.case import Case
from droopflow.model.settings import UnitSetting, is_connected, stage_of
from mgcc.rpc.clock import Clock


class Engines:
    """A set is ready `start_s` after it was told to warm up, unless it is one of the `failing`."""

    def __init__(self, case: Case, clock: Clock) -> None:
        self.failing: set[str] = set()
        self._clock, self._start_s = clock, {unit.id: unit.start_s for unit in case.generators}
        self._started: dict[str, datetime] = {}

    @property
    def ready_times(self) -> dict[str, datetime]:
        """For each set that is warming and will succeed."""
        return {
            unit: time + timedelta(seconds=self._start_s[unit])
            for unit, time in self._started.items()
            if unit not in self.failing
        }

    def is_ready(self, unit_id: str) -> bool:
        """Whether it could join now."""
        return unit_id in self.ready_times and self.ready_times[unit_id] <= self._clock.now()

    def follow(self, unit_id: str, old: UnitSetting, new: UnitSetting) -> None:
        """Go from one setting to the next, or raise InputError for a set that cannot join."""
        if unit_id in self._start_s and is_connected(new) > is_connected(old) and not self.is_ready(unit_id):
            raise InputError(f"{unit_id} is not ready to join; have it warm up first")
        if stage_of(new) == "warming":
            self._started.setdefault(unit_id, self._clock.now())
        else:
            self._started.pop(unit_id, None)
