"""Spanning trees of the closed branches, for many topologies at once."""

from droopflow.compiler import entry
from droopflow.model.grid import Bools, Ints
from droopflow.physics.kernel.tables import BRANCH_ROW, BUS, FACES_FIRST, FAR, NODE_OF_BUS, PARENT


@entry
def grow_trees(
    starts: Ints,
    leaving: Ints,
    far_bus: Ints,
    closed: Bools,
    root: int,
    first_bus: int,
    trees: Ints,
    sizes: Ints,
) -> None:
    """Fill a tree and its size for each row of `closed`.

    The branch rows leaving[starts[b]:starts[b + 1]] leave bus b. The search is breadth first, so that
    neighbouring nodes rarely depend on each other and the processor overlaps them.
    """
    for topology in range(closed.shape[0]):
        tree = trees[topology]
        for bus in range(tree.shape[0]):
            tree[bus, NODE_OF_BUS] = -1
            tree[bus, FACES_FIRST] = 0
            tree[bus, FAR] = bus
        tree[0, BUS], tree[0, PARENT], tree[root, NODE_OF_BUS] = root, -1, 0
        node, size = 0, 1
        while node < size:
            for position in range(starts[tree[node, BUS]], starts[tree[node, BUS] + 1]):
                row = leaving[position]
                if closed[topology, row >> 1] and tree[far_bus[row], NODE_OF_BUS] < 0:
                    tree[size, BUS], tree[size, PARENT], tree[size, BRANCH_ROW] = far_bus[row], node, row
                    tree[far_bus[row], NODE_OF_BUS] = size
                    size += 1
            node += 1
        sizes[topology] = size
        node = tree[first_bus, NODE_OF_BUS]
        while node > 0:
            tree[node, FACES_FIRST] = 1
            node = tree[node, PARENT]
