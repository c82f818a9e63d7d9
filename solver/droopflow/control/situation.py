"""What the control step is told."""

from collections.abc import Mapping
from dataclasses import dataclass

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


@dataclass(frozen=True, kw_only=True)
class Situation:
    """`units` has those in service, by id; the forecast names the others as unavailable.

    With `readings`, they replace the forecast's load and output. With `target`, nothing is searched.
    """

    case: Case
    forecast: Forecast
    units: Mapping[str, UnitState]
    readings: Mapping[str, Measurement] | None = None
    target: Settings | None = None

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


def units_on(*possible: Settings) -> dict[str, UnitState]:
    """Movable units that are on the first of these settings, or else on another."""
    each = [by_unit(settings) for settings in possible]
    return {unit_id: UnitState(tuple(dict.fromkeys(one[unit_id] for one in each))) for unit_id in each[0]}
