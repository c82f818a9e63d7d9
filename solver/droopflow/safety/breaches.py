"""How far flows lie outside their limits, as smooth constraints for an optimiser."""

from typing import NamedTuple

import numpy as np

from droopflow.model.grid import INVERSE_LIMIT, Floats, Grid, Points
from droopflow.physics.batch import Flows
from droopflow.physics.kernel import tables
from droopflow.physics.topology import Topology

# The breach of every limit by a flow without equilibrium: worse than any that has one.
NO_EQUILIBRIUM = 1e3
# A smaller breach is none.
ROUND_OFF = 1e-7
# A gain so soft that the unit stays at its setpoint.
_RIGID_GAIN = 1e9


class Limit(NamedTuple):
    """What a row of `breaches` stands for. A breach of 1 is `scale` in the unit of its margin."""

    margin: str
    quantity: str
    element: str
    scale: float
    of_unit: bool = False

    def __str__(self) -> str:
        return f"{self.quantity} of {self.element}"


def pinned(points: Points) -> Points:
    """The points with each unit that has no range held in place, as its limits would hold it."""
    for low, high, offset, gain in (("p_min", "p_max", "p0", "p_gain"), ("q_min", "q_max", "q0", "q_gain")):
        stuck = getattr(points, low) >= getattr(points, high)
        if stuck.any():
            held_at = np.where(stuck, getattr(points, low), getattr(points, offset))
            points = points._replace(
                **{offset: held_at, gain: np.where(stuck, _RIGID_GAIN, getattr(points, gain))}
            )
    return points


def limit_names(grid: Grid, topology: Topology) -> list[Limit]:
    """The meaning of each row of `breaches`."""
    case, (f_min_hz, f_max_hz) = grid.case, grid.case.frequency_range_hz
    islands = [f"the island of bus {case.buses[island.first_bus].id}" for island in topology.islands]
    live = [
        bus for bus, island in zip(case.buses, topology.island_of_bus.tolist(), strict=True) if island >= 0
    ]
    half_band_pu = (case.limits.v_max_pu - case.limits.v_min_pu) / 2
    limits = [Limit("frequency_hz", "frequency", island, (f_max_hz - f_min_hz) / 2) for island in islands]
    limits += [Limit("voltage_pu", "voltage", f"bus {bus.id}", half_band_pu) for bus in live]
    for kind in ("active", "reactive", "apparent"):
        limits += [
            Limit(f"{kind}_power_pct", f"{kind} power", unit.id, 100.0, True) for unit in case.generators
        ]
    if grid.network.branches[:, INVERSE_LIMIT].any():
        limits += [Limit("current_pct", "highest current", island, 100.0) for island in islands]
    return limits


def breaches(grid: Grid, flows: Flows) -> Floats:
    """A row for each limit and a column for each flow, positive where the limit is broken.

    The flows are solved without unit limits, so that a unit that is driven past one shows here.
    Voltage and frequency count in half-widths of their band, and powers in the unit's rating.
    """
    case, points = grid.case, flows.points
    f_min, f_max = (hz / case.frequency_hz for hz in case.frequency_range_hz)
    magnitude = flows.magnitude.T if flows.live.all() else flows.magnitude.T[flows.live]
    p, q = flows.unit_p.T, flows.unit_q.T
    per_rating = 1 / np.where(points.rating.T > 0, points.rating.T, np.inf)
    rows = [
        _outside_band(flows.frequency.T, f_min, f_max),
        _outside_band(magnitude, case.limits.v_min_pu, case.limits.v_max_pu),
        _outside_range(p, points.p_min.T, points.p_max.T, per_rating),
        _outside_range(q, points.q_min.T, points.q_max.T, per_rating),
        np.sqrt(p * p + q * q) * per_rating - 1,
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
