"""The local polish: SLSQP over the continuous variables, with each gradient from one batch.

Variables are scaled to the unit box, and the objective to a fixed length of its first gradient. SLSQP sees
only the nearest constraints, and starts again with more when it steps over another. It aims a margin inside
them; as its iterates still come from outside, a run that is cut short ends with a few steps back in.
"""

import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize, nnls

from droopflow.search.jobs import Host, Outcome
from droopflow.search.population import Population
from droopflow.search.problem import Floats, Problem, Space

_DIFFERENCE_STEP = 1e-6
_MARGIN = 1e-6
_TOLERANCE = 1e-9
# SLSQP starts from unit curvature and is slow to learn a flatter one, so a steep objective converges sooner.
_FIRST_GRADIENT = 100.0
_RESTORING_STEPS = 5
_NEAREST_PER_VARIABLE = 2


def polished_variables(space: Space) -> NDArray[np.intp]:
    return np.flatnonzero(~space.integer & (space.upper > space.lower))


@dataclass(frozen=True)
class Polish:
    """Minimise a weighted sum of the objectives from `start`."""

    start: Floats
    weights: Floats
    evaluations: int
    island: None = None

    def run(self, host: Host, deadline: float) -> Outcome:
        model = _LocalModel(host.problem, self, deadline)
        settled = False
        with suppress(_Spent):
            settled = _descend(model)
        model.release_reserve()
        with suppress(_Spent):
            _restore(model)
        return Outcome(model.best, model.spent, settled)


class _Spent(Exception):
    """The evaluations or the time ran out."""


class _Overstepped(Exception):
    """An iterate breaks a constraint that SLSQP was not shown."""


class _LocalModel:
    """The problem as a vector [objective, constraints...] over the unit box. Keeps the best point seen."""

    def __init__(self, problem: Problem, job: Polish, deadline: float) -> None:
        self._problem, self._job, self._deadline = problem, job, deadline
        self._free = polished_variables(problem.space)
        self._lower, self._upper = problem.space.lower[self._free], problem.space.upper[self._free]
        self._allowed = job.evaluations - _RESTORING_STEPS
        self._best_score = (np.inf, np.inf)
        self._cached = (b"", np.empty(0))
        self.best: Population | None = None
        self.spent = 0
        # The last iterate, with its values and their Jacobian.
        self.point: Floats = (job.start[self._free] - self._lower) / (self._upper - self._lower)
        self.values: Floats = np.empty(0)
        self.slopes: Floats = np.empty((0, 0))

    def release_reserve(self) -> None:
        self._allowed, self._deadline = self._job.evaluations, np.inf

    def values_at(self, point: Floats) -> Floats:
        if (key := point.tobytes()) != self._cached[0]:
            self._cached = (key, self._evaluate(point[None])[0])
        return self._cached[1]

    def slopes_at(self, point: Floats) -> Floats:
        if not self.slopes.size or not np.array_equal(point, self.point):
            values = self.values_at(point)
            steps = np.where(point > 1 - _DIFFERENCE_STEP, -_DIFFERENCE_STEP, _DIFFERENCE_STEP)
            self.slopes = (self._evaluate(point + np.diag(steps)) - values).T / steps
            self.point, self.values = point.copy(), values
        return self.slopes

    def _evaluate(self, points: Floats) -> Floats:
        job = self._job
        late = time.monotonic() >= self._deadline
        if late or self.spent + len(points) > self._allowed or not np.isfinite(points).all():
            raise _Spent
        candidates = np.repeat(job.start[None], len(points), axis=0)
        candidates[:, self._free] = (self._lower + points * (self._upper - self._lower)).clip(
            self._lower, self._upper
        )
        evaluation = self._problem.evaluate(candidates)
        self.spent += len(points)
        merit = (evaluation.objectives * job.weights).sum(axis=1)
        violation = evaluation.violation
        row = np.lexsort((merit, violation))[0]
        if (score := (violation[row], merit[row])) < self._best_score:
            self._best_score = score
            self.best = Population(candidates, evaluation.objectives, violation).take(np.array([row]))
        return np.concatenate((merit[:, None], evaluation.constraints), axis=1)


def _descend(model: _LocalModel) -> bool:
    """Run SLSQP until it ends by itself, and tell whether it converged."""
    model.slopes_at(model.point)
    shown = np.zeros(len(model.values), dtype=np.bool_)
    while True:
        shown[_near_constraints(model)] = True
        with suppress(_Overstepped):
            return _run_slsqp(model, shown)


def _near_constraints(model: _LocalModel) -> NDArray[np.intp]:
    """Rows of the breached constraints and of the nearest others, by the linear model."""
    length = np.linalg.norm(model.slopes[1:], axis=1)
    movable = np.flatnonzero(length > 0)
    distance = -(model.values[1:][movable] + _MARGIN) / length[movable]
    count = np.count_nonzero(distance <= 0) + _NEAREST_PER_VARIABLE * len(model.point) + 10
    nearest = distance.argsort(kind="stable")[:count]
    within_box = distance[nearest] <= np.sqrt(len(model.point))
    rows: NDArray[np.intp] = 1 + movable[nearest[within_box]]
    return rows


def _run_slsqp(model: _LocalModel, shown: NDArray[np.bool_]) -> bool:
    rows, hidden = np.flatnonzero(shown), np.flatnonzero(~shown)[1:]
    origin = model.values[0]
    scale = max(float(np.linalg.norm(model.slopes[0])), 1e-4 * abs(origin)) or 1.0
    scale /= _FIRST_GRADIENT

    def watch_hidden(point: Floats) -> None:
        breached = hidden[model.values_at(point)[hidden] > 0]
        if len(breached) and model.slopes_at(point)[breached].any():
            raise _Overstepped

    def gradient(point: Floats) -> Floats:
        watch_hidden(point)
        scaled: Floats = model.slopes_at(point)[0] / scale
        return np.ascontiguousarray(scaled)

    room = {
        "type": "ineq",
        "fun": lambda point: -_MARGIN - model.values_at(point)[rows],
        "jac": lambda point: -model.slopes_at(point)[rows],
    }
    result = minimize(
        lambda point: (model.values_at(point)[0] - origin) / scale,
        model.point,
        jac=gradient,
        method="SLSQP",
        bounds=[(0.0, 1.0)] * len(model.point),
        constraints=[room] if len(rows) else [],
        options={"ftol": _TOLERANCE * _FIRST_GRADIENT, "maxiter": 1000},
    )
    watch_hidden(result.x)
    return bool(result.success)


def _restore(model: _LocalModel) -> None:
    """Take the shortest steps from the last iterate into the feasible set, on its Jacobian."""
    if not model.slopes.size:
        return
    point, values, rows = model.point, model.values, _near_constraints(model)
    identity = np.eye(len(point))
    normals = np.concatenate((model.slopes[rows], identity, -identity))
    for attempt in range(_RESTORING_STEPS):
        breach = values[rows].max(initial=0.0)
        if breach <= 0:
            return
        # The Jacobian is stale, so each further attempt aims deeper.
        excess = np.concatenate((values[rows] + _MARGIN + 0.5 * attempt * breach, point - 1, -point))
        step = _shortest_step(normals, excess)
        if step is None:
            return
        point = (point + step).clip(0.0, 1.0)
        values = model.values_at(point)


def _shortest_step(normals: Floats, excess: Floats) -> Floats | None:
    """The least d with excess + normals·d <= 0, from the dual, which is non-negative least squares."""
    system = np.vstack((-normals.T, excess))
    target = np.zeros(len(system))
    target[-1] = 1.0
    try:
        residual: Floats = system @ nnls(system, target)[0] - target
    except RuntimeError:  # its iteration limit
        return None
    return residual[:-1] / -float(residual[-1]) if residual[-1] < -1e-9 else None
