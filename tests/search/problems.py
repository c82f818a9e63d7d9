"""Problems whose optima are known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from droopflow.search.problem import Evaluation, Space


@dataclass(frozen=True)
class Formula:
    """`terms` maps candidates to a list of objective columns and a list of constraint columns."""

    space: Space
    terms: Callable

    def evaluate(self, candidates):
        objectives, constraints = self.terms(candidates)
        return Evaluation(
            np.column_stack(objectives), np.column_stack([np.empty((len(candidates), 0)), *constraints])
        )


class Recorded:
    """Keeps every batch that a problem is given."""

    def __init__(self, problem):
        self.space, self._problem, self.batches = problem.space, problem, []

    def evaluate(self, candidates):
        self.batches.append(candidates.copy())
        return self._problem.evaluate(candidates)

    @property
    def rows(self):
        return np.concatenate(self.batches)


def box(lower, upper, integer=()):
    whole = np.isin(np.arange(len(lower)), integer)
    return Space(np.array(lower, dtype=float), np.array(upper, dtype=float), whole)


def _sphere(x):
    return [((x - 1.5) ** 2).sum(axis=1)], []


def _rosenbrock(x):
    return [(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(axis=1)], []


def _rastrigin(x):
    return [(x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(axis=1)], []


def _disc(x):
    return [x.sum(axis=1)], [(x**2).sum(axis=1) - 1]


def _mixed(x):
    """The budget x0 + x1 + x2 <= 9 binds: the optimum is 1.25, at (3, 4, 2)."""
    return [((x - [3.4, 4.3, 3.0]) ** 2).sum(axis=1)], [(x.sum(axis=1) - 9) / 10]


def _integers(x):
    return [np.abs(x - np.arange(x.shape[1]) * 3).sum(axis=1)], []


def _impossible(x):
    return [x[:, 0]], [1 + (x[:, 0] - 0.3) ** 2]


def _zdt2(x):
    """The front is concave: f2 = 1 - f1²."""
    g = 1 + 9 * x[:, 1:].mean(axis=1)
    return [x[:, 0], g * (1 - (x[:, 0] / g) ** 2)], []


def _octant(x):
    """The front is the unit sphere, and only the constraint holds it there."""
    return list(x.T), [1 - (x**2).sum(axis=1)]


_COST = 1 + np.arange(20) / 10
_NORMALS = np.random.default_rng(0).normal(size=(300, 20))
_NORMALS /= np.linalg.norm(_NORMALS, axis=1, keepdims=True)


def _crowded(x):
    """Linear cost in a unit ball, 300 planes that miss the ball, and 10 variables without effect."""
    used = x[:, :20]
    planes = np.einsum("bi,ci->bc", used, _NORMALS) - 1.01
    return [30_000 + 100 * (used * _COST).sum(axis=1)], [((used**2).sum(axis=1) - 1) / 10, planes]


SPHERE = Formula(box([-5] * 4, [5] * 4), _sphere)
ROSENBROCK = Formula(box([-2] * 8, [3] * 8), _rosenbrock)
RASTRIGIN = Formula(box([-4] * 6, [6.5] * 6), _rastrigin)
DISC = Formula(box([-1] * 2, [4] * 2), _disc)
MIXED = Formula(box([0] * 3, [20] * 3, integer=[0, 1]), _mixed)
INTEGERS = Formula(box([0] * 10, [32] * 10, integer=range(10)), _integers)
IMPOSSIBLE = Formula(box([0], [1]), _impossible)
ZDT2 = Formula(box([0] * 10, [1] * 10), _zdt2)
OCTANT = Formula(box([0] * 3, [1] * 3), _octant)
CROWDED = Formula(box([-1] * 30, [2] * 30), _crowded)
CROWDED_OPTIMUM = 30_000 - 100 * np.linalg.norm(_COST)
