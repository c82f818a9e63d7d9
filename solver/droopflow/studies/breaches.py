"""How far flows lie outside their limits, as smooth constraints for an optimiser."""

import numpy as np

from droopflow.model.grid import INVERSE_LIMIT, Floats, Grid
from droopflow.physics.batch import Flows
from droopflow.physics.kernel import tables

# The breach of every limit by a flow without equilibrium: worse than any that has one.
NO_EQUILIBRIUM = 1e3


def breaches(grid: Grid, flows: Flows) -> Floats:
    """A row for each limit and a column for each flow, positive where the limit is broken.

    The flows are solved without unit limits, so that a unit that is driven past one shows here.
    Voltage and frequency count in half-widths of their band, and powers in the unit's rating.
    """
    case, points = grid.case, flows.points
    f_min, f_max = (hz / case.frequency_hz for hz in case.frequency_range_hz)
    magnitude = flows.magnitude.T if flows.live.all() else flows.magnitude.T[flows.live]
    p, q = flows.unit_p.T, flows.unit_q.T
    per_rating = 1 / np.maximum(points.rating.T, 1e-30)
    rows = [
        _outside_band(flows.frequency.T, f_min, f_max),
        _outside_band(magnitude, case.limits.v_min_pu, case.limits.v_max_pu),
        _outside_range(p, points.p_min.T, points.p_max.T, per_rating),
        _outside_range(q, points.q_min.T, points.q_max.T, per_rating),
        0.5 * ((p * p + q * q) * per_rating**2 - 1),
    ]
    if grid.network.branches[:, INVERSE_LIMIT].any():
        rows.append(flows.summary[:, tables.MOST_LOADING] - 1)
    result = np.concatenate(rows)
    result[:, ~flows.converged] = NO_EQUILIBRIUM
    return result


def _outside_band(value: Floats, low: float, high: float) -> Floats:
    # The kink lies mid-band, where no optimiser looks at this constraint.
    return np.abs(value - (high + low) / 2) * (2 / (high - low)) - 1


def _outside_range(power: Floats, low: Floats, high: Floats, per_rating: Floats) -> Floats:
    # A unit without any range is held by its limit on purpose.
    return np.where(high > low, np.maximum(power - high, low - power) * per_rating, -1.0)
