"""The sweep's update stage on one droop axis: share a demand among units that have limits."""

from typing import NamedTuple

import numpy as np

from droopflow.model.grid import Floats

_LEAST_SLOPE = 1e-8
_ROUND_OFF = 1e-13


class Sharing(NamedTuple):
    """New powers, the shift of the virtual bus's signal, and −1 or 1 for a unit at a limit."""

    power: Floats
    shift: float
    mode: Floats


def share(
    power: Floats,
    limits: tuple[Floats, Floats],
    error: Floats,
    stiffness: Floats,
    lack: float,
    load_slope: float,
) -> Sharing:
    """Move the powers by Δ to meet the demand and the droop laws.

    For each free unit, error − stiffness·Δ = shift; and ΣΔ = lack + load_slope·shift.
    `error` is how far each unit's signal lies below the one at which its law gives `power`. With a diagonal
    `stiffness` of droop gains, this is the paper's equations 13 to 19. Limits make it a convex quadratic
    programme, which an active set solves.
    """
    low, high = limits[0] - power, limits[1] - power
    stiffness = stiffness + _LEAST_SLOPE * np.eye(len(power))
    move, shift = np.clip(0.0, low, high), 0.0
    mode = np.where(high <= 0, 1.0, np.where(low >= 0, -1.0, 0.0))
    for _ in range(10 * len(power) + 10):
        free = np.flatnonzero(mode == 0)
        matrix = np.ones((len(free) + 1, len(free) + 1))
        matrix[:-1, :-1], matrix[-1, -1] = stiffness[np.ix_(free, free)], -load_slope
        solution = np.linalg.solve(matrix, np.append((error - stiffness @ move)[free], lack - move.sum()))
        step, shift = solution[:-1], float(solution[-1])
        room = np.where(step > 0, high[free], low[free]) - move[free]
        reach = np.divide(room, step, out=np.full(len(free), np.inf), where=step != 0)
        if (reach < 1).any():
            first = reach.argmin()
            move[free] += reach[first] * step
            mode[free[first]] = np.sign(step[first])
            continue
        move[free] += step
        pull = error - stiffness @ move - shift
        # Without room a unit is at both limits. It takes the one that its law presses on.
        mode = np.where(high - low <= _ROUND_OFF, np.where(pull > 0, 1.0, -1.0), mode)
        inward = -mode * pull
        if inward.max() <= _ROUND_OFF:
            break
        mode[inward.argmax()] = 0.0
    return Sharing(np.clip(power + move, *limits), shift, mode)
