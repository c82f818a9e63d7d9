"""What the control step is told."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from droopflow.control.outlook import Outlook
from droopflow.model.abilities import Abilities, Devices
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast
from droopflow.model.measurement import Measurement
from droopflow.model.settings import Settings, UnitSetting, as_settings, by_unit
from droopflow.safety.held import Held


@dataclass(frozen=True)
class UnitState:
    """The settings that a unit may be on, likeliest first. One that is not `movable` is planned around."""

    possible: tuple[UnitSetting, ...]
    movable: bool = True
    takes_standby: bool = False  # a generator that can be told to stop, warm up and join
    settled_s: float = math.inf  # since it last joined or left the bus
    warming_s: float = 0.0  # since it was told to start
    ready: bool = False  # it has warmed up, and can join
    failed: bool = False  # a start has failed lately
    forced: Literal["on", "off"] | None = None
    soc_pct: float | None = None  # the case's own if None
    abilities: Abilities | None = None  # None if it takes any setting exactly, and all of it at once


@dataclass(frozen=True)
class Caution:
    """Room beyond the case's own: in the error band, in points, and from each voltage limit."""

    load_pct: float = 0.0
    renewable_pct: float = 0.0
    voltage_pu: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Situation:
    """`units` has those that are available, by id; the forecast names the others as unavailable.

    With `readings`, they replace the forecast's load and output; if they disagree and the caller
    `may_read_again`, it is asked to. With `target`, nothing is searched.
    `ahead` has the later forecasts, each with the seconds until it starts, and `outlook` what is left of the
    last decision's. If only time has passed since that, it is `on_schedule`. A forecast that is `coming`
    starts before another plan could be rolled out, so the settings should hold it too.
    """

    case: Case
    forecast: Forecast
    units: Mapping[str, UnitState]
    readings: Mapping[str, Measurement] | None = None
    may_read_again: bool = False
    target: Settings | None = None
    tripped: Mapping[str, UnitState] = field(default_factory=dict)
    ahead: tuple[tuple[float, Forecast], ...] = ()
    coming: Forecast | None = None
    outlook: Outlook = ()
    on_schedule: bool = False
    caution: Caution | None = None  # kept to if some plan can

    @property
    def start(self) -> Settings:
        """The likeliest setting of each unit."""
        return as_settings({unit_id: unit.possible[0] for unit_id, unit in self.units.items()})

    @property
    def held(self) -> Held:
        """Every setting that each unit which cannot be moved may be on."""
        return {
            unit_id: [as_settings({unit_id: setting}) for setting in unit.possible]
            for unit_id, unit in self.units.items()
            if not unit.movable
        }

    @property
    def devices(self) -> Devices:
        """Of the units that may be moved."""
        units = (*self.units.items(), *self.tripped.items())
        return {unit_id: unit.abilities for unit_id, unit in units if unit.abilities and unit.movable}


def units_on(*possible: Settings) -> dict[str, UnitState]:
    """Movable units that are on the first of these settings, or else on another."""
    each = [by_unit(settings) for settings in possible]
    return {unit_id: UnitState(tuple(dict.fromkeys(one[unit_id] for one in each))) for unit_id in each[0]}
