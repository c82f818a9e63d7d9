"""Evaluated candidates, and the ways to order them."""

from dataclasses import dataclass
from typing import Self

import moocore
import numpy as np
from numpy.typing import NDArray

from droopflow.search.problem import Floats, Problem
from droopflow.search.thinning import thinned, worth

Indices = NDArray[np.intp]

ARCHIVE_SIZE = 200
# During a search: a point that is thinned out early could be dominated by nothing that comes later.
WORKING_ARCHIVE_SIZE = 800


@dataclass(frozen=True, slots=True)
class Population:
    """Candidates with their scores, one row each."""

    candidates: Floats
    objectives: Floats
    violation: Floats

    @classmethod
    def score(cls, problem: Problem, candidates: Floats) -> Self:
        evaluation = problem.evaluate(candidates)
        return cls(candidates, evaluation.objectives, evaluation.violation)

    @classmethod
    def join(cls, *parts: "Population") -> Self:
        return cls(
            np.concatenate([part.candidates for part in parts]),
            np.concatenate([part.objectives for part in parts]),
            np.concatenate([part.violation for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.violation)

    def take(self, rows: Indices | slice) -> "Population":
        return Population(self.candidates[rows], self.objectives[rows], self.violation[rows])

    def spread(self, count: int) -> "Population":
        """At most `count` rows, evenly spaced from the first to the last."""
        return self.take(np.linspace(0, len(self) - 1, min(count, len(self))).round().astype(np.intp))


def _rising(rows: Indices, scores: Floats) -> tuple[Indices, Indices]:
    """The rows by rising score: the first with each score, and those that repeat one."""
    order = scores[rows].argsort(kind="stable")
    rows, repeated = rows[order], np.zeros(len(rows), dtype=np.bool_)
    repeated[1:] = scores[rows[1:]] == scores[rows[:-1]]
    return rows[~repeated], rows[repeated]


def best_first(population: Population) -> Indices:
    """Order by constraint domination: violation, then Pareto rank, then worth. Repeated scores go last."""
    objectives, violation = population.objectives, population.violation
    # One number a row tells repeats apart at a fraction of the cost of sorting on every objective.
    blend = (objectives * np.pi ** np.arange(objectives.shape[1])).sum(axis=1)
    feasible, repeats = _rising(np.flatnonzero(violation == 0), blend)
    if objectives.shape[1] > 1 and len(feasible) > 1:
        rank = moocore.pareto_rank(objectives[feasible])
        leading = rank == rank.min()
        worthiest = (-worth(objectives[feasible[leading]])).argsort()
        feasible = np.concatenate(
            (feasible[leading][worthiest], feasible[~leading][rank[~leading].argsort(kind="stable")])
        )
    return np.concatenate((feasible, *_rising(np.flatnonzero(violation), violation), repeats))


def archive(*parts: Population, size: int = ARCHIVE_SIZE) -> Population:
    """The feasible rows that no other dominates, by rising first objective; or the least-violating row."""
    population = Population.join(*parts)
    objectives = population.objectives
    rows = np.flatnonzero(population.violation == 0)
    if len(rows) == 0:
        return population.take(population.violation.argmin(0, keepdims=True))
    if objectives.shape[1] == 1:
        return population.take(rows[objectives[rows, 0].argmin(0, keepdims=True)])
    rows = rows[moocore.is_nondominated(objectives[rows])]
    rows = rows[thinned(objectives[rows], size)]
    return population.take(rows[objectives[rows, 0].argsort(kind="stable")])
