"""From a block's last iterate to its verdict and results. A flow without equilibrium reports zeros."""

from droopflow.compiler import inlined, step
from droopflow.model.grid import END_G, INVERSE_LIMIT, Floats, Ints, Network, R, X
from droopflow.physics.kernel import tables
from droopflow.physics.kernel.lanes import (
    Lanes,
    Mask,
    Phasors,
    conj,
    larger,
    norm,
    phasor,
    smaller,
    splat,
    sqrt,
    where,
)
from droopflow.physics.kernel.loads import Rows
from droopflow.physics.kernel.memory import get, get_phasor, write
from droopflow.physics.kernel.newton import (
    LEAST_FREQUENCY,
    LEAST_VOLTAGE,
    MOST_FREQUENCY,
    MOST_VOLTAGE,
    Ending,
)
from droopflow.physics.kernel.saturation import UNBOUNDED, clamp
from droopflow.physics.kernel.sweeps import ratio_of, referred
from droopflow.physics.kernel.tables import (
    BRANCH_ROW,
    BUS,
    CURRENT,
    FACES_FIRST,
    FAR,
    HIGH,
    LOW,
    MODE,
    NODE_OF_BUS,
    P_AXIS,
    PARENT,
    POWER,
    Q_AXIS,
    VOLTAGE,
    Island,
    Outputs,
    Work,
)

# Below this voltage, a root of negative orientation lies on the lower branch of the nose curve.
SUSPECT_VOLTAGE = 0.8


@inlined
def _every_unit_clamped(units: Floats, axis: int) -> Mask:
    clamped = splat(True)
    for unit in range(units.shape[0]):
        free = (get(units, unit, axis + MODE) == 0.0) & (get(units, unit, tables.RATING) > 0.0)
        clamped = clamped & ~free
    return clamped


@step
def _verdict(
    units: Floats, ending: Ending, lossless_excess: Lanes, v_min: Lanes, v_max: Lanes
) -> tuple[Lanes, Lanes]:
    """The status of each flow, and the power that is lacking or left over."""
    unanchored = _every_unit_clamped(units, P_AXIS) | _every_unit_clamped(units, Q_AXIS)
    lower_branch = (ending.orientation < 0.0) & (unanchored | (v_min < SUSPECT_VOLTAGE))
    sound = ending.settled & (v_min > LEAST_VOLTAGE) & ~lower_branch
    status = where(sound, tables.CONVERGED, tables.COLLAPSE)
    status = where(
        (ending.q_excess < 0.0) | (sound & (v_max > MOST_VOLTAGE)), tables.REACTIVE_SURPLUS, status
    )
    status = where(ending.q_excess > 0.0, tables.REACTIVE_SHORTAGE, status)
    p_excess = where(~ending.settled & (ending.p_excess == 0.0), lossless_excess, ending.p_excess)
    status = where((p_excess > 0.0) | (sound & (ending.f < LEAST_FREQUENCY)), tables.SHORTAGE, status)
    status = where((p_excess < 0.0) | (sound & (ending.f > MOST_FREQUENCY)), tables.SURPLUS, status)
    return status, abs(where(p_excess == 0.0, ending.q_excess, p_excess))


@inlined
def _write_phasor(array: Floats, index: int, rows: Rows, ok: Mask, value: Phasors) -> None:
    write(array, 2 * index, rows, where(ok, value.real, 0.0))
    write(array, 2 * index + 1, rows, where(ok, value.imag, 0.0))


@inlined
def _stability_index(sending: Phasors, receiving: Phasors, arriving: Phasors, z: Phasors) -> Lanes:
    """Vs⁴ − 4(P·X − Q·R)² − 4(P·R + Q·X)·Vs², from the current that arrives at the receiving end."""
    drop, squared = z * conj(receiving) * arriving, norm(sending)
    return squared * (squared - 4.0 * drop.real) - 4.0 * drop.imag * drop.imag


@step
def _write_branches(
    network: Network, tree: Ints, work: Work, f: Lanes, turn: Phasors, ok: Mask, rows: Rows, out: Outputs
) -> None:
    nodes, branches = work.nodes, network.branches
    loss_p = loss_q = loading = splat(0.0)
    # An island of one bus has no line, and counts as ideal.
    least_index = splat(UNBOUNDED if work.links.shape[0] > 1 else 1.0)
    for link in range(1, work.links.shape[0]):
        row = tree[link, BRANCH_ROW]
        far, parent = (
            get_phasor(nodes, tree[link, FAR], VOLTAGE),
            get_phasor(nodes, tree[link, PARENT], VOLTAGE),
        )
        near, current = referred(branches, row, parent), get_phasor(work.links, link, CURRENT)
        z, squared = phasor(branches[row, R], branches[row, X] * f), norm(current)
        loss_p += (
            z.real * squared + branches[row, END_G] * norm(far) + branches[row ^ 1, END_G] * norm(parent)
        )
        loss_q += z.imag * squared
        loading = larger(loading, branches[row, INVERSE_LIMIT] ** 2 * squared)
        if tree[link, FACES_FIRST]:
            least_index = smaller(least_index, _stability_index(far, near, -current, z))
        else:
            least_index = smaller(least_index, _stability_index(near, far, current, z))
        if out.current.shape[0]:
            along = -(conj(ratio_of(branches, row)) * current) if row & 1 else current
            _write_phasor(out.current, row >> 1, rows, ok, turn * along)
    write(out.summary, tables.LOSS_P, rows, where(ok, loss_p, 0.0))
    write(out.summary, tables.LOSS_Q, rows, where(ok, loss_q, 0.0))
    write(out.summary, tables.LEAST_VSI, rows, where(ok, least_index, 0.0))
    write(out.summary, tables.MOST_LOADING, rows, where(ok, sqrt(loading), 0.0))


@step
def _write_units(units: Floats, members: Ints, ok: Mask, rows: Rows, out: Outputs) -> None:
    for unit in range(members.shape[0]):
        for axis, array in ((P_AXIS, out.unit_p), (Q_AXIS, out.unit_q)):
            power = clamp(
                get(units, unit, axis + POWER), get(units, unit, axis + LOW), get(units, unit, axis + HIGH)
            )
            write(array, members[unit], rows, where(ok, power, 0.0))
        write(out.unit_v, members[unit], rows, where(ok, sqrt(norm(get_phasor(units, unit, VOLTAGE))), 0.0))
        modes = 3.0 * get(units, unit, P_AXIS + MODE) + get(units, unit, Q_AXIS + MODE)
        write(out.unit_limit, members[unit], rows, where(ok, modes, 0.0))


@step
def write_results(
    network: Network,
    island: Island,
    tree: Ints,
    work: Work,
    ending: Ending,
    lossless_excess: Lanes,
    rows: Rows,
    out: Outputs,
) -> None:
    """Judge a block's flows and store their results, with angles measured from the island's first bus."""
    nodes = work.nodes
    least, most = splat(UNBOUNDED), splat(0.0)
    for node in range(nodes.shape[0]):
        squared = norm(get_phasor(nodes, node, VOLTAGE))
        least, most = smaller(squared, least), larger(squared, most)
    v_min, v_max = sqrt(least), sqrt(most)
    status, imbalance = _verdict(work.units, ending, lossless_excess, v_min, v_max)
    ok = status == tables.CONVERGED

    first = get_phasor(nodes, tree[island.first_bus, NODE_OF_BUS], VOLTAGE)
    v_first = sqrt(norm(first))
    turn = (1.0 / v_first) * conj(first)
    error_sum = splat(0.0)
    for node in range(nodes.shape[0]):
        v = get_phasor(nodes, node, VOLTAGE)
        magnitude = sqrt(norm(v))
        error_sum += abs(1.0 - magnitude)
        if out.magnitude.shape[0]:
            write(out.magnitude, tree[node, BUS], rows, where(ok, magnitude, 0.0))
        if out.voltage.shape[0]:
            _write_phasor(out.voltage, tree[node, BUS], rows, ok, turn * v)

    write(out.summary, tables.STATUS, rows, status)
    write(out.summary, tables.ITERATIONS, rows, ending.iterations)
    write(out.summary, tables.IMBALANCE, rows, where(imbalance < UNBOUNDED, imbalance, 0.0))
    write(out.summary, tables.FREQUENCY, rows, where(ok, ending.f, 0.0))
    write(out.summary, tables.VOLTAGE_ERROR_SUM, rows, where(ok, error_sum, 0.0))
    write(out.summary, tables.V_MIN, rows, where(ok, v_min, 0.0))
    write(out.summary, tables.V_MAX, rows, where(ok, v_max, 0.0))
    write(out.summary, tables.V_FIRST, rows, where(ok, v_first, 0.0))
    _write_branches(network, tree, work, ending.f, turn, ok, rows, out)
    _write_units(work.units, island.units, ok, rows, out)
