"""The imperialist competitive algorithm, and its hybrid with the GA (Goodarzi & Kazemi 2017, 3.3 and 3.4).

Countries stand best first, and a country's cost is its place. The best country of an empire is its
imperialist, so a colony that overtakes the imperialist takes over by being sorted ahead of it.
"""

import numpy as np

from droopflow.search.operators import Ranked, breed, fuzzy_order, one_gene_each, uniform
from droopflow.search.population import Indices, Population
from droopflow.search.problem import Floats, Space

_EMPIRES = 8
_ASSIMILATION = 2.0  # a colony moves by up to this many times its distance from the imperialist
_REVOLUTION_RATE = 0.3
_COLONY_WEIGHT = 0.05


def compete(empire: Indices) -> Indices:
    """The strongest empire takes the weakest one's weakest colony, and any empire left without colonies."""
    names, imperialists, own = np.unique(empire, return_index=True, return_inverse=True)
    colonies = np.bincount(own) - 1
    colony_cost = (np.bincount(own, weights=np.arange(len(own))) - imperialists) / np.maximum(colonies, 1)
    total_cost = imperialists + _COLONY_WEIGHT * colony_cost
    strongest, weakest = total_cost.argmin(), total_cost.argmax()
    own[np.flatnonzero(own == weakest)[-1]] = strongest
    own[np.bincount(own)[own] == 1] = strongest
    return np.asarray(names[own])


class ImperialistCompetition(Ranked):
    size = 80
    batch_size = size - _EMPIRES

    def __init__(self, space: Space, seed: np.random.SeedSequence, budget: int) -> None:
        super().__init__(space, seed, budget)
        self.empire: Indices = np.empty(0, dtype=np.intp)  # of each member, once the empires are founded
        self._moved: Indices = np.empty(0, dtype=np.intp)

    def _offspring(self, members: Floats, count: int) -> Floats:
        random = self._random
        moved, imperialists = self._pick_colonies(count)
        revolts = random.random(count) < _REVOLUTION_RATE
        goals = members[np.where(revolts, random.integers(moved), imperialists)]
        colonies = members[moved]
        colonies += random.uniform(0, _ASSIMILATION, colonies.shape) * (goals - colonies)
        redrawn = revolts[:, None] & one_gene_each(random, colonies)
        return np.where(redrawn, uniform(self._space, random, count), colonies)

    def tell(self, scored: Population) -> None:
        if self.members is None or len(self.empire) == 0:
            self.receive(scored)
        else:
            self._settle(self.members, scored)

    def receive(self, migrants: Population) -> None:
        if self.members is None or len(self.empire) == 0:
            super().receive(migrants)
            if self.members is not None and len(self.members) == self.size:
                self._found_empires()
        else:
            migrants = migrants.take(fuzzy_order(migrants)[: self.batch_size])
            weakest = self._colonies()[::-1][: len(migrants)]
            self._replace(self.members, weakest, migrants, only_if_better=True)

    def _found_empires(self) -> None:
        """The best countries rule, and share the others at random in proportion to their power."""
        power = np.arange(_EMPIRES, 0, -1)
        shares = np.cumsum(power) / power.sum()
        colonies = np.searchsorted(shares, (np.arange(self.batch_size) + 0.5) / self.batch_size)
        self.empire = np.concatenate((np.arange(_EMPIRES), self._random.permutation(colonies)))

    def _imperialist_of_each(self) -> Indices:
        return np.asarray((self.empire == np.arange(_EMPIRES)[:, None]).argmax(axis=1)[self.empire])

    def _colonies(self) -> Indices:
        return np.flatnonzero(self._imperialist_of_each() != np.arange(self.size))

    def _pick_colonies(self, count: int) -> tuple[Indices, Indices]:
        self._moved = self._random.permutation(self._colonies())[:count]
        return self._moved, self._imperialist_of_each()[self._moved]

    def _settle(self, members: Population, scored: Population) -> None:
        self._replace(members, self._moved, scored, only_if_better=False)
        self.empire = compete(self.empire)

    def _replace(self, members: Population, rows: Indices, new: Population, *, only_if_better: bool) -> None:
        pool = Population.join(members, new)
        place = fuzzy_order(pool).argsort()
        kept, newcomers = np.arange(self.size), self.size + np.arange(len(new))
        kept[rows] = np.where(only_if_better & (place[rows] < place[newcomers]), rows, newcomers)
        order = place[kept].argsort()
        self.members, self.empire = pool.take(kept[order]), self.empire[order]


class ImperialistGA(ImperialistCompetition):
    """Between assimilation and competition, each empire breeds new colonies from its own countries."""

    _breeds_next = False

    def _offspring(self, members: Floats, count: int) -> Floats:
        if not self._breeds_next:
            return super()._offspring(members, count)
        moved, _ = self._pick_colonies(count)
        compatriots = self.empire[moved, None] == self.empire
        drawn = (self._random.random((4, count, self.size)) + compatriots).argmax(axis=2)
        parents, mates = members[np.minimum(drawn[:2], drawn[2:])]
        return breed(self._space, self._random, parents, mates)

    def _settle(self, members: Population, scored: Population) -> None:
        self._replace(members, self._moved, scored, only_if_better=self._breeds_next)
        if self._breeds_next:
            self.empire = compete(self.empire)
        self._breeds_next = not self._breeds_next
