"""The mixed-integer ant colony of Kreishan & Zobaa, II-D.

Ants are drawn from Gaussian kernels that sit on the best solutions so far, ranked by the oracle penalty of
Schlüter & Gerdts (2010). Several objectives are decomposed into subproblems by the utopia-nadir balance.
Each subproblem has its own kernels and oracle, and all of them rank every ant.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from droopflow.search.choice import balance_target, utopia_and_nadir
from droopflow.search.operators import repeats_last, uniform
from droopflow.search.population import Population, archive
from droopflow.search.problem import Floats, Space
from droopflow.search.strategy import snap

_ANTS = 100
_KERNELS = 15
_FIRST_ORACLE = 1e9
_PATIENCE = 10  # generations without progress before a restart
_PROGRESS = 1e-4  # the least relative gain that counts
_RESTART_DECADES = 2
_FAVOUR = 2  # the extra weight of the objective that a subproblem leans to


def oracle_penalty(objective: Floats, residual: Floats, oracle: float) -> Floats:
    """Below the oracle only the residual counts, until it is 0. Above it, the excess and the residual mix."""
    excess = objective - oracle
    gap = np.abs(excess)
    ratio = np.sqrt(gap / np.where(residual > 0, residual, 1.0))
    share = np.where(residual > gap, ratio / 2, 1 - 0.5 / np.maximum(ratio, 1.0))
    mixed = share * gap + (1 - share) * residual
    above = np.where(residual < gap / 3, gap * (1 - 1 / (3 * np.sqrt(3))), mixed)
    return np.where(excess > 0, above, np.where(residual > 0, residual, excess))


def deviations(space: Space, kernels: Floats, generation: int) -> Floats:
    """The kernels' widest gap less their narrowest, over the generation. Integers never stop moving."""
    ordered = np.sort(kernels, axis=0)
    narrowest = np.diff(ordered, axis=0).min(axis=0)
    sigma = (ordered[-1] - ordered[0] - narrowest) / generation
    floor = max(1 / generation, (1 - 1 / np.sqrt(max(space.integer.sum(), 1))) / 2)
    return np.asarray(np.maximum(sigma, floor * space.integer))


class Subproblem:
    """One run of the colony after another, each with the best feasible result so far as its oracle."""

    def __init__(self, weights: Floats) -> None:
        self.weights = weights
        self.kernels: Population | None = None  # best first
        self.oracle: Population | None = None
        self._generation = 1
        self._stalled = 0
        self._record = np.full(len(weights) + 1, np.inf)

    def sample(self, space: Space, random: Generator, count: int) -> Floats:
        if self.kernels is None or len(self.kernels) < _KERNELS:
            return self._scout(space, random, count)
        kernels = self.kernels.candidates
        pheromone = np.arange(_KERNELS, 0, -1)
        chosen = random.choice(_KERNELS, size=(count, kernels.shape[1]), p=pheromone / pheromone.sum())
        means = np.take_along_axis(kernels, chosen, axis=0)
        return means + deviations(space, kernels, self._generation) * random.standard_normal(means.shape)

    def rank(self, ants: Population, target: Callable[[Floats], Floats]) -> None:
        pool = ants if self.kernels is None else Population.join(self.kernels, ants)
        values = target(pool.objectives)
        oracle = _FIRST_ORACLE if self.oracle is None else float(target(self.oracle.objectives)[0])
        # The objective breaks ties, as its last digits are lost beside a distant oracle.
        order = np.lexsort((values, oracle_penalty(values, pool.violation, oracle)))
        self.kernels = pool.take(repeats_last(pool, order)[:_KERNELS])

    def age(self) -> None:
        """Count a generation, and restart if the best kernel has long stood still."""
        if self.kernels is None:
            return
        best = self.kernels.take(np.zeros(1, dtype=np.intp))
        scores = np.append(best.objectives[0], best.violation)
        self._generation += 1
        self._stalled += 1
        if (np.abs(scores - self._record) > _PROGRESS * np.abs(scores)).any():
            self._record, self._stalled = scores, 0
        if self._stalled >= _PATIENCE:
            if best.violation[0] == 0:
                self.oracle = best
            self.kernels, self._generation, self._stalled = best, 1, 0

    def _scout(self, space: Space, random: Generator, count: int) -> Floats:
        """A run's first ants: anywhere, or at all distances from the oracle's solution."""
        anywhere = uniform(space, random, count)
        if self.oracle is None:
            return anywhere
        reach = 10.0 ** (-_RESTART_DECADES * random.random((count, 1)))
        return np.asarray(self.oracle.candidates + reach * (anywhere - self.oracle.candidates))


def subproblem_weights(objectives: int) -> Floats:
    """The even balance; with several objectives also each alone, and a balance that leans to each."""
    even, alone = np.ones((1, objectives)), np.eye(objectives)
    weights = even if objectives == 1 else np.vstack((even, alone, even + _FAVOUR * alone))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


class AntColony:
    batch_size = _ANTS

    def __init__(self, space: Space, seed: np.random.SeedSequence, budget: int) -> None:
        self._space = space
        self._random = np.random.default_rng(seed)
        self._front: Population | None = None
        self.subproblems: list[Subproblem] = []

    def ask(self, count: int) -> Floats:
        space, random = self._space, self._random
        if not self.subproblems:
            return uniform(space, random, count)
        # The even balance gets half of the ants, which draws the search to the middle of the front.
        others = len(self.subproblems) - 1
        counts = random.multinomial(count, [0.5] + [0.5 / others] * others) if others else [count]
        ants = [each.sample(space, random, n) for each, n in zip(self.subproblems, counts, strict=True)]
        return snap(space, np.concatenate(ants))

    def tell(self, scored: Population) -> None:
        self.receive(scored)
        for subproblem in self.subproblems:
            subproblem.age()

    def receive(self, migrants: Population) -> None:
        objectives = migrants.objectives.shape[1]
        if not self.subproblems:
            self.subproblems = [Subproblem(weights) for weights in subproblem_weights(objectives)]
        if objectives == 1:
            self.subproblems[0].rank(migrants, np.ravel)
            return
        self._front = archive(migrants) if self._front is None else archive(self._front, migrants)
        utopia, nadir = utopia_and_nadir(self._front.objectives)
        for each in self.subproblems:
            each.rank(migrants, partial(balance_target, utopia=utopia, nadir=nadir, weights=each.weights))
