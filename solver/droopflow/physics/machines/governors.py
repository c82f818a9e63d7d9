"""The engine's torque, from the speed error e = reference − ω and the droop R.

TGOV1 is proportional, so 1/R is its loop gain:

    valve = (e/R)/(1 + s·t1)        torque = valve·(1 + s·t2)/(1 + s·t3)

DEGOV1 integrates, with the droop fed back from the throttle, as in GridLAB-D's diesel_dg:

    box = (e − R·throttle)·(1 + s·t3)/(1 + s·t1 + s²·t1·t2)
    throttle = box·gain·(1 + s·t4)/(s·(1 + s·t5)(1 + s·t6))        torque = throttle·exp(−s·delay)

The dead time is taken as (1 − s·delay/2)/(1 + s·delay/2). The valve, which is DEGOV1's integrator, stops
at its limits, and the throttle is held to them too.
"""

from droopflow.compiler import inlined
from droopflow.model.grid import Floats
from droopflow.physics.kernel.lanes import Lanes, larger, splat
from droopflow.physics.kernel.memory import get, put
from droopflow.physics.kernel.saturation import clamp
from droopflow.physics.machines import tables as t
from droopflow.physics.machines.blocks import lag, without_windup

# A proportional governor cannot be isochronous. With this droop in its place, it shows as unstable.
LEAST_TGOV1_DROOP = 1e-4


@inlined
def governor_droop(unit: t.Record, settings: Floats, k: int) -> Lanes:
    return larger(get(settings, k, t.P_GAIN), LEAST_TGOV1_DROOP if unit.kind == t.TGOV1 else 0.0)


@inlined
def start_governor(states: Floats, k: int, torque: Lanes) -> None:
    put(states, k, t.VALVE, torque)
    put(states, k, t.ENGINE, torque)
    for state in range(t.BOX, t.STATES):
        put(states, k, state, splat(0.0))


@inlined
def tgov1(unit: t.Record, settings: Floats, states: Floats, rates: Floats, k: int, error: Lanes) -> Lanes:
    """Write the rates, and give the torque."""
    valve, engine = get(states, k, t.VALVE), get(states, k, t.ENGINE)
    low, high = get(settings, k, t.VALVE_LOW), get(settings, k, t.VALVE_HIGH)
    opening = lag(error / governor_droop(unit, settings, k), valve, unit.t1_s)
    put(rates, k, t.VALVE, without_windup(opening, valve, low, high))
    engine_rate = lag(valve, engine, unit.t3_s)
    put(rates, k, t.ENGINE, engine_rate)
    return engine + unit.t2_s * engine_rate


@inlined
def degov1(unit: t.Record, settings: Floats, states: Floats, rates: Floats, k: int, error: Lanes) -> Lanes:
    """Write the rates, and give the torque."""
    box, box_rate = get(states, k, t.BOX), get(states, k, t.BOX_RATE)
    actuator, opening = get(states, k, t.ACTUATOR), get(states, k, t.ACTUATOR_RATE)
    valve, low, high = get(states, k, t.VALVE), get(settings, k, t.VALVE_LOW), get(settings, k, t.VALVE_HIGH)
    throttle = clamp(valve + unit.t4_s * opening, low, high)
    wanted = error - get(settings, k, t.P_GAIN) * throttle
    put(rates, k, t.BOX, box_rate)
    put(rates, k, t.BOX_RATE, lag(wanted, box + unit.t1_s * box_rate, unit.t1_s * unit.t2_s))
    put(rates, k, t.ACTUATOR, lag(unit.gain_per_s * (box + unit.t3_s * box_rate), actuator, unit.t5_s))
    put(rates, k, t.ACTUATOR_RATE, lag(actuator, opening, unit.t6_s))
    put(rates, k, t.VALVE, without_windup(opening, valve, low, high))
    if unit.delay_s == 0.0:
        put(rates, k, t.ENGINE, splat(0.0))
        return throttle
    engine = get(states, k, t.ENGINE)
    put(rates, k, t.ENGINE, lag(throttle, engine, 0.5 * unit.delay_s))
    return 2.0 * engine - throttle
