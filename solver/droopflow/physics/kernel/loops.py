"""The meshed core of an island: sparse block LU, in the order that `topology.py` chose.

Branches that lie on no loop are folded in by `sweeps.py`, which leaves a response at each core node.
The core's links add admittances between those nodes, and eliminating all but the root leaves the same
two equations as a tree does.
"""

from droopflow.compiler import inlined, step
from droopflow.model.grid import Floats, Ints, Network, R, X
from droopflow.physics.kernel.lanes import Lanes, Mask, Phasors, conj, larger, norm, phasor, splat, where
from droopflow.physics.kernel.memory import get_phasor, put
from droopflow.physics.kernel.response import (
    Response,
    apply_block,
    get_response,
    put_response,
    reactance_drift,
)
from droopflow.physics.kernel.sweeps import node_response, ratio_of
from droopflow.physics.kernel.tables import (
    ALPHA,
    BRANCH_ROW,
    BY_FREQUENCY,
    BY_SIGNAL,
    CONSTANT,
    CURRENT,
    ENTRY_FIELDS,
    FAR,
    LOWER,
    PARENT,
    STEP,
    UPPER,
    VOLTAGE,
    Core,
    Work,
)

# The Jacobian alone sees this floor on a link's impedance. The residual is exact, so a switch still
# converges to no voltage across it, and a loop of switches shares its current evenly.
LEAST_IMPEDANCE = 1e-8

Block = tuple[Phasors, Phasors]


@inlined
def get_block(table: Floats, row: int, field: int) -> Block:
    return get_phasor(table, row, field), get_phasor(table, row, field + 2)


@inlined
def _product(a: Block, b: Block) -> Block:
    return a[0] * b[0] + a[1] * conj(b[1]), a[0] * b[1] + a[1] * conj(b[0])


@inlined
def _add(table: Floats, row: int, field: int, value: Phasors) -> None:
    put(table, row, field, get_phasor(table, row, field) + value)


@inlined
def _subtract_product(table: Floats, row: int, field: int, a: Block, b: Block) -> None:
    alpha, beta = _product(a, b)
    _add(table, row, field, -alpha)
    _add(table, row, field + 2, -beta)


@inlined
def link_law(
    branches: Floats, tree: Ints, work: Work, link: int, f: Lanes
) -> tuple[Phasors, Phasors, Phasors]:
    """(y, h, c) of the arriving current J = h + y·(t·ΔV_near − ΔV_far) + c·Δf."""
    row, current = tree[link, BRANCH_ROW], get_phasor(work.links, link, CURRENT)
    z = phasor(branches[row, R], branches[row, X] * f)
    floored = where(norm(z) < LEAST_IMPEDANCE**2, phasor(0.0, LEAST_IMPEDANCE), z)
    y = (1.0 / norm(floored)) * conj(floored)
    near, far = (
        get_phasor(work.nodes, tree[link, PARENT], VOLTAGE),
        get_phasor(work.nodes, tree[link, FAR], VOLTAGE),
    )
    residual = (ratio_of(branches, row) * near - far) - z * current
    return y, current + y * residual, -(y * reactance_drift(branches[row, X], current))


@step
def _assemble(network: Network, tree: Ints, core: Core, work: Work, f: Lanes, with_signal: bool) -> None:
    nodes = work.nodes
    for node in range(core.rank.shape[0]):
        put_response(nodes, node, node_response(network, tree, work, node, f, with_signal), True)
    for entry in range(work.entries.shape[0]):
        for field in range(ENTRY_FIELDS):
            put(work.entries, entry, field, splat(0.0))
    for index in range(core.links.shape[0]):
        link, entry = core.links[index], core.entry_of_link[index]
        near, far, ratio = (
            tree[link, PARENT],
            tree[link, FAR],
            ratio_of(network.branches, tree[link, BRANCH_ROW]),
        )
        y, constant, by_frequency = link_law(network.branches, tree, work, link, f)
        _add(nodes, far, ALPHA, y)
        _add(nodes, far, CONSTANT, -constant)
        _add(nodes, far, BY_FREQUENCY, -by_frequency)
        _add(nodes, near, ALPHA, norm(ratio) * y)
        _add(nodes, near, CONSTANT, conj(ratio) * constant)
        _add(nodes, near, BY_FREQUENCY, conj(ratio) * by_frequency)
        near_first = core.rank[near] < core.rank[far]
        _add(work.entries, entry, UPPER if near_first else LOWER, -(conj(ratio) * y))
        _add(work.entries, entry, LOWER if near_first else UPPER, -(ratio * y))


@step
def eliminate_core(
    network: Network, tree: Ints, core: Core, work: Work, f: Lanes, with_signal: bool
) -> tuple[Response, Lanes]:
    """Reduce the core to the root's response. Also gives the sign of the product of the pivots."""
    _assemble(network, tree, core, work, f, with_signal)
    nodes, entries, sign = work.nodes, work.entries, splat(1.0)
    for rank in range(core.order.shape[0] - 1):
        node, first, stop = core.order[rank], core.starts[rank], core.starts[rank + 1]
        alpha, beta = get_block(nodes, node, ALPHA)
        determinant = norm(alpha) - norm(beta)
        sign = where(determinant < 0.0, -sign, sign)
        inverse = (1.0 / determinant) * conj(alpha), (-1.0 / determinant) * beta
        for field in (CONSTANT, BY_FREQUENCY, BY_SIGNAL):
            put(nodes, node, field, apply_block(inverse[0], inverse[1], get_phasor(nodes, node, field)))
        for entry in range(first, stop):
            alpha, beta = _product(inverse, get_block(entries, entry, UPPER))
            put(entries, entry, UPPER, alpha)
            put(entries, entry, UPPER + 2, beta)

        for entry in range(first, stop):
            other = core.neighbour[entry]
            lower, upper = get_block(entries, entry, LOWER), get_block(entries, entry, UPPER)
            _subtract_product(nodes, other, ALPHA, lower, upper)
            for field in (CONSTANT, BY_FREQUENCY, BY_SIGNAL):
                _add(nodes, other, field, -apply_block(lower[0], lower[1], get_phasor(nodes, node, field)))
            # Fill makes the node's later neighbours a sorted subset of the other's.
            target = core.starts[core.rank[other]]
            for later in range(entry + 1, stop):
                while core.neighbour[target] != core.neighbour[later]:
                    target += 1
                _subtract_product(entries, target, UPPER, lower, get_block(entries, later, UPPER))
                _subtract_product(entries, target, LOWER, get_block(entries, later, LOWER), upper)
    return get_response(nodes, 0, True), sign


@step
def substitute_core(
    network: Network, tree: Ints, core: Core, work: Work, f: Lanes, f_step: Lanes, active: Mask
) -> Lanes:
    """Step the core's currents and voltages, given the root's step. Gives the largest squared step."""
    nodes, largest = work.nodes, splat(0.0)
    signal_step = get_phasor(nodes, 0, STEP).real
    for rank in range(core.order.shape[0] - 2, -1, -1):
        node = core.order[rank]
        _, _, total, by_frequency, by_signal = get_response(nodes, node, True)
        total += f_step * by_frequency + signal_step * by_signal
        for entry in range(core.starts[rank], core.starts[rank + 1]):
            alpha, beta = get_block(work.entries, entry, UPPER)
            total += apply_block(alpha, beta, get_phasor(nodes, core.neighbour[entry], STEP))
        put(nodes, node, STEP, -total)
    for index in range(core.links.shape[0]):
        link = core.links[index]
        y, constant, by_frequency = link_law(network.branches, tree, work, link, f)
        near_step = ratio_of(network.branches, tree[link, BRANCH_ROW]) * get_phasor(
            nodes, tree[link, PARENT], STEP
        )
        current = (
            constant + y * (near_step - get_phasor(nodes, tree[link, FAR], STEP)) + f_step * by_frequency
        )
        put(work.links, link, CURRENT, where(active, current, get_phasor(work.links, link, CURRENT)))
    for node in range(core.rank.shape[0]):
        v, v_step = get_phasor(nodes, node, VOLTAGE), get_phasor(nodes, node, STEP)
        put(nodes, node, VOLTAGE, where(active, v + v_step, v))
        largest = larger(largest, norm(v_step))
    return largest
