"""Where each bus of a one-line diagram goes.

A spanning tree is laid on a grid. A bus's column is its depth, the longest path runs straight, and each
lateral takes the nearest row that is free. Laterals are placed from right to left, so none crosses another.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

Cell = tuple[int, int]  # column and row


@dataclass(frozen=True)
class Tree:
    """Each bus's cell, and the bus that it hangs from."""

    cells: dict[str, Cell]
    parent: dict[str, str]


def lay_out(buses: Sequence[str], links: Iterable[tuple[str, str, bool]]) -> Tree:
    """Place the buses. A link is its two ends and whether it is closed; open ones join the tree last."""
    neighbours: dict[str, list[tuple[str, bool]]] = defaultdict(list)
    for one, other, closed in links:
        neighbours[one].append((other, closed))
        neighbours[other].append((one, closed))
    tree, next_row = Tree({}, {}), 0
    for root in buses:
        if root not in tree.cells:
            children = _span(root, neighbours)
            cells = _place(root, children)
            rows = [row for _, row in cells.values()]
            shift = next_row - min(rows)
            tree.cells.update({bus: (column, row + shift) for bus, (column, row) in cells.items()})
            tree.parent.update({child: bus for bus, below in children.items() for child in below})
            next_row = max(rows) + shift + 1
    return tree


def _span(root: str, neighbours: dict[str, list[tuple[str, bool]]]) -> dict[str, list[str]]:
    """Each bus's children, the one with the longest path beyond it first."""
    children: dict[str, list[str]] = {root: []}
    by_state = {closed: deque[tuple[str, str]]() for closed in (True, False)}
    for other, closed in neighbours[root]:
        by_state[closed].append((root, other))
    while queue := by_state[True] or by_state[False]:
        parent, bus = queue.popleft()
        if bus not in children:
            children[bus] = []
            children[parent].append(bus)
            for other, closed in neighbours[bus]:
                by_state[closed].append((bus, other))
    reach: dict[str, int] = {}
    for bus, below in reversed(children.items()):
        below.sort(key=lambda child: -reach[child])
        reach[bus] = 1 + (reach[below[0]] if below else 0)
    return children


def _place(root: str, children: dict[str, list[str]]) -> dict[str, Cell]:
    cells: dict[str, Cell] = {}
    # How many rows are taken in each column, below (1) and above (−1) the trunk.
    taken: dict[int, dict[int, int]] = {1: defaultdict(int), -1: defaultdict(int)}
    waiting = [(root, 0, 0)]  # a lateral's first bus, its column, and its side if that is settled
    while waiting:
        first, start, side = waiting.pop()
        chain = [first]
        while children[chain[-1]]:
            chain.append(children[chain[-1]][0])
        columns, distance = range(start - 1, start + len(chain)), 0
        if first != root:
            free = {way: 1 + max(taken[way][column] for column in columns) for way in taken}
            side = side or min(free, key=lambda way: free[way])
            distance = free[side]
            taken[side].update(dict.fromkeys(columns, distance))
        for column, bus in enumerate(chain, start):
            cells[bus] = (column, side * distance)
            waiting += [(child, column + 1, side) for child in children[bus][1:]]
    return cells
