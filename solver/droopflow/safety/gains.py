"""Which droop gains keep a microgrid stable and well damped.

Soft gains raise the loop gain and end in instability; stiff ones turn sensor offsets into circulating
power. So a study first lowers the ceiling on the gains until the grid is stable with room to spare,
and then searches between the case's floor and that ceiling.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from droopflow.model.case import Case
from droopflow.model.grid import Floats, to_grid
from droopflow.physics.batch import solve_batch
from droopflow.physics.stability.model import LinearModel, linearise
from droopflow.physics.topology import topology_of

# The model omits the inverters' inner loops. On a three-inverter bench it holds to 3.6 times the P gain,
# where a full-order model holds to 1.9.
GAIN_MARGIN = 2.0
# The plan's operating point and mix of gains will differ from those tried here.
_RESERVE = 1.1
WANTED_DAMPING = 0.1


class Gains(NamedTuple):
    """A P gain and a Q gain, as fractions on a unit's own rating."""

    p: float
    q: float

    def toward(self, other: "Gains", p_share: float, q_share: float) -> "Gains":
        """Part of the way to other gains, on a logarithmic scale."""
        return Gains(self.p * (other.p / self.p) ** p_share, self.q * (other.q / self.q) ** q_share)


def gain_bounds(case: Case) -> tuple[Gains, Gains]:
    """The stiffest and the softest gains that the case allows."""
    limits = case.limits
    return (
        Gains(limits.p_droop_min_pct / 100, limits.q_droop_min_pct / 100),
        Gains(limits.p_droop_max_pct / 100, limits.q_droop_max_pct / 100),
    )


def least_damping(model: LinearModel, p_gain: Floats, q_gain: Floats) -> float:
    """The least damping ratio of any mode; negative if one grows."""
    modes = model.modes(p_gain, q_gain)
    return float((-modes.real / np.maximum(np.abs(modes), 1e-30)).min())


def gain_ceiling(case: Case) -> Gains:
    """The softest common gains that are stable with the margin, and damped, near the case's own point."""
    (floor, top), grid = gain_bounds(case), to_grid(case)
    topology, ones = topology_of(grid), np.ones(len(case.generators))
    flows = solve_batch(grid, topology, grid.points, limited=False, detail="phasors")
    if not flows.converged[0]:
        return top
    model = linearise(grid, topology, flows)
    # The network's own modes may be less damped than wanted, whatever the gains.
    wanted = min(WANTED_DAMPING, 0.5 * least_damping(model, floor.p * ones, floor.q * ones))

    def holds(p_share: float, q_share: float) -> bool:
        p_gain, q_gain = (gain * ones for gain in floor.toward(top, p_share, q_share))
        factor = GAIN_MARGIN * _RESERVE
        return (
            model.is_stable(factor * p_gain, factor * q_gain)
            and least_damping(model, p_gain, q_gain) >= wanted
        )

    both = _largest(lambda share: holds(share, share), 0.0, rounds=4)
    p_share = _largest(lambda share: holds(share, both), both, rounds=3)
    return floor.toward(top, p_share, _largest(lambda share: holds(p_share, share), both, rounds=2))


def _largest(holds: Callable[[float], bool], low: float, *, rounds: int) -> float:
    """Bisect from `low` up to 1. The coarse grid keeps the answer steady from one interval to the next."""
    if low == 1 or holds(1.0):
        return 1.0
    high = 1.0
    for _ in range(rounds):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
