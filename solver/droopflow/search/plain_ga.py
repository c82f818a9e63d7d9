"""The generational, real-valued GA that the papers compare their hybrids with (Goodarzi & Kazemi, 3.2)."""

import numpy as np

from droopflow.search.operators import Ranked, breed, tournament
from droopflow.search.population import Population
from droopflow.search.problem import Floats


class PlainGA(Ranked):
    """Children replace their parents, better or not. Only the two best members live on."""

    size = 50
    batch_size = size - 2

    def _offspring(self, members: Floats, count: int) -> Floats:
        parents, mates = (tournament(self._random, members, count) for _ in range(2))
        return breed(self._space, self._random, parents, mates)

    def tell(self, scored: Population) -> None:
        if self.members is not None and len(self.members) == self.size:
            self.members = self.members.take(np.arange(self.size - len(scored)))
        self.receive(scored)
