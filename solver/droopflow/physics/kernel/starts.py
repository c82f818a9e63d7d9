"""The state from which Newton's method starts."""

from droopflow.compiler import inlined, step
from droopflow.model.grid import Floats, Ints, Network
from droopflow.physics.kernel.droop import limit_reactive_power
from droopflow.physics.kernel.lanes import Lanes, Phasors, anywhere, conj, norm, phasor, splat, sqrt
from droopflow.physics.kernel.loads import Rows
from droopflow.physics.kernel.memory import get, get_phasor, put, read
from droopflow.physics.kernel.sweeps import ratio_of, referred
from droopflow.physics.kernel.tables import (
    BRANCH_ROW,
    BUS,
    CURRENT,
    DEMAND,
    IMPEDANCE,
    MODE,
    P_AXIS,
    PARENT,
    POWER,
    Q_AXIS,
    VOLTAGE,
    Start,
    Work,
)
from droopflow.physics.kernel.units import at_terminal


@inlined
def flat_start(network: Network, tree: Ints, work: Work) -> None:
    """Start from the voltages of the unloaded network."""
    put(work.nodes, 0, VOLTAGE, phasor(1.0, 0.0))
    for node in range(1, work.nodes.shape[0]):
        near = get_phasor(work.nodes, tree[node, PARENT], VOLTAGE)
        put(work.nodes, node, VOLTAGE, referred(network.branches, tree[node, BRANCH_ROW], near))
    for link in range(work.links.shape[0]):
        put(work.links, link, CURRENT, phasor(0.0, 0.0))
    for unit in range(work.units.shape[0]):
        put(work.units, unit, VOLTAGE, at_terminal(work, unit, VOLTAGE))
        put(work.units, unit, CURRENT, phasor(0.0, 0.0))


@inlined
def _place_behind_impedance(work: Work, unit: int, f: Lanes) -> None:
    """Give a unit the voltage and current at which it delivers its power."""
    units, v = work.units, at_terminal(work, unit, VOLTAGE)
    z = get_phasor(units, unit, IMPEDANCE)
    drawn = phasor(-get(units, unit, P_AXIS + POWER), get(units, unit, Q_AXIS + POWER))
    e, current = v, phasor(0.0, 0.0)
    # Each round gains a factor of about the drop across the impedance, some 5 %.
    for _ in range(10 if anywhere(norm(z) > 0.0) else 1):
        current = (1.0 / norm(e)) * (drawn * e)
        e = v - phasor(z.real, z.imag * f) * current
    put(units, unit, VOLTAGE, e)
    put(units, unit, CURRENT, current)


@inlined
def _read_phasor(array: Floats, index: int, rows: Rows) -> Phasors:
    return phasor(read(array, 2 * index, rows), read(array, 2 * index + 1, rows))


@step
def warm_start(
    network: Network, tree: Ints, members: Ints, start: Start, rows: Rows, limited: bool, work: Work
) -> Lanes:
    """Start from earlier flows, turned so that the root's voltage is real. Gives their frequency."""
    root = _read_phasor(start.voltage, tree[0, BUS], rows)
    magnitude = sqrt(norm(root))
    turn = (1.0 / magnitude) * conj(root)
    put(work.nodes, 0, VOLTAGE, phasor(magnitude, 0.0))
    for node in range(1, work.nodes.shape[0]):
        put(work.nodes, node, VOLTAGE, turn * _read_phasor(start.voltage, tree[node, BUS], rows))
    for link in range(1, work.links.shape[0]):
        row = tree[link, BRANCH_ROW]
        current = turn * _read_phasor(start.current, row >> 1, rows)
        if row & 1:
            current = -(conj(ratio_of(network.branches, row ^ 1)) * current)
        put(work.links, link, CURRENT, current)
    f = read(start.frequency, 0, rows)
    for unit in range(members.shape[0]):
        for axis, power, mode in ((P_AXIS, start.unit_p, start.p_mode), (Q_AXIS, start.unit_q, start.q_mode)):
            put(work.units, unit, axis + POWER, read(power, members[unit], rows))
            put(work.units, unit, axis + MODE, read(mode, members[unit], rows))
        put(work.units, unit, Q_AXIS + DEMAND, read(start.q_mode, members[unit], rows))
    for unit in range(work.units.shape[0]):
        _place_behind_impedance(work, unit, f)
    if limited:
        limit_reactive_power(work.units, splat(True), splat(0.0))
    return f
