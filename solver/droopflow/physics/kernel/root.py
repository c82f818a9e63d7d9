"""The last two equations: no current enters the root, whose voltage is real.

With units on their rating circles and load that yields to voltage, the reactive balance is far from
linear in the voltage level: a lower voltage sheds P, which frees Q along a curve that starts vertical.
Newton cycles there. So such a flow is guarded: its level moves the way that the imbalance pushes it, by
no more than a reach that halves at each reversal, while the frequency still balances the active power.
"""

from droopflow.compiler import inlined
from droopflow.physics.kernel.lanes import Lanes, Mask, smaller, where
from droopflow.physics.kernel.response import Response

LONGEST_REACH = 0.04


@inlined
def solve_root(response: Response, guarded: Mask, reach: Lanes) -> tuple[Lanes, Lanes, Lanes, Mask, Lanes]:
    """The step of the voltage, Δf, the determinant, where the guard cut the step, and the new reach.

    The reach carries the sign of the last step.
    """
    alpha, beta, constant, by_frequency, by_signal = response
    by_voltage = alpha + beta + by_signal
    determinant = by_voltage.imag * by_frequency.real - by_voltage.real * by_frequency.imag
    v_step = (constant.real * by_frequency.imag - constant.imag * by_frequency.real) / determinant
    f_step = (constant.imag * by_voltage.real - constant.real * by_voltage.imag) / determinant

    surplus = constant.imag - by_frequency.imag * constant.real / by_frequency.real
    side = where(surplus > 0.0, 1.0, -1.0)
    new_reach = side * smaller(where(side * reach < 0.0, 0.5, 1.3) * abs(reach), LONGEST_REACH)
    cut = guarded & ~((abs(v_step) <= abs(new_reach)) & (determinant < 0.0))
    return (
        where(cut, new_reach, v_step),
        where(cut, -(constant.real + by_voltage.real * new_reach) / by_frequency.real, f_step),
        determinant,
        cut,
        where(guarded, new_reach, reach),
    )
