"""The range of one unit's P droop that is stable."""

import math
from collections.abc import Callable
from dataclasses import dataclass

LEAST_DROOP_PCT, MOST_DROOP_PCT = 0.01, 100.0
# Each window takes some fifty eigenvalue problems, whose cost grows with the cube of the units.
MOST_WINDOWS = 16
_SCAN_POINTS, _PRECISION = 24, 1e-3


@dataclass(frozen=True)
class Window:
    """Droops from 0.01 % to 100 % are tried, so those two ends mean that no edge was met."""

    p_droop_min_pct: float
    p_droop_max_pct: float


def find_window(is_stable: Callable[[float], bool], present_pct: float) -> Window | None:
    """The stable range round the present droop, or else the nearest one."""
    present = min(max(float(present_pct), LEAST_DROOP_PCT), MOST_DROOP_PCT)
    span = MOST_DROOP_PCT / LEAST_DROOP_PCT
    tried = sorted(
        {present, *(LEAST_DROOP_PCT * span ** (k / _SCAN_POINTS) for k in range(_SCAN_POINTS + 1))}
    )
    nearest_first = sorted(tried, key=lambda pct: abs(math.log(pct / present)))
    inside = next((index for index in map(tried.index, nearest_first) if is_stable(tried[index])), None)
    if inside is None:
        return None
    return Window(_edge(is_stable, tried[inside::-1]), _edge(is_stable, tried[inside:]))


def _edge(is_stable: Callable[[float], bool], outward: list[float]) -> float:
    """The last stable droop on the way out from a stable one."""
    stable = outward[0]
    for beyond in outward[1:]:
        if not is_stable(beyond):
            while abs(math.log(beyond / stable)) > _PRECISION:
                middle = math.sqrt(stable * beyond)
                stable, beyond = (middle, beyond) if is_stable(middle) else (stable, middle)
            break
        stable = beyond
    return stable
