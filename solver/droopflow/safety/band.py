"""The corners of the forecast's error band."""

from itertools import product
from typing import NamedTuple

import numpy as np

from droopflow.model.case import Case
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.model.grid import Floats, Points

# Up to this many renewables, every combination of their errors is a corner.
MOST_COMBINED = 3
# Beyond that, this many of the largest each err against all the others.
MOST_SINGLED_OUT = 6


class Corner(NamedTuple):
    """Factors on the forecast load, and on the output of each renewable."""

    name: str
    load: float
    renewables: tuple[float, ...]


def forecast_corner(case: Case) -> Corner:
    """The middle of the band."""
    return Corner("the forecast", 1.0, (1.0,) * len(case.renewables))


def corners_of(case: Case) -> tuple[Corner, ...]:
    """The distinct corners, the short and the long one first.

    Those two bound the frequency. A voltage or a unit's reactive power may peak at any other, as when one
    wind farm gives more than forecast and another less.
    """
    band, sources = case.error_band, case.renewables
    running = [k for k, source in enumerate(sources) if source.output_kw and band.renewable_pct]
    if len(running) <= MOST_COMBINED:
        patterns = [dict(zip(running, signs, strict=True)) for signs in product((-1, 1), repeat=len(running))]
    else:
        odd_ones = [None, *sorted(running, key=lambda k: -sources[k].output_kw)[:MOST_SINGLED_OUT]]
        patterns = [{k: -sign if k == odd else sign for k in running} for odd in odd_ones for sign in (-1, 1)]

    def corner(name: str, load_sign: int, signs: dict[int, int]) -> Corner:
        factors = [1 + signs.get(k, 0) * band.renewable_pct / 100 for k in range(len(sources))]
        # The wind and the sun err, and a source then gives as much of that as its rating and its cap allow.
        factors = [
            min(factor * s.p_kw, s.ceiling_kw) / s.output_kw if s.output_kw else 1.0
            for factor, s in zip(factors, sources, strict=True)
        ]
        load = 1 + load_sign * band.load_pct / 100
        parts = [f"load {load - 1:+.0%}", *(f"{sources[k].id} {factors[k] - 1:+.0%}" for k in running)]
        return Corner(name or f"the corner with {', '.join(parts)}", load, tuple(factors))

    corners = [
        corner("the short corner", 1, dict.fromkeys(running, -1)),
        corner("the long corner", -1, dict.fromkeys(running, 1)),
        *(corner("", load_sign, signs) for load_sign in (1, -1) for signs in patterns),
    ]
    distinct: dict[object, Corner] = {}
    for each in corners:
        distinct.setdefault(each[1:], each)
    return tuple(distinct.values()) if band.load_pct or running else ()


def long_corner(case: Case) -> Corner:
    """The least load and the most renewable output; without a band, the forecast."""
    corners = corners_of(case) or (forecast_corner(case),)
    return max(corners, key=lambda corner: (-corner.load, sum(corner.renewables)))


def at_corners(points: Points, count: int, corners: tuple[Corner, ...]) -> Points:
    """Each of `count` points at each corner: row c·count + k is point k at corner c."""

    def by_corner(values: Floats, factors: Floats) -> Floats:
        rows = np.multiply(values, factors[:, None, :], out=np.empty((len(corners), count, values.shape[1])))
        return rows.reshape(len(corners) * count, values.shape[1])

    output = np.array([corner.renewables for corner in corners])
    return points.tiled(len(corners))._replace(
        load_scale=by_corner(points.load_scale, np.array([[corner.load] for corner in corners])),
        renewable_p=by_corner(points.renewable_p, output),
        renewable_q=by_corner(points.renewable_q, output),
    )


def case_at(case: Case, corner: Corner) -> Case:
    """The case at one corner."""
    outputs = {
        source.id: min(factor * source.output_kw, source.rated_kw)
        for source, factor in zip(case.renewables, corner.renewables, strict=True)
    }
    return apply_forecast(case, Forecast(load_scale=corner.load * case.load_scale, renewable_kw=outputs))
