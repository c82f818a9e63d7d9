"""Many load flows on one network in one call, on per-unit arrays. Every study runs on this."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from droopflow.model.grid import Bools, Floats, Grid, Ints, Points
from droopflow.physics.kernel import tables
from droopflow.physics.kernel.blocks import solve_rows
from droopflow.physics.kernel.lanes import WIDTH
from droopflow.physics.kernel.newton import Rules
from droopflow.physics.kernel.tables import Island, Outputs, Start, Work, allocate_work
from droopflow.physics.topology import Topology

Detail = Literal["summary", "magnitudes", "phasors"]
# About a third of a millisecond of work: far above the cost of a call, far below a whole batch.
_NODES_PER_PIECE = 12_000
_NO_ROWS = np.zeros(0, dtype=np.int64)
_FLAT = Start(*np.zeros((len(Start._fields), 0, 0)))


@dataclass(frozen=True)
class Flows:
    """Per-unit results with a row for each flow. An island without equilibrium has zeros."""

    summary: Floats  # (islands, tables.SUMMARY_ROWS, flows)
    live: Bools  # the buses that have a generator in their island
    points: Points
    raw: Outputs

    @property
    def status(self) -> Ints:
        """tables.CONVERGED, or the cause of one island's failure."""
        return np.asarray(self.summary[:, tables.STATUS].max(axis=0), dtype=np.int64)

    @property
    def converged(self) -> Bools:
        return np.asarray(self.status == tables.CONVERGED)

    @property
    def frequency(self) -> Floats:
        """A column for each island."""
        return self.summary[:, tables.FREQUENCY].T

    @property
    def unit_p(self) -> Floats:
        return self.raw.unit_p.T

    @property
    def unit_q(self) -> Floats:
        return self.raw.unit_q.T

    @property
    def unit_v(self) -> Floats:
        """The voltage behind each unit's output impedance."""
        return self.raw.unit_v.T

    @property
    def unit_modes(self) -> tuple[Ints, Ints]:
        """For P and for Q: −1 at the lower limit, 1 at the upper, 0 on droop."""
        p_mode, q_mode = np.divmod(self.raw.unit_limit.T.astype(np.int64) + 4, 3)
        return p_mode - 1, q_mode - 1

    @property
    def magnitude(self) -> Floats:
        """Bus voltages; needs the detail "magnitudes" or "phasors"."""
        return self.raw.magnitude.T

    @property
    def voltage(self) -> NDArray[np.complex128]:
        """Bus voltages; needs the detail "phasors"."""
        return (self.raw.voltage[0::2] + 1j * self.raw.voltage[1::2]).T

    @property
    def current(self) -> NDArray[np.complex128]:
        """The series current that arrives at each branch's to_bus; needs the detail "phasors"."""
        return (self.raw.current[0::2] + 1j * self.raw.current[1::2]).T

    def as_start(self) -> Start:
        """These flows as the start of others; needs the detail "phasors"."""
        modes = (mode.astype(np.float64) for mode in self.unit_modes)
        return Start(self.frequency, self.raw.voltage.T, self.raw.current.T, self.unit_p, self.unit_q, *modes)

    def total(self, row: int) -> Floats:
        """A row of the summary, added over the islands."""
        return np.asarray(self.summary[:, row].sum(axis=0))

    def least(self, row: int) -> Floats:
        """A row of the summary, at its least over the islands."""
        return np.asarray(self.summary[:, row].min(axis=0))

    def most(self, row: int) -> Floats:
        """A row of the summary, at its most over the islands."""
        return np.asarray(self.summary[:, row].max(axis=0))


def solve_batch(
    grid: Grid,
    topology: Topology,
    points: Points,
    *,
    tree_of_row: Ints | None = None,
    start: Start | None = None,
    limited: bool = True,
    detail: Detail = "summary",
    tolerance: float | None = 1e-10,
    threads: int = 1,
) -> Flows:
    """Solve a flow for each row of `points`.

    `tree_of_row` picks each flow's tree from `radial_topologies`; runs of the same tree are fastest.
    `start` comes from `Flows.as_start`; with no `tolerance` it is taken as the solution.
    """
    trees = _NO_ROWS if tree_of_row is None else _plain(tree_of_row, np.int64)
    points, count = _checked(grid, points, None if tree_of_row is None else len(trees))
    network = _plain_tuple(grid.network)
    summary = np.empty((len(topology.islands), tables.SUMMARY_ROWS, count))
    out = _allocate_outputs(grid, count, detail)
    start = _FLAT if start is None else _checked_start(grid, topology, start, count)
    for index, island in enumerate(map(_plain_tuple, topology.islands)):
        _require_indices("tree_of_row", trees, len(island.trees))
        if (
            island.size < len(grid.bus_index)
            and (topology.island_of_bus[points.unit_bus[:, island.units]] != index).any()
        ):
            raise ValueError("unit_bus must keep each unit in its own island")
        rules = Rules(tolerance or 0.0, limited, topology.shares_signal[index], tolerance is not None)
        island_start = start._replace(frequency=_plain(start.frequency[:, index : index + 1], np.float64))
        solve = partial(
            solve_rows,
            network,
            island,
            trees,
            points,
            island_start,
            rules,
            out._replace(summary=summary[index]),
        )
        _share_out(solve, island, count, threads)
    return Flows(summary, topology.island_of_bus >= 0, points, out)


def _share_out(solve: Callable[[Work, int, int], None], island: Island, count: int, threads: int) -> None:
    """Solve every row. Threads take pieces as they come free, since flows differ in cost."""
    piece = WIDTH * max(_NODES_PER_PIECE // island.size // WIDTH, 1)
    firsts = iter(range(0, count, piece))

    def work_through() -> None:
        work = allocate_work(island)
        for first in firsts:
            solve(work, first, min(first + piece, count))

    threads = min(threads, count // piece)
    if threads < 2:
        solve(allocate_work(island), 0, count)
        return
    others = [_thread_pool().submit(work_through) for _ in range(threads - 1)]
    work_through()
    for other in others:
        other.result()


@cache
def _thread_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="droopflow")


def _plain(array: NDArray[Any], dtype: Any) -> NDArray[Any]:
    # Any other layout, or a read-only array such as Ray hands out, would compile the kernel again.
    return array if array.flags.carray and array.dtype == dtype else np.array(array, dtype=dtype, order="C")


def _plain_tuple(parts: Any) -> Any:
    if isinstance(parts, tuple):
        return type(parts)(*map(_plain_tuple, parts))
    return _plain(parts, parts.dtype) if isinstance(parts, np.ndarray) else parts


def _require_indices(name: str, indices: NDArray[Any], count: int) -> None:
    if indices.size and (indices.min() < 0 or indices.max() >= count):
        raise ValueError(f"{name} must lie in 0 … {count - 1}")


def _checked(grid: Grid, points: Points, count: int | None) -> tuple[Points, int]:
    """The points as plain arrays, and the number of flows. The kernel trusts these shapes."""
    arrays = []
    for name, array, own in zip(Points._fields, points, grid.points, strict=True):
        if array is not own:
            if count is None and len(array) != 1:
                count = len(array)
            if array.shape not in (own.shape, (count, own.shape[1])):
                raise ValueError(f"{name} has the shape {array.shape}, not ({count or 1}, {own.shape[1]})")
            if own.dtype == np.int64:
                _require_indices(name, array, len(grid.bus_index))
        arrays.append(_plain(array, own.dtype))
    return Points(*arrays), 1 if count is None else count


def _checked_start(grid: Grid, topology: Topology, start: Start, count: int) -> Start:
    units = [len(grid.case.generators)] * 4
    widths = [len(topology.islands), 2 * len(grid.bus_index), 2 * len(grid.closed), *units]
    for name, array, width in zip(Start._fields, start, widths, strict=True):
        if array.shape not in ((1, width), (count, width)):
            raise ValueError(f"the start's {name} has the shape {array.shape}, not ({count}, {width})")
    return Start(*(_plain(array, np.float64) for array in start))


def _allocate_outputs(grid: Grid, count: int, detail: Detail) -> Outputs:
    buses, units = len(grid.bus_index), len(grid.case.generators)
    return Outputs(
        summary=np.zeros((0, count)),
        unit_p=np.zeros((units, count)),
        unit_q=np.zeros((units, count)),
        unit_v=np.zeros((units, count)),
        unit_limit=np.zeros((units, count)),
        magnitude=np.zeros((0 if detail == "summary" else buses, count)),
        voltage=np.zeros((2 * buses if detail == "phasors" else 0, count)),
        current=np.zeros((2 * len(grid.closed) if detail == "phasors" else 0, count)),
    )
