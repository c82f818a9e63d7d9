"""What the meters show by themselves: a dead grid, or a limit that is broken. Each report is judged."""

from collections.abc import Iterable
from statistics import median_high

from droopflow.model.case import Case
from mgcc.controller.loop.unit import Unit
from mgcc.v1 import controller_pb2 as api

# So many reports in a row make an alarm. Fewer may be a moment between two forecasts, or two steps.
REPORTS = 3
# A plan may sit on a limit, so a meter must be past it by more than its own error.
_VOLTAGE_TOLERANCE_PU, _FREQUENCY_TOLERANCE = 0.002, 2e-4


def count_report(case: Case, unit: Unit, *, is_read_back: bool) -> None:
    """Take in the unit's latest report. Read-backs come too fast to show that anything lasts."""
    reading, (f_min_hz, f_max_hz), limits = unit.measurement, case.frequency_range_hz, case.limits
    tolerance_hz, seen = _FREQUENCY_TOLERANCE * case.frequency_hz, set[str]()
    if reading is None or reading.is_dead:
        seen = set() if unit.meter_fault else {"dead"}
    else:
        unit.holding.record.has_measured = True
        checks = {
            "frequency is too low": reading.frequency_hz < f_min_hz - tolerance_hz,
            "frequency is too high": reading.frequency_hz > f_max_hz + tolerance_hz,
            "voltage is too low": reading.v_pu < limits.v_min_pu - _VOLTAGE_TOLERANCE_PU,
            "voltage is too high": reading.v_pu > limits.v_max_pu + _VOLTAGE_TOLERANCE_PU,
        }
        seen = {sign for sign, shows in checks.items() if shows}
    counts = {sign: unit.signs.get(sign, 0) + (not is_read_back) for sign in seen}
    unit.signs = counts if unit.holding.record.on_bus else {}


def _witnesses(units: Iterable[Unit]) -> list[Unit]:
    return [unit for unit in units if unit.link and unit.holding.record.on_bus and not unit.meter_fault]


def dead_grid_alert(units: Iterable[Unit]) -> str:
    """The message, or nothing. One unit that sees a grid is enough."""
    units = list(units)
    heard = [unit for unit in units if unit.link]
    generators = [unit for unit in heard if unit.kind == api.UNIT_KIND_GENERATOR]
    if witnesses := _witnesses(heard):
        is_dead = bool(generators) and all("dead" in unit.signs for unit in witnesses)
        # Some devices have no meters at all.
        metered = (unit for unit in witnesses if unit.measurement or unit.holding.record.has_measured)
        is_dead &= any(unit.signs.get("dead", 0) >= REPORTS for unit in metered)
        return "no unit that is on the bus measures a grid" * is_dead
    # A set whose agent is away may well run, unless it was last seen off the bus.
    every_set = (unit for unit in units if unit.kind == api.UNIT_KIND_GENERATOR)
    return "no generator is on the bus" * (
        bool(generators) and all(unit.holding.record.on_bus is False for unit in every_set)
    )


def breach_alert(units: Iterable[Unit]) -> str:
    """The message, or nothing. It has no figures: each change of it is logged and stored."""
    witnesses, breaches = [unit for unit in _witnesses(units) if unit.measurement], []
    for sign in ("frequency is too low", "frequency is too high"):
        # All units see the same frequency, so half of them must agree.
        if witnesses and median_high(unit.signs.get(sign, 0) for unit in witnesses) >= REPORTS:
            breaches.append(f"the {sign}")
    for sign in ("voltage is too low", "voltage is too high"):
        if places := [unit.id for unit in witnesses if unit.signs.get(sign, 0) >= REPORTS]:
            breaches.append(f"the {sign} at {', '.join(places)}")
    return "; ".join(breaches)
