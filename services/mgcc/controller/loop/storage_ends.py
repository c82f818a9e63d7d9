"""When batteries would run empty or full if the settings stayed as they are."""

from collections.abc import Iterator, Mapping

from droopflow.control.decision import Decision
from droopflow.model.case import Case
from mgcc.controller.loop.unit import Unit
from mgcc.v1 import controller_pb2 as api

# An end that is further off is not told. The alert comes this long before one.
_FURTHEST_S, WARNING_S = 7 * 86_400.0, 3600.0
# A battery within this share of its rating counts as resting.
_RESTING = 1e-3


def planned_ends(decision: Decision) -> Iterator[api.StorageEnd]:
    """The fallbacks keep the plan's operating point, so these hold for them too."""
    p_kw = {unit.id: unit.p_kw for unit in decision.flow.generators}
    for unit in decision.case.generators:
        if unit.storage and abs(kw := p_kw[unit.id]) > _RESTING * unit.s_max_kva:
            after_s = 3600 * unit.storage.hours_left(kw)
            if after_s < _FURTHEST_S:
                yield api.StorageEnd(unit_id=unit.id, limit=_limit(kw), after_s=after_s)


def ending_alert(case: Case, units: Mapping[str, Unit], *, is_steered: bool) -> str:
    """For the batteries that no plan will turn round in time. It has no figures: each change is stored."""
    endings = []
    for battery in case.generators:
        unit, store = units[battery.id], battery.storage
        soc_pct, reading = unit.holding.record.soc_pct, unit.measurement
        if store is None or soc_pct is None or reading is None or (is_steered and unit.movable):
            continue
        left_s = 3600 * store.model_copy(update={"soc_pct": soc_pct}).hours_left(reading.p_kw)
        if abs(reading.p_kw) > _RESTING * battery.s_max_kva and left_s < WARNING_S:
            endings.append(f"{unit.id} will be {_limit(reading.p_kw)}")
    return f"{' and '.join(endings)} within an hour, and no plan can change that now" if endings else ""


def _limit(p_kw: float) -> str:
    return "empty" if p_kw > 0 else "full"
