"""The pieces that controls are made of."""

from droopflow.compiler import inlined
from droopflow.physics.kernel.lanes import Lanes
from droopflow.physics.kernel.saturation import clamp

# A state closes on its limit at this rate. A hard stop would make results jump with the time step.
STOP_RATE_PER_S = 100.0


@inlined
def lag(target: Lanes, state: Lanes, time_s: float) -> Lanes:
    """The rate of the state of 1/(1 + s·time)."""
    return (1.0 / time_s) * (target - state)


@inlined
def without_windup(rate: Lanes, state: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """The rate of a state that stops at its limits."""
    return clamp(rate, STOP_RATE_PER_S * (low - state), STOP_RATE_PER_S * (high - state))
