"""Sites from which a partition's search starts.

Little is lost, and little crosses a cut, where each source feeds the load around it. So the feeder, walked
depth-first, is dealt out to the sources by their size, and each stands in the middle of its stretch.
"""

import numpy as np

from droopflow.model.grid import Floats
from droopflow.studies.common.placement import Placement

_DEALS = 192


def sites_by_load(placement: Placement) -> Floats:
    """Candidates of a placement that has every bus to choose from, each dealt in another order."""
    slots, own = placement.slots, placement.grid.points
    walk, random = slots[0].buses, np.random.default_rng(0)
    sizes = np.array([slot.size for slot in slots]) + 1e-9
    is_capacitor = np.array([slot.table == "capacitors" for slot in slots])
    sites = np.zeros((_DEALS, len(slots)))
    for group, load in ((~is_capacitor, own.load_p), (is_capacitor, own.load_q)):
        reached = np.cumsum(np.abs(load[0, walk]) + 1e-9)
        for row in sites if group.any() else ():
            order = random.permutation(np.flatnonzero(group))
            middles = (np.cumsum(sizes[order]) - sizes[order] / 2) / sizes[order].sum()
            places = np.searchsorted(reached, middles * reached[-1])
            # A large load draws several sources; they stand side by side.
            steps = np.arange(len(order))
            row[order] = np.minimum(np.maximum.accumulate(places - steps), len(walk) - len(order)) + steps
    return np.unique(sites.clip(placement.lower, placement.upper), axis=0)
