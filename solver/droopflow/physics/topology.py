"""The islands of a network, in the form that the kernel solves."""

from typing import NamedTuple

import numpy as np

from droopflow.errors import InputError
from droopflow.model.grid import Bools, Grid, Ints
from droopflow.physics.kernel.tables import TREE_COLUMNS, Island
from droopflow.physics.kernel.trees import grow_trees


class Topology(NamedTuple):
    """The energised islands for one set of closed branches, or for many radial ones."""

    islands: tuple[Island, ...]
    shares_signal: tuple[bool, ...]


def _spanning_trees(grid: Grid, closed: Bools, root: int, first_bus: int) -> tuple[Ints, Ints]:
    far_bus, bus_count = grid.network.far_bus, len(grid.bus_index)
    near_bus = far_bus.reshape(-1, 2)[:, ::-1].reshape(-1)
    leaving = np.argsort(near_bus, kind="stable")
    starts = np.searchsorted(near_bus[leaving], np.arange(bus_count + 1))
    trees = np.zeros((len(closed), bus_count, TREE_COLUMNS), dtype=np.int64)
    sizes = np.zeros(len(closed), dtype=np.int64)
    grow_trees(starts, leaving, np.array(far_bus), np.array(closed, order="C"), root, first_bus, trees, sizes)
    return trees, sizes


def radial_topologies(grid: Grid, closed: Bools) -> Topology:
    """One tree for each row of `closed`. Each must be radial and reach every bus."""
    bus_count = len(grid.bus_index)
    trees, sizes = _spanning_trees(grid, closed, grid.signal_bus or 0, 0)
    if (sizes != bus_count).any() or (closed.sum(axis=1) != bus_count - 1).any():
        raise InputError("the closed lines must form a tree that reaches every bus")
    island = Island(trees, bus_count, np.arange(len(grid.case.generators)), 0)
    return Topology((island,), (grid.signal_bus is not None,))


def topology_of(grid: Grid) -> Topology:
    """The topology of the case's own closed branches."""
    return radial_topologies(grid, grid.closed[np.newaxis])
