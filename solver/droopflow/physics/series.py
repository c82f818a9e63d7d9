"""A load flow for each row of a time series, on NumPy arrays in engineering units."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from droopflow.errors import InputError
from droopflow.model.case import Case
from droopflow.model.grid import Bools, Floats, Grid, to_grid
from droopflow.physics.batch import Flows, solve_batch
from droopflow.physics.causes import FAILURES
from droopflow.physics.kernel import tables
from droopflow.physics.metrics import METRICS, measure
from droopflow.physics.series_inputs import ByElement, check_inputs
from droopflow.physics.topology import Topology, topology_of
from droopflow.physics.violations import TOLERANCE

# Bus-rows solved in one call. This bounds the memory beyond the inputs and the results.
_NODES_PER_CHUNK = 2**19
_LEAST_CHUNK_ROWS = 64
_CAUSES = np.array(["", *(FAILURES[status][0] for status in sorted(FAILURES))], dtype=np.object_)
_VIOLATIONS = ("frequency", "voltage", "current", "unit", "unserved")


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesResult:
    """Arrays with a row for each flow, and columns in the case's order. Without equilibrium, NaN."""

    converged: Bools
    cause: NDArray[np.object_]  # text; empty for a row that converged
    island_frequency_hz: Floats  # (rows, islands)
    v_min_pu: Floats
    v_max_pu: Floats
    v_pu: Floats | None  # (rows, buses), 0 at a dead bus; None with voltages=False
    p_kw: Floats  # (rows, generators)
    q_kvar: Floats
    metrics: dict[str, Floats]
    violations: dict[str, Bools]  # for each kind of limit, the converged rows that break one

    @property
    def frequency_hz(self) -> Floats:
        """The frequency of the first island."""
        return self.island_frequency_hz[:, 0]

    @property
    def within_limits(self) -> Bools:
        """The rows that have an equilibrium and break no limit."""
        return np.asarray(self.converged & ~np.any(list(self.violations.values()), axis=0))


def solve_series(
    case: Case,
    *,
    load_scale: ArrayLike | None = None,
    load_kw: ArrayLike | None = None,
    bus_load_kw: ByElement | None = None,
    bus_load_kvar: ByElement | None = None,
    renewable_kw: ByElement | None = None,
    available: Mapping[str, ArrayLike] | None = None,
    enforce_limits: bool = True,
    voltages: bool = True,
    threads: int | None = None,
) -> SeriesResult:
    """Solve an independent load flow for each row. What is not given stays as in the case.

    A series is a one-dimensional array, or one number for all rows. `bus_load_kw`, `bus_load_kvar` and
    `renewable_kw` map ids to series, or are arrays with a column for each bus or renewable. `available`
    maps ids of generators, renewables and dump loads to booleans. `threads` defaults to every core.
    """
    if threads is None:
        threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    elif not isinstance(threads, int | np.integer) or threads < 1:
        raise InputError(f"threads is {threads!r}; give a whole number from 1 up")
    inputs = check_inputs(case, load_scale, load_kw, bus_load_kw, bus_load_kvar, renewable_kw, available)
    grid = to_grid(case)
    topology = topology_of(grid)
    result = _allocate(case, inputs.count, len(topology.islands), voltages)
    chunk = max(_NODES_PER_CHUNK // len(case.buses), _LEAST_CHUNK_ROWS)
    for first in range(0, inputs.count, chunk):
        rows = slice(first, min(first + chunk, inputs.count))
        flows = solve_batch(
            grid,
            topology,
            inputs.points(grid, rows),
            limited=enforce_limits,
            detail="magnitudes" if voltages else "summary",
            threads=threads,
        )
        _record(result, rows, grid, topology, flows, enforce_limits)
    return result


def _allocate(case: Case, count: int, islands: int, voltages: bool) -> SeriesResult:
    def columns(width: int) -> Floats:
        # Column by column, as the kernel writes them.
        return np.empty((count, width), order="F")

    return SeriesResult(
        converged=np.empty(count, dtype=np.bool_),
        cause=np.empty(count, dtype=np.object_),
        island_frequency_hz=columns(islands),
        v_min_pu=np.empty(count),
        v_max_pu=np.empty(count),
        v_pu=columns(len(case.buses)) if voltages else None,
        p_kw=columns(len(case.generators)),
        q_kvar=columns(len(case.generators)),
        metrics={name: np.empty(count) for name in METRICS},
        violations={kind: np.zeros(count, dtype=np.bool_) for kind in _VIOLATIONS},
    )


def _record(
    result: SeriesResult, rows: slice, grid: Grid, topology: Topology, flows: Flows, enforce_limits: bool
) -> None:
    status = flows.status
    for island in topology.islands:
        has_unit = flows.points.rating[:, island.units].any(axis=1)
        if not has_unit.all():
            status = np.where(has_unit, status, tables.SHORTAGE)
    converged = status == tables.CONVERGED
    result.converged[rows], result.cause[rows] = converged, _CAUSES[status]
    # One product scales a result, blanks the rows that failed, and puts it in its place.
    blank = np.where(converged, 1.0, np.nan)
    figures = [
        (result.island_frequency_hz, flows.frequency, grid.case.frequency_hz),
        (result.v_min_pu, flows.least(tables.V_MIN), 1.0),
        (result.v_max_pu, flows.most(tables.V_MAX), 1.0),
        (result.p_kw, flows.unit_p, grid.base_kva),
        (result.q_kvar, flows.unit_q, grid.base_kva),
        *((result.metrics[name], values, 1.0) for name, values in measure(grid, flows).items()),
    ]
    if result.v_pu is not None:
        figures.append((result.v_pu, flows.magnitude, 1.0))
    for target, values, base in figures:
        np.multiply(values.T, blank if base == 1 else blank * base, out=target[rows].T)
    for kind, broken in _broken_limits(grid, flows, enforce_limits).items():
        result.violations[kind][rows] = broken & converged


def _broken_limits(grid: Grid, flows: Flows, enforce_limits: bool) -> dict[str, Bools]:
    case, points = grid.case, flows.points
    f_min, f_max = (hz / case.frequency_hz for hz in case.frequency_range_hz)
    broken = {
        "frequency": (flows.least(tables.FREQUENCY) < f_min - TOLERANCE)
        | (flows.most(tables.FREQUENCY) > f_max + TOLERANCE),
        "voltage": (flows.least(tables.V_MIN) < case.limits.v_min_pu - TOLERANCE)
        | (flows.most(tables.V_MAX) > case.limits.v_max_pu + TOLERANCE),
        "current": flows.most(tables.MOST_LOADING) > 1 + TOLERANCE,
    }
    if not flows.live.all():
        broken["unserved"] = np.asarray((points.load_scale * points.load_p[:, ~flows.live] > 0).any(axis=1))
    # The kernel holds Q inside the rating's circle, but P only to its own range.
    p, q, rating = flows.unit_p, flows.unit_q, points.rating
    if not enforce_limits or (np.maximum(points.p_max, -points.p_min) > rating).any():
        excesses = p - points.p_max, points.p_min - p, q - points.q_max, points.q_min - q
        excess = np.maximum(np.max(excesses, axis=0), np.hypot(p, q) - rating)
        broken["unit"] = ((excess > TOLERANCE * rating) & (rating > 0)).any(axis=1)
    return broken
