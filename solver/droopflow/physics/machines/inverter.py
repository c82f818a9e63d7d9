"""A grid-forming inverter: the model of Pogaku, Prodanovic & Green, as ORNL's GridKit states it.

Its slow states are those of an ideal source, with the measured powers P̃ and Q̃:

    ω = f_reference − m·P̃        v* = v_reference − n·Q̃

An ideal source makes v* at once. With the inner loops, in the frame that turns at ω and has v* real,

    i* = F·i + jb·v + (kp + ki/s)·(v* − v)                 the voltage loop
    u = jx·iL + (kp + ki/s)·(i* − iL)                      the current loop
    (x/ω_nom)·diL/dt = u − v − (r + jx·ω)·iL               the filter's inductor
    (b/ω_nom)·dv/dt = iL − i − jb·ω·v                      the filter's capacitor

The output inductor, which has the last two of the thirteen states, is part of the network.
"""

from droopflow.compiler import inlined, step
from droopflow.model.grid import Floats
from droopflow.physics.kernel.lanes import Lanes, Phasors, conj, norm, phasor, splat, sqrt
from droopflow.physics.kernel.memory import get, get_phasor, put
from droopflow.physics.kernel.saturation import clamp
from droopflow.physics.machines import tables as t
from droopflow.physics.machines.limiter import references, start_limiter

# Beyond a limit, the limiter adds this share of the droop gain, and of the gain that suits `loop_pu`.
LIMITER_SHARE = 0.5
_LEAST_VOLTAGE_PU, _MOST_VOLTAGE_PU = 0.1, 10.0


@step
def start_source(unit: t.Record, settings: Floats, states: Floats, k: int) -> None:
    """Put the slow states at rest at the settings' voltage, current and frequency."""
    voltage = get_phasor(settings, k, t.VOLTAGE)
    v, power = sqrt(norm(voltage)), voltage * conj(get_phasor(settings, k, t.CURRENT))
    m, n, f = get(settings, k, t.P_GAIN), get(settings, k, t.Q_GAIN), get(settings, k, t.FREQUENCY)
    put(states, k, t.ANGLE, splat(0.0))
    put(settings, k, t.FRAME, (1.0 / v) * voltage)
    put(settings, k, t.F_REFERENCE, f + m * power.real + get(settings, k, t.P_SHIFT))
    put(settings, k, t.V_REFERENCE, v + n * power.imag + get(settings, k, t.Q_SHIFT))
    # The integral must be slower than the power filter.
    rate, suited = splat(0.2 * unit.corner_rad_s), unit.loop_pu * unit.corner_rad_s / unit.omega_rad_s
    start_limiter(settings, states, k, 0, power.real, LIMITER_SHARE * (m + suited), rate)
    start_limiter(settings, states, k, 1, power.imag, LIMITER_SHARE * (n + unit.loop_pu), rate)


@inlined
def droop_laws(settings: Floats, states: Floats, k: int) -> tuple[Lanes, Phasors]:
    """The speed ω, and the voltage v*."""
    f, v = references(settings, states, k)
    speed = f - get(settings, k, t.P_GAIN) * get(states, k, t.P_MEASURED)
    return speed, phasor(clamp(v, splat(_LEAST_VOLTAGE_PU), splat(_MOST_VOLTAGE_PU)), 0.0)


@step
def start_inner_loops(unit: t.Record, settings: Floats, states: Floats, k: int, i: Phasors) -> None:
    """Put the inner states at rest, after the slow ones."""
    speed, v = droop_laws(settings, states, k)
    r, x, b = 0.01 * unit.filter_r_pct, 0.01 * unit.filter_x_pct, 0.01 * unit.filter_b_pct
    inductor = i + phasor(0.0, b * speed) * v
    put(states, k, t.CAPACITOR, v)
    put(states, k, t.INDUCTOR, inductor)
    put(states, k, t.VOLTAGE_LOOP, inductor - unit.feed_forward * i - phasor(0.0, b) * v)
    put(states, k, t.CURRENT_LOOP, v + phasor(r, x * (speed - 1.0)) * inductor)


@step
def inner_rates(unit: t.Record, settings: Floats, states: Floats, rates: Floats, k: int, i: Phasors) -> None:
    """Write the rates of the inner states, at the output current i."""
    speed, wanted_v = droop_laws(settings, states, k)
    r, x, b = 0.01 * unit.filter_r_pct, 0.01 * unit.filter_x_pct, 0.01 * unit.filter_b_pct
    v, inductor = get_phasor(states, k, t.CAPACITOR), get_phasor(states, k, t.INDUCTOR)
    correction = unit.voltage_kp_pu * (wanted_v - v) + get_phasor(states, k, t.VOLTAGE_LOOP)
    error = unit.feed_forward * i + phasor(0.0, b) * v + correction - inductor
    bridge = phasor(0.0, x) * inductor + unit.current_kp_pu * error + get_phasor(states, k, t.CURRENT_LOOP)
    put(rates, k, t.VOLTAGE_LOOP, unit.voltage_ki_per_s * (wanted_v - v))
    put(rates, k, t.CURRENT_LOOP, unit.current_ki_per_s * error)
    put(rates, k, t.INDUCTOR, (unit.omega_rad_s / x) * (bridge - v - phasor(r, x * speed) * inductor))
    put(rates, k, t.CAPACITOR, (unit.omega_rad_s / b) * (inductor - i - phasor(0.0, b * speed) * v))
