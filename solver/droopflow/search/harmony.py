"""Harmony search, and its hybrid with the GA (Abedini, Moradi & Hosseinian 2016, 3.1 and Table 1)."""

import numpy as np

from droopflow.search.operators import Ranked, breed, nudge, tournament, uniform
from droopflow.search.problem import Floats

_MEMORY_RATE = 0.8
_PITCH_RATE = 0.45
_BANDWIDTH = 0.01  # of each variable's range


class HarmonySearch(Ranked):
    """The members are the harmony memory. A new harmony displaces the worst one if it is fitter."""

    size = batch_size = 20

    def _offspring(self, members: Floats, count: int) -> Floats:
        space, random = self._space, self._random
        shape = (count, members.shape[1])
        recalled = np.take_along_axis(members, random.integers(len(members), size=shape), axis=0)
        pitch = random.uniform(-_BANDWIDTH, _BANDWIDTH, shape)
        adjusted = nudge(space, recalled, pitch, random.random(shape) < _PITCH_RATE)
        return np.where(random.random(shape) < _MEMORY_RATE, adjusted, uniform(space, random, count))


class HarmonyGA(HarmonySearch):
    """Improvises and breeds in turn. The best of the memory and its children become the next memory."""

    _breeds_next = False

    def _offspring(self, members: Floats, count: int) -> Floats:
        breeds, self._breeds_next = self._breeds_next, not self._breeds_next
        if not breeds:
            return super()._offspring(members, count)
        parents, mates = (tournament(self._random, members, count) for _ in range(2))
        return breed(self._space, self._random, parents, mates)
