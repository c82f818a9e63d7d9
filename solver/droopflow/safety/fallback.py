"""What the units revert to when a plan expires."""

import numpy as np

from droopflow.model.case import Case
from droopflow.model.grid import to_grid
from droopflow.model.settings import Settings, settings_of
from droopflow.physics.batch import solve_batch
from droopflow.physics.stability.model import linearise
from droopflow.physics.to_settings import anchored, settings_at
from droopflow.physics.topology import topology_of
from droopflow.safety.gains import GAIN_MARGIN, gain_bounds


def fallback_settings(planned: Case) -> Settings:
    """The plan's operating point, on equal gains.

    A plan gives cheap units soft gains, which suits an error band but not an unknown load; equal gains
    share any change by rating. Each line only pivots about the operating point, so every mixture of plan
    and fallback has that same point. Where no equal gains are stable, the fallback is the plan itself.
    """
    grid, own_settings = to_grid(planned), settings_of(planned)
    topology, own, (floor, top) = topology_of(grid), grid.points, gain_bounds(planned)
    flows = solve_batch(grid, topology, own, limited=False, detail="phasors")
    if not flows.converged[0]:
        return own_settings
    model, (f_min_hz, f_max_hz), limits = (
        linearise(grid, topology, flows),
        planned.frequency_range_hz,
        planned.limits,
    )
    # At these gains a swing of one rating spans half the frequency band, or half the voltage band.
    spanning = np.array([(f_max_hz - f_min_hz) / planned.frequency_hz, limits.v_max_pu - limits.v_min_pu]) / 2
    for share in (1.0, 0.5, 0.25, 0.0):
        gains = np.clip(share * spanning, floor, top)[:, None] + 0 * own.p_gain
        softest_mixture = np.maximum(gains, [own.p_gain[0], own.q_gain[0]])
        if all(
            model.is_stable(*factor * each)
            for each in (gains, softest_mixture)
            for factor in (1, GAIN_MARGIN)
        ):
            pivoted = anchored(topology, flows)._replace(p_gain=gains[:1], q_gain=gains[1:])
            return own_settings | settings_at(grid, pivoted).only(own_settings.droop)
    return own_settings
