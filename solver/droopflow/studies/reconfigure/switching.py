"""An order of switchings that never leaves a bus dead: close a line, then open one on the loop it made."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from droopflow.model.grid import Bools, Grid
from droopflow.physics.batch import solve_batch
from droopflow.physics.topology import topology_of
from droopflow.safety.breaches import ROUND_OFF
from droopflow.studies.reconfigure.problem import worst_breach

# At each step, at most this many exchanges are tried for one that holds the limits.
_MOST_TRIED = 12


def switching_order(grid: Grid, closed: Bools) -> list[dict[str, Any]]:
    """The steps from the `closed` branches to the grid's own, each checked at the grid's operating point."""
    steps, closed = [], closed.copy()
    while (closed != grid.closed).any():
        tried = []
        for move in islice(_moves(grid, closed), _MOST_TRIED):
            breaches = [_breach(grid, _switched(closed, move[: k + 1])) for k in range(len(move))]
            tried.append((max(breaches), move, breaches))
            if max(breaches) <= ROUND_OFF:
                break
        _, move, breaches = min(tried)
        for index, breach in zip(move, breaches, strict=True):
            line, closed[index] = grid.case.lines[index], not closed[index]
            steps.append(
                {
                    "action": "close" if closed[index] else "open",
                    "line": line.id,
                    "from_bus": line.from_bus,
                    "to_bus": line.to_bus,
                    "holds_limits": breach <= ROUND_OFF,
                }
            )
    return steps


def _moves(grid: Grid, closed: Bools) -> Iterator[tuple[int, ...]]:
    """The lines that may be switched next, in their order."""
    to_close, to_open = (
        np.flatnonzero(each).tolist() for each in (grid.closed & ~closed, closed & ~grid.closed)
    )
    if not to_close:
        # What stays closed already reaches every bus.
        yield from ((line,) for line in to_open)
    parts = _parts(grid, closed)
    for line in to_close:
        if _parts(grid, _switched(closed, (line,))) < parts:
            yield (line,)
        else:
            pairs = ((line, other) for other in to_open)
            yield from (pair for pair in pairs if _parts(grid, _switched(closed, pair)) == parts)


def _switched(closed: Bools, lines: tuple[int, ...]) -> Bools:
    result = closed.copy()
    result[list(lines)] ^= True
    return result


def _parts(grid: Grid, closed: Bools) -> int:
    ends, buses = grid.network.far_bus.reshape(-1, 2)[closed], len(grid.bus_index)
    links = coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(buses, buses))
    return int(connected_components(links, directed=False, return_labels=False))


def _breach(grid: Grid, closed: Bools) -> float:
    switched = replace(grid, closed=closed)
    flows = solve_batch(switched, topology_of(switched), grid.points)
    return float(worst_breach(grid, flows, of_units=False)[0])
