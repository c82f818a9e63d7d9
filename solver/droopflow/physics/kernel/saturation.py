"""Which units sit at a limit: block principal pivoting on one droop axis.

After each linear solve, a free unit beyond a limit is clamped, and a clamped unit whose law points
back inside is released. No unit jumps from one limit to the other, and only the side with the larger
total breach is clamped, which keeps stiff gains from cycling.

With every unit clamped nothing sets the frequency (or the voltage), and Newton finds false roots. So
the last free units stay free and run past their limits. If that state converges, its excess is the
shortage or surplus. Only where load yields to the signal may all units be clamped.
"""

from droopflow.compiler import inlined, step
from droopflow.model.grid import Floats
from droopflow.physics.kernel.lanes import Lanes, Mask, anywhere, larger, smaller, splat, where
from droopflow.physics.kernel.memory import get, put
from droopflow.physics.kernel.tables import DEMAND, HIGH, LOW, MODE, RATING, SENSITIVITY

# A breach below this, in per unit, is round-off; acting on it would flip a unit back and forth.
SLACK = 1e-9
UNBOUNDED = 1e30


@inlined
def clamp(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return smaller(high, larger(low, value))


@inlined
def _standing(units: Floats, unit: int, axis: int) -> tuple[Lanes, Lanes, Mask, Mask]:
    """A unit's mode, how far its law lies outside its limits, if it wants release, and if it can move."""
    mode, demand = get(units, unit, axis + MODE), get(units, unit, axis + DEMAND)
    low, high = get(units, unit, axis + LOW), get(units, unit, axis + HIGH)
    has_room = high - low > SLACK
    wants_release = ((mode > 0.0) & (demand < high - SLACK)) | ((mode < 0.0) & (demand > low + SLACK))
    return mode, demand - clamp(demand, low, high), wants_release & has_room, has_room


@step
def _hand_over(units: Floats, axis: int, side: Lanes, stuck: Mask) -> Mask:
    """Release the unit at the opposite limit that is nearest to leaving it. Gives where there was one."""
    nearest, chosen = splat(UNBOUNDED), splat(-1.0)
    for unit in range(units.shape[0]):
        mode, breach, _, has_room = _standing(units, unit, axis)
        distance = abs(breach) / get(units, unit, axis + SENSITIVITY)
        better = stuck & has_room & (mode * side < 0.0) & (distance < nearest)
        nearest, chosen = where(better, distance, nearest), where(better, unit, chosen)
    for unit in range(units.shape[0]):
        put(units, unit, axis + MODE, where(chosen == unit, 0.0, get(units, unit, axis + MODE)))
    return chosen >= 0.0


@step
def pivot(
    units: Floats, axis: int, active: Mask, may_clamp_all: Mask, one_at_a_time: Mask
) -> tuple[Mask, Lanes, Lanes]:
    """Update the modes from each DEMAND.

    Gives where a mode changed, the breach that was clamped away, and the signed excess that no unit
    can take.
    """
    above = below = splat(0.0)
    releases = splat(False)
    for unit in range(units.shape[0]):
        mode, breach, wants_release, _ = _standing(units, unit, axis)
        above += where((mode == 0.0) & (breach > SLACK), breach, 0.0)
        below -= where((mode == 0.0) & (breach < -SLACK), breach, 0.0)
        releases = releases | wants_release
    changed = splat(False)
    if not anywhere(active & (releases | (above + below > 0.0))):
        return changed, splat(0.0), splat(0.0)

    side = where(above > below, 1.0, -1.0)
    one_stays_free = releases
    for unit in range(units.shape[0]):
        mode, breach, _, _ = _standing(units, unit, axis)
        in_service = get(units, unit, RATING) > 0.0
        one_stays_free = one_stays_free | ((mode == 0.0) & (side * breach <= SLACK) & in_service)
    stuck = active & ~one_stays_free & ~may_clamp_all & (above + below > 0.0)
    if anywhere(stuck):
        stuck = stuck & ~_hand_over(units, axis, side, stuck)

    for unit in range(units.shape[0]):
        mode, breach, wants_release, _ = _standing(units, unit, axis)
        may_change = active & ~stuck & ~(one_at_a_time & changed)
        to_clamp = may_change & (mode == 0.0) & (side * breach > SLACK) & ~(one_at_a_time & releases)
        to_release = may_change & wants_release
        put(units, unit, axis + MODE, where(to_clamp, side, where(to_release, 0.0, mode)))
        changed = changed | to_clamp | to_release
    return changed, where(changed, larger(above, below), 0.0), where(stuck, above - below, 0.0)
