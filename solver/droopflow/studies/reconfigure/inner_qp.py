"""Many small quadratic programmes in one call, by an active set on the dual.

minimise    g·d + ½ d·B·d
such that   low ≤ A·d ≤ high

The limits are very stiff springs, so dependent or contradictory ones still give a step.
A library solver would cost more in calls than this does in all: a configuration has a thousand of these.
"""

import numpy as np

from droopflow.compiler import entry, step
from droopflow.model.grid import Floats, Ints

_COMPLIANCE = 1e-7
_TOLERANCE = 1e-7


def solve_programmes(
    inverse_hessian: Floats, gradient: Floats, slopes: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """The steps, and the multipliers: positive at `high`, negative at `low`.

    A row of each array is one programme, but `slopes` is (variables, programmes, limits).
    """
    free = -(inverse_hessian * gradient[:, None, :]).sum(axis=2)
    steps, multipliers = free.copy(), np.zeros(low.shape)
    variables = gradient.shape[1]
    most = 2 * variables + 2
    _solve_all(
        np.ascontiguousarray(inverse_hessian),
        np.ascontiguousarray(slopes),
        np.ascontiguousarray(low),
        np.ascontiguousarray(high),
        np.ascontiguousarray(free),
        steps,
        multipliers,
        np.zeros(most, dtype=np.int64),
        np.zeros((most, variables)),
        np.zeros((most, most)),
        np.zeros((5, max(most, low.shape[1]))),
    )
    return steps, multipliers


@step
def _solve_factored(factor: Floats, excess: Floats, wanted: Floats, size: int) -> None:
    for i in range(size):
        total = excess[i]
        for k in range(i):
            total -= factor[i, k] * wanted[k]
        wanted[i] = total / factor[i, i]
    for i in range(size - 1, -1, -1):
        total = wanted[i]
        for k in range(i + 1, size):
            total -= factor[k, i] * wanted[k]
        wanted[i] = total / factor[i, i]


@entry
def _solve_all(
    inverse_hessian: Floats,
    slopes: Floats,
    low: Floats,
    high: Floats,
    free: Floats,
    steps: Floats,
    multipliers: Floats,
    active: Ints,
    pushes: Floats,
    factor: Floats,
    scratch: Floats,
) -> None:
    variables, programmes, limits = slopes.shape
    moved, sides, excess, forces, wanted = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for p in range(programmes):
        size = 0
        for _ in range(4 * variables):
            # Take in the limit that is broken most.
            for row in range(limits):
                moved[row] = 0.0
            for j in range(variables):
                change, column = steps[p, j], slopes[j, p]
                for row in range(limits):
                    moved[row] += change * column[row]
            for i in range(size):
                moved[active[i]] = np.nan
            worst, chosen = _TOLERANCE, -1
            for row in range(limits):
                if moved[row] - high[p, row] > worst:
                    worst, chosen = moved[row] - high[p, row], row
                if low[p, row] - moved[row] > worst:
                    worst, chosen = low[p, row] - moved[row], row
            if chosen < 0 or size == len(active):
                break
            side = 1.0 if moved[chosen] > high[p, chosen] else -1.0
            active[size], sides[size], forces[size] = chosen, side, 0.0
            excess[size] = -high[p, chosen] if side > 0 else low[p, chosen]
            for j in range(variables):
                excess[size] += side * slopes[j, p, chosen] * free[p, j]
                total = 0.0
                for k in range(variables):
                    total += inverse_hessian[p, j, k] * slopes[k, p, chosen]
                pushes[size, j] = side * total
            factored, size = size, size + 1

            # Find the forces of the active limits, and let go of any that would pull.
            while size:
                for i in range(factored, size):
                    for k in range(i + 1):
                        total = 0.0
                        for j in range(variables):
                            total += slopes[j, p, active[i]] * pushes[k, j]
                        total *= sides[i]
                        for j in range(k):
                            total -= factor[i, j] * factor[k, j]
                        if k < i:
                            factor[i, k] = total / factor[k, k]
                        else:
                            factor[i, i] = (abs(total) + _COMPLIANCE) ** 0.5
                _solve_factored(factor, excess, wanted, size)
                share, leaving = 1.0, -1
                for i in range(size):
                    if wanted[i] < 0 and forces[i] < share * (forces[i] - wanted[i]):
                        share, leaving = forces[i] / (forces[i] - wanted[i]), i
                for i in range(size):
                    forces[i] += share * (wanted[i] - forces[i])
                if leaving < 0:
                    break
                factored, size = leaving, size - 1
                for i in range(leaving, size):
                    active[i], sides[i] = active[i + 1], sides[i + 1]
                    excess[i], forces[i] = excess[i + 1], forces[i + 1]
                    for j in range(variables):
                        pushes[i, j] = pushes[i + 1, j]
            for j in range(variables):
                total = free[p, j]
                for i in range(size):
                    total -= forces[i] * pushes[i, j]
                steps[p, j] = total
        for i in range(size):
            multipliers[p, active[i]] = sides[i] * forces[i]
