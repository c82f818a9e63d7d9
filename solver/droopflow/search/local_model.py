"""What a local search sees of a problem: values and slopes over the unit box of its continuous variables."""

import time

import numpy as np
from numpy.typing import NDArray

from droopflow.search.population import Population
from droopflow.search.problem import Effort, Evaluation, Floats, Problem, Space, evaluated

_DIFFERENCE_STEP = 1e-6
# Steps aim this far inside the constraints.
MARGIN = 1e-6
RESTORING_STEPS = 5
_CLIFF = 100.0  # a hundred gross breaches
_NEAREST_PER_VARIABLE = 2
_GRADIENTS_TO_SPARE = 8
# After so many, SLSQP's line search gives up, and takes its last trial however bad.
_TRIALS_OF_A_FAILURE = 11


def polished_variables(space: Space) -> NDArray[np.intp]:
    return np.flatnonzero(~space.integer & (space.upper > space.lower))


class SpentError(Exception):
    """The evaluations or the time ran out."""


class LocalModel:
    """The problem as a vector [objective, constraints...] over the unit box. Keeps the best point seen."""

    def __init__(
        self, problem: Problem, start: Floats, weights: Floats, evaluations: int, deadline: float
    ) -> None:
        self._problem, self._start, self._weights, self._deadline = problem, start, weights, deadline
        self._free = polished_variables(problem.space)
        self._lower, self._upper = problem.space.lower[self._free], problem.space.upper[self._free]
        self._span = self._upper - self._lower
        self._allowed = evaluations - RESTORING_STEPS
        self._best_score = (np.inf, np.inf)
        self._cached = (b"", np.empty(0))
        self._foreseen = (b"", np.empty((0, 0)))  # the slopes at a trial
        self._trials, self._first_trial_was_taken = 0, True
        self.failed_steps = 0  # in a row
        self.best: Population | None = None
        self.spent = 0
        # The last iterate, with its values and their Jacobian.
        self.point: Floats = (start[self._free] - self._lower) / self._span
        self.best_point = self.point
        self.values: Floats = np.empty(0)
        self.slopes: Floats = np.empty((0, 0))

    def release_reserve(self) -> None:
        self._allowed, self._deadline = self._allowed + RESTORING_STEPS, np.inf

    def start_again(self, point: Floats) -> None:
        self.point, self.slopes, self.failed_steps = point, np.empty((0, 0)), 0

    def values_at(self, point: Floats) -> Floats:
        if (key := point.tobytes()) != self._cached[0]:
            self._cached = (key, self._evaluate(point[None])[0])
        return self._cached[1]

    def trial_at(self, point: Floats) -> Floats:
        """The values at a step of a line search.

        A call of the problem costs as much as a gradient's rows. So while first trials are being taken, the
        slopes come in the same batch.
        """
        if (key := point.tobytes()) != self._cached[0]:
            self._trials += 1
            can_waste = self.spent + _GRADIENTS_TO_SPARE * len(point) < self._allowed
            if self._trials == 1 and self._first_trial_was_taken and can_waste:
                self._foreseen = key, self._tangent(point)
        return self.values_at(point)

    def slopes_at(self, point: Floats) -> Floats:
        if not self.slopes.size or (point != self.point).any():
            self.slopes = self._foreseen[1] if point.tobytes() == self._foreseen[0] else self._tangent(point)
            self.point, self.values = point.copy(), self.values_at(point)
            self.failed_steps = (self.failed_steps + 1) * (self._trials >= _TRIALS_OF_A_FAILURE)
            self._trials, self._first_trial_was_taken = 0, self._trials <= 1
        return self.slopes

    def secants_at(self, point: Floats, reach: Floats) -> tuple[Floats, Floats]:
        """Take the slopes at the point. Gives the objective's over this far, below and above it."""
        runs = np.stack((-np.minimum(reach, point), np.minimum(reach, 1 - point)))
        self._require(runs.size + len(point) + 1)
        self.slopes = self._tangent(point)
        self.point, self.values = point.copy(), self.values_at(point)
        probes = self._candidates(point + np.vstack([np.diag(run) for run in runs]))
        objectives, constraints = evaluated(self._problem, probes, "forecast")
        self.spent += len(probes)
        rises = (self._merit(objectives) - self.values[0]).reshape(runs.shape)
        # A side on which the problem has no solution says nothing of the slopes, and must not be taken.
        has_none = constraints.max(axis=1, initial=0.0) > _CLIFF + self.values[1:].max(initial=0.0)
        is_shut = has_none.reshape(runs.shape) | (np.abs(runs) < _DIFFERENCE_STEP)
        rises[is_shut], runs[is_shut] = 0.0, 0.0
        self.slopes[0] = (rises[1] - rises[0]) / np.maximum(runs[1] - runs[0], _DIFFERENCE_STEP)
        wall = self.slopes[0] + np.array([[-1.0], [1.0]]) * _CLIFF * np.abs(self.slopes[0]).max()
        falling, rising = np.divide(rises, runs, out=wall, where=~is_shut)
        return falling, rising

    def _tangent(self, point: Floats) -> Floats:
        """The slopes at a point. Its values come in the same batch."""
        steps = _difference_steps(point)
        table = self._evaluate(np.concatenate((point[None], point + np.diag(steps))), "near")
        self._cached = point.tobytes(), table[0].copy()
        slopes: Floats = (table[1:] - table[0]).T
        slopes /= steps
        return slopes

    def _require(self, evaluations: int) -> None:
        if time.monotonic() >= self._deadline or self.spent + evaluations > self._allowed:
            raise SpentError

    def _evaluate(self, points: Floats, effort: Effort = "whole") -> Floats:
        """A row for each point. The first may become the best."""
        self._require(len(points))
        if not np.isfinite(points).all():
            raise SpentError
        candidates = self._candidates(points)
        objectives, constraints = evaluated(self._problem, candidates, effort)
        self.spent += len(points)
        merit, violation = self._merit(objectives), Evaluation(objectives[:1], constraints[:1]).violation
        if (score := (violation[0], merit[0])) < self._best_score:
            self._best_score, self.best_point = score, points[0].copy()
            self.best = Population(candidates[:1].copy(), objectives[:1].copy(), violation)
        return np.concatenate((merit[:, None], constraints), axis=1)

    def _candidates(self, points: Floats) -> Floats:
        candidates = self._start[None].repeat(len(points), axis=0)
        free = self._lower + points * self._span
        candidates[:, self._free] = np.minimum(np.maximum(free, self._lower), self._upper)
        return candidates

    def _merit(self, objectives: Floats) -> Floats:
        merit: Floats = (objectives * self._weights).sum(axis=1)
        return merit


def _difference_steps(point: Floats) -> Floats:
    return np.where(point > 1 - _DIFFERENCE_STEP, -_DIFFERENCE_STEP, _DIFFERENCE_STEP)


def near_constraints(model: LocalModel) -> NDArray[np.intp]:
    """Rows of the breached constraints and of the nearest others, by the linear model."""
    length = np.linalg.norm(model.slopes[1:], axis=1)
    movable = np.flatnonzero(length > 0)
    distance = -(model.values[1:][movable] + MARGIN) / length[movable]
    count = np.count_nonzero(distance <= 0) + _NEAREST_PER_VARIABLE * len(model.point) + 10
    nearest = distance.argsort(kind="stable")[:count]
    within_box = distance[nearest] <= np.sqrt(len(model.point))
    rows: NDArray[np.intp] = 1 + movable[nearest[within_box]]
    return rows
