"""The two sweeps over the tree: elimination from the leaves, and substitution from the root."""

from droopflow.compiler import inlined, step
from droopflow.model.grid import RATIO_IMAG, RATIO_REAL, Floats, Ints, Network, R, X
from droopflow.physics.kernel.lanes import Lanes, Mask, Phasors, larger, norm, phasor, splat, where
from droopflow.physics.kernel.loads import load_response
from droopflow.physics.kernel.memory import get_phasor, put
from droopflow.physics.kernel.response import (
    Response,
    behind_impedance,
    current_after,
    get_response,
    in_parallel,
    put_response,
    reactance_drift,
    through_ratio,
)
from droopflow.physics.kernel.tables import BRANCH_ROW, BUS, CURRENT, HAS_SUM, PARENT, STEP, VOLTAGE, Work


@inlined
def has_ratio(branches: Floats, row: int) -> bool:
    return bool(branches[row, RATIO_REAL] != 1.0 or branches[row, RATIO_IMAG] != 0.0)


@inlined
def ratio_of(branches: Floats, row: int) -> Phasors:
    return phasor(branches[row, RATIO_REAL], branches[row, RATIO_IMAG])


@inlined
def referred(branches: Floats, row: int, near: Phasors) -> Phasors:
    """A voltage of the near end, referred to the far end."""
    return ratio_of(branches, row) * near if has_ratio(branches, row) else near


@inlined
def node_response(
    network: Network, tree: Ints, work: Work, node: int, f: Lanes, with_signal: bool
) -> Response:
    """A node's own load, together with all that was eliminated into it."""
    v = get_phasor(work.nodes, node, VOLTAGE)
    response = load_response(work, node, network.buses, tree[node, BUS], v, f)
    if work.marks[node, HAS_SUM]:
        response = in_parallel(response, get_response(work.nodes, node, with_signal))
        work.marks[node, HAS_SUM] = 0
    return response


@step
def eliminate(network: Network, tree: Ints, core_size: int, work: Work, f: Lanes, with_signal: bool) -> Lanes:
    """Fold each node outside the core into its parent. Gives the sign of the product of the pivots."""
    nodes, branches, sign = work.nodes, network.branches, splat(1.0)
    for node in range(nodes.shape[0] - 1, core_size - 1, -1):
        parent, row = tree[node, PARENT], tree[node, BRANCH_ROW]
        gap = referred(branches, row, get_phasor(nodes, parent, VOLTAGE)) - get_phasor(nodes, node, VOLTAGE)
        put(nodes, node, STEP, gap)
        drift = reactance_drift(branches[row, X], get_phasor(nodes, node, CURRENT))
        response, determinant = behind_impedance(
            node_response(network, tree, work, node, f, with_signal),
            phasor(branches[row, R], branches[row, X] * f),
            gap,
            drift,
            with_signal,
        )
        sign = where(determinant < 0.0, -sign, sign)
        put_response(nodes, node, response, with_signal)
        if has_ratio(branches, row):
            response = through_ratio(response, ratio_of(branches, row))
        if work.marks[parent, HAS_SUM]:
            response = in_parallel(response, get_response(nodes, parent, with_signal))
        put_response(nodes, parent, response, with_signal)
        work.marks[parent, HAS_SUM] = 1
    return sign


@step
def substitute(
    network: Network,
    tree: Ints,
    core_size: int,
    work: Work,
    f: Lanes,
    f_step: Lanes,
    active: Mask,
    with_signal: bool,
) -> Lanes:
    """Step each voltage and current, once the core has stepped. Gives the largest squared step."""
    nodes, branches = work.nodes, network.branches
    signal_step = get_phasor(nodes, 0, STEP).real
    largest = splat(0.0)
    for node in range(core_size, nodes.shape[0]):
        row = tree[node, BRANCH_ROW]
        near_step = referred(branches, row, get_phasor(nodes, tree[node, PARENT], STEP))
        v, old_current = get_phasor(nodes, node, VOLTAGE), get_phasor(nodes, node, CURRENT)
        current = current_after(get_response(nodes, node, with_signal), near_step, f_step, signal_step)
        drop = phasor(branches[row, R], branches[row, X] * f) * current
        drop += f_step * reactance_drift(branches[row, X], old_current)
        # Elimination left the gap across the branch in STEP.
        v_step = near_step + (get_phasor(nodes, node, STEP) - drop)
        put(nodes, node, STEP, v_step)
        put(nodes, node, VOLTAGE, where(active, v + v_step, v))
        put(nodes, node, CURRENT, where(active, current, old_current))
        largest = larger(largest, norm(v_step))
    return largest


@step
def retreat(table: Floats, back: Lanes) -> None:
    """Take back this fraction of the last step of each node, or of each unit."""
    for row in range(table.shape[0]):
        v, current = get_phasor(table, row, VOLTAGE), get_phasor(table, row, CURRENT)
        put(table, row, VOLTAGE, where(back > 0.0, v - back * get_phasor(table, row, STEP), v))
        put(table, row, CURRENT, (1.0 - back) * current)
