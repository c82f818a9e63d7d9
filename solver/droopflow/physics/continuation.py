"""Continuation in the load scale, for many rows at once.

Each row keeps its last equilibrium and the lowest scale above it that failed. The next scale is the
nearest predicted end: where the units' active or reactive headroom or the voltage margin runs out
(by secants), or the vertex of the nose curve (by a parabola). Bisection takes over where predictions
stall. Newton starts from the last equilibrium, so its first step is the tangent predictor.
"""

from typing import NamedTuple

import numpy as np

from droopflow.model.grid import Bools, Floats, Grid, Ints, Points
from droopflow.physics.batch import Flows, solve_batch, start_widths
from droopflow.physics.kernel import newton, tables
from droopflow.physics.kernel.tables import Start
from droopflow.physics.topology import Topology

KINDS = ("saddle_node", "limit_induced", "voltage_limit", "out_of_range", "unbounded", "no_equilibrium")
SADDLE_NODE, LIMIT_INDUCED, VOLTAGE_LIMIT, OUT_OF_RANGE, UNBOUNDED, NO_EQUILIBRIUM = range(6)
LIMITS = ("p_max", "q_max", "s_max")

LARGEST_SCALE = 1e9
MOST_ENTRY_FLOWS = 16
# Flows for which predictions may fail to halve the bracket, or to find one.
PATIENCE, PATIENCE_WITHOUT_BRACKET = 3, 8
# A flow beyond the nose is slow and tells little, so stop short of the predicted one.
NOSE_APPROACH = 0.98
# A limit ends the curve if a free unit would reach it within this many tolerances.
NEARNESS = 10


class Ends(NamedTuple):
    """Where each row's curve ends."""

    load_scale: Floats  # the largest found with an equilibrium; NaN without any, inf without an end
    kind: Ints  # an index into KINDS
    limit: Ints  # (rows, units): the index into LIMITS that ends a limit-induced curve, or −1
    weakest_bus: Ints  # −1 without an equilibrium
    v_min: Floats
    flows: Ints


class Continuation:
    """The curves of a number of rows."""

    def __init__(
        self,
        grid: Grid,
        topology: Topology,
        points: Points,
        tree_of_row: Ints | None,
        count: int,
        *,
        limited: bool,
        within_voltage_limits: bool,
        tolerance: float,
    ) -> None:
        self.grid, self.topology, self.points, self.tree_of_row = grid, topology, points, tree_of_row
        self.limited, self.tolerance = limited, tolerance
        limits, units = grid.case.limits, len(grid.case.generators)
        self.v_range = (limits.v_min_pu, limits.v_max_pu) if within_voltage_limits else (-np.inf, np.inf)
        # The last three equilibria, and the last two samples of each margin; newest first.
        self.scales, self.v_mins = np.full((2, count, 3), np.nan)
        self.margin_scales, self.margins = np.full((2, 3, count, 2), np.nan)
        self.headroom = np.full((count, 2, units, len(LIMITS)), np.nan)
        self.is_free = np.zeros((count, units, len(LIMITS)), dtype=np.bool_)
        self.frequency = np.ones(count)
        self.failed_at = np.full(count, np.inf)
        self.failure = np.zeros(count, dtype=np.int64)  # CONVERGED if only a voltage limit was passed
        self.is_certain = np.zeros(count, dtype=np.bool_)
        self.weakest_bus, self.flows = np.full(count, -1), np.zeros(count, dtype=np.int64)
        self.start = Start(*(np.zeros((count, width)) for width in start_widths(grid, topology)))

    def run(self) -> Ends:
        """Follow every row to its end."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            self._enter()
            self._climb()
            return self._ends()

    def _enter(self) -> None:
        """Find a first equilibrium: at the row's own load, or else on the side that its failure points to."""
        rows, too_low = np.arange(len(self.flows)), np.zeros(len(self.flows))
        own = np.broadcast_to(self.points.load_scale[:, 0], rows.shape)
        scale = np.where(own > 0, own, 1.0)
        for _ in range(MOST_ENTRY_FLOWS):
            flows, holds = self._solve(rows, scale, None)
            too_high_voltage = flows.converged & (flows.least(tables.V_MIN) >= self.v_range[0])
            wants_load = np.isin(flows.status, (tables.SURPLUS, tables.REACTIVE_SURPLUS)) | too_high_voltage
            too_low[rows[wants_load]] = scale[wants_load]
            self._note_failures(rows, scale, flows, ~holds & ~wants_load)
            rows = rows[~holds]
            if not len(rows):
                return
            low, high = too_low[rows], self.failed_at[rows]
            scale = np.where(np.isinf(high), 2 * low, (low + high) / 2)

    def _climb(self) -> None:
        rows = np.flatnonzero(np.isfinite(self.scales[:, 0]))
        stalls, mark = np.zeros(len(self.flows), dtype=np.int64), np.full(len(self.flows), np.inf)
        while True:
            low, high = self.scales[rows, 0], self.failed_at[rows]
            closed = high - low <= self.tolerance * low
            going = ~(closed & self.is_certain[rows]) & (low < LARGEST_SCALE)
            rows, low, high, closed = rows[going], low[going], high[going], closed[going]
            if not len(rows):
                return
            halved = high - low < mark[rows] / 2
            stalls[rows] = np.where(halved, 0, stalls[rows] + 1)
            mark[rows] = np.where(halved, high - low, mark[rows])
            stalled = stalls[rows] > np.where(np.isinf(high), PATIENCE_WITHOUT_BRACKET, PATIENCE)
            scale = np.where(closed, high, self._next_scale(rows, low, high, stalled))
            flows, holds = self._solve(rows, scale, Start(*(array[rows] for array in self.start)))
            self._note_failures(rows, scale, flows, ~holds)
            # Newton may fail only because it started far away. Such a failure is tried again from nearby.
            self.is_certain[rows[~holds & (scale - low <= NEARNESS * self.tolerance * low)]] = True
            self.failed_at[rows[holds & closed]] = mark[rows[holds & closed]] = np.inf

    def _next_scale(self, rows: Ints, low: Floats, high: Floats, stalled: Bools) -> Floats:
        x, y = self.margin_scales[:, rows], self.margins[:, rows]
        slope = (y[..., 0] - y[..., 1]) / (x[..., 0] - x[..., 1])
        roots = np.where(slope < 0, x[..., 0] - y[..., 0] / slope, np.inf)
        ends = np.vstack([roots, low + NOSE_APPROACH * (self._nose(rows) - low)])
        step = self.tolerance * low
        end = np.where(ends > low - step, ends, np.inf).min(axis=0)
        # Aim just short of the end, so that one more flow, just beyond it, closes the bracket.
        aim = np.clip(end - 0.4 * step, low + 0.9 * step, high - 0.9 * step)
        fallback = np.minimum((low + high) / 2, 2 * low)
        return np.where(stalled | (end > high + step), fallback, np.minimum(aim, 2 * low))

    def _nose(self, rows: Ints) -> Floats:
        """The vertex of the parabola scale(v_min) through the last three equilibria."""
        scale, v = self.scales[rows].T, self.v_mins[rows].T
        near, far = (scale[0] - scale[1]) / (v[0] - v[1]), (scale[1] - scale[2]) / (v[1] - v[2])
        curvature = (near - far) / (v[0] - v[2])
        slope = near + curvature * (v[0] - v[1])
        return np.where((curvature < 0) & (near < 0), scale[0] - slope**2 / (4 * curvature), np.inf)

    def _solve(self, rows: Ints, scale: Floats, start: Start | None) -> tuple[Flows, Bools]:
        """Solve and record one flow for each of these rows. Gives where it holds."""
        flows = solve_batch(
            self.grid,
            self.topology,
            self.points.take(rows)._replace(load_scale=scale[:, np.newaxis]),
            tree_of_row=None if self.tree_of_row is None else self.tree_of_row[rows],
            start=start,
            limited=self.limited,
            detail="phasors",
            tolerance=min(1e-8, self.tolerance / 100),
        )
        self.flows[rows] += 1
        v_min, v_max = flows.least(tables.V_MIN), flows.most(tables.V_MAX)
        holds = flows.converged & (v_min >= self.v_range[0]) & (v_max <= self.v_range[1])
        self._note_margins(rows, scale, flows)
        kept, points = rows[holds], flows.points
        for history, value in ((self.scales, scale), (self.v_mins, v_min)):
            history[kept] = np.column_stack([value[holds], history[kept, :2]])
        solution = flows.as_start()
        for array, value in zip(self.start, solution, strict=True):
            array[kept] = value[holds]
        p, q, q_free = flows.unit_p, flows.unit_q, solution.q_mode == 0
        headroom = np.stack([points.p_max - p, points.q_max - q, points.rating - np.hypot(p, q)], axis=-1)
        self.headroom[kept, 1], self.headroom[kept, 0] = self.headroom[kept, 0], headroom[holds]
        is_free = np.stack([solution.p_mode == 0, q_free, q_free], axis=-1)
        self.is_free[kept] = (is_free & (points.rating > 0)[..., np.newaxis])[holds] & self.limited
        magnitude = flows.magnitude[holds]
        self.weakest_bus[kept] = np.where(magnitude > 0, magnitude, np.inf).argmin(axis=1)
        self.frequency[kept] = flows.least(tables.FREQUENCY)[holds]
        return flows, holds

    def _note_margins(self, rows: Ints, scale: Floats, flows: Flows) -> None:
        """Sample the active, reactive and voltage margins. A failed flow's imbalance is a negative margin."""
        points, ok, lack = flows.points, flows.converged, flows.most(tables.IMBALANCE)
        v_min = flows.least(tables.V_MIN)
        if np.isfinite(self.v_range[0]):
            self._sample(2, rows, scale, ok, v_min - self.v_range[0], flows.most(tables.V_MAX) - v_min)
        if not self.limited:
            return
        circle = np.sqrt(np.maximum(points.rating**2 - flows.unit_p**2, 0.0))
        axes = (
            (points.p_max - flows.unit_p, tables.SHORTAGE, points.load_p),
            (np.clip(points.q_max, -circle, circle) - flows.unit_q, tables.REACTIVE_SHORTAGE, points.load_q),
        )
        for axis, (room, status, load) in enumerate(axes):
            least = np.min([room[:, island.units].sum(axis=1) for island in self.topology.islands], axis=0)
            known = ok | ((flows.status == status) & (lack > 0))
            self._sample(axis, rows, scale, known, np.where(ok, least, -lack), scale * load.sum(axis=1))

    def _sample(
        self, axis: int, rows: Ints, scale: Floats, known: Bools, margin: Floats, used: Floats
    ) -> None:
        """Add a sample. A first one is paired with a guess at no load: the margin plus `used`."""
        rows, x, y = rows[known], self.margin_scales[axis], self.margins[axis]
        is_first = np.isnan(x[rows, 0])
        x[rows, 1] = np.where(is_first, 0.0, x[rows, 0])
        y[rows, 1] = np.where(is_first, (margin + used)[known], y[rows, 0])
        x[rows, 0], y[rows, 0] = scale[known], margin[known]

    def _note_failures(self, rows: Ints, scale: Floats, flows: Flows, failed: Bools) -> None:
        status = np.where(flows.converged | (flows.most(tables.IMBALANCE) > 0), flows.status, tables.COLLAPSE)
        self.failed_at[rows[failed]], self.failure[rows[failed]] = scale[failed], status[failed]
        self.is_certain[rows[failed]] = flows.converged[failed]

    def _ends(self) -> Ends:
        scale, v_min = self.scales[:, 0], self.v_mins[:, 0]
        now, before = self.headroom[:, 0], self.headroom[:, 1]
        rate = (before - now) * (scale / (scale - self.scales[:, 1]))[:, np.newaxis, np.newaxis]
        # The relative rise in load that would use up each headroom.
        distance = np.where(self.is_free, now / np.fmax(rate, self.points.rating[..., np.newaxis]), np.inf)
        nearest, reach = distance.min(axis=(1, 2)), NEARNESS * self.tolerance
        ran_out = np.isin(self.failure, (tables.SHORTAGE, tables.REACTIVE_SHORTAGE)) & np.isfinite(nearest)
        at_edge = (v_min < 1.01 * newton.LEAST_VOLTAGE) | (self.frequency < 1.01 * newton.LEAST_FREQUENCY)
        kind = np.select(
            [
                np.isnan(scale),
                scale >= LARGEST_SCALE,
                self.failure == tables.CONVERGED,
                at_edge,
                ran_out | (nearest < reach),
            ],
            [NO_EQUILIBRIUM, UNBOUNDED, VOLTAGE_LIMIT, OUT_OF_RANGE, LIMIT_INDUCED],
            SADDLE_NODE,
        )
        ends_it = (kind == LIMIT_INDUCED)[:, np.newaxis] & (
            distance.min(axis=2) <= np.maximum(nearest, reach)[:, np.newaxis]
        )
        limit = np.where(ends_it, distance.argmin(axis=2), -1)
        return Ends(
            np.where(kind == UNBOUNDED, np.inf, scale), kind, limit, self.weakest_bus, v_min, self.flows
        )
