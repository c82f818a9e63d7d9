"""The corners of the forecast's error band."""

from typing import NamedTuple

import numpy as np

from droopflow.model.case import Case
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.model.grid import Floats, Grid, Points


class Corner(NamedTuple):
    """Factors on the forecast load and renewable output."""

    name: str
    load: float
    renewables: float


def corners_of(grid: Grid) -> tuple[Corner, ...]:
    """The distinct corners, the forecast itself left out.

    The short and long corners bound the frequency. The other two are checked as well, since a voltage
    or a unit's reactive power may peak where load and renewables err the same way.
    """
    band = grid.case.error_band
    load = band.load_pct / 100
    renewables = band.renewable_pct / 100 if grid.points.renewable_p.any() else 0.0
    corners = [Corner("short", 1 + load, 1 - renewables), Corner("long", 1 - load, 1 + renewables)]
    if load and renewables:
        corners += [Corner("high", 1 + load, 1 + renewables), Corner("low", 1 - load, 1 - renewables)]
    return tuple(corners) if load or renewables else ()


def at_corners(grid: Grid, points: Points, count: int, corners: tuple[Corner, ...]) -> Points:
    """Each of `count` points at each corner: row c·count + k is point k at corner c."""

    def by_corner(values: Floats, factors: Floats) -> Floats:
        rows = np.broadcast_to(values, (count, values.shape[1])) * factors
        return rows.reshape(len(corners) * count, values.shape[1])

    load = np.array([corner.load for corner in corners])[:, None, None]
    output = np.array([corner.renewables for corner in corners])[:, None, None]
    # No source exceeds its rating.
    rated = np.array([source.rated_kw for source in grid.case.renewables]) / grid.base_kva
    output = np.minimum(output, rated / np.maximum(points.renewable_p, 1e-30))
    return points.tiled(len(corners))._replace(
        load_scale=by_corner(points.load_scale, load),
        renewable_p=by_corner(points.renewable_p, output),
        renewable_q=by_corner(points.renewable_q, output),
    )


def case_at(case: Case, corner: Corner) -> Case:
    """The case at one corner."""
    outputs = {source.id: min(corner.renewables * source.p_kw, source.rated_kw) for source in case.renewables}
    return apply_forecast(case, Forecast(load_scale=corner.load * case.load_scale, renewable_kw=outputs))
