"""What a schedule must know of a unit's past. It is stored, so least times hold across a restart."""

import math
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from droopflow.control.roster import start_limit_s
from droopflow.control.situation import UnitState
from droopflow.model.devices import Generator, Storage
from droopflow.model.measurement import Measurement
from droopflow.model.settings import UnitSetting, is_connected, stage_of
from mgcc.rpc.clock import Clock

# A set that has failed to start is planned around for so long, and may then be tried again.
REST_AFTER_FAILURE_S = 3600.0


@dataclass
class RunningRecord:
    """A unit that has never been seen to switch is free to."""

    on_bus: bool | None = None
    switched_at: datetime | None = None
    warming_since: datetime | None = None
    failed_at: datetime | None = None
    soc_pct: float | None = None
    charge_seen_at: datetime | None = None
    has_measured: bool = False

    def see(self, setting: UnitSetting, tripped: bool, clock: Clock) -> None:
        """Take in what the unit is known to run."""
        on_bus = is_connected(setting) and not tripped
        if self.on_bus is not None and on_bus != self.on_bus:
            self.switched_at = clock.now()
        self.on_bus = on_bus
        is_warming = stage_of(setting) == "warming" and not tripped
        self.warming_since = (self.warming_since or clock.now()) if is_warming else None

    def see_charge(self, store: Storage, reading: Measurement, clock: Clock) -> None:
        """Where the battery does not tell its charge, count it from its power, starting at the case's."""
        soc_pct = store.soc_pct if self.soc_pct is None else self.soc_pct
        hours = clock.seconds_since(self.charge_seen_at or clock.now()) / 3600
        soc_pct += 100 * store.stored_kwh(reading.p_kw, hours) / store.capacity_kwh
        self.soc_pct = min(max(soc_pct, 0.0), 100.0) if reading.soc_pct is None else reading.soc_pct
        self.charge_seen_at = clock.now()

    def time_the_start(self, unit: Generator, clock: Clock) -> None:
        """For a set that is not ready: note a start that has taken too long."""
        if self.warming_since and clock.seconds_since(self.warming_since) > start_limit_s(unit):
            self.failed_at = clock.now()

    def shift(self, jump: timedelta) -> None:
        """Keep the time since each event, although the clock has jumped."""
        for name, value in vars(self).items():
            if isinstance(value, datetime):
                setattr(self, name, value + jump)

    def end_by(self, now: datetime) -> None:
        """No event lies ahead. A stored one seems to, if the clock went back with the controller down."""
        for name, value in vars(self).items():
            if isinstance(value, datetime):
                setattr(self, name, min(value, now))

    def rest_end(self, clock: Clock) -> datetime | None:
        """If a start has failed lately, when the set may be tried again."""
        end = self.failed_at and self.failed_at + timedelta(seconds=REST_AFTER_FAILURE_S)
        return end if end and clock.now() < end else None

    def has_failed(self, clock: Clock) -> bool:
        """Whether a start has failed lately."""
        return self.rest_end(clock) is not None

    def added_to(self, state: UnitState, clock: Clock) -> UnitState:
        """The state with this past."""
        return replace(
            state,
            settled_s=clock.seconds_since(self.switched_at) if self.switched_at else math.inf,
            warming_s=clock.seconds_since(self.warming_since) if self.warming_since else 0.0,
            failed=self.has_failed(clock),
            soc_pct=self.soc_pct,
        )
