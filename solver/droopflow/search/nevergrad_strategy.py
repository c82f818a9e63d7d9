"""nevergrad's optimisers as strategies."""

import threading
from typing import Any

import numpy as np

from droopflow.search.population import Population
from droopflow.search.problem import Floats, Space
from droopflow.search.strategy import from_unit_box, to_unit_box

NAMES = ("CMA", "DE", "DiagonalCMA", "PSO", "RealSpacePSO", "RotationInvariantDE", "TwoPointsDE")

# These move in a box of their own, the arctangent of their values, and stall if bounded a second time.
_SELF_BOUNDING = ("PSO",)
_BATCH_SIZE = 32
_INFEASIBLE_LOSS = 1000.0  # above arcsinh of any float

_building = threading.Lock()


def _build(name: str, variables: int, seed: int, budget: int) -> Any:
    # nevergrad draws from numpy's global generator as it loads and builds, so that is put back.
    with _building:
        state = np.random.get_state()
        try:
            import nevergrad  # takes seconds, so only those who use it pay

            bounds = {} if name in _SELF_BOUNDING else {"lower": 0.0, "upper": 1.0}
            # CMA needs two dimensions; a spare one is ignored.
            box = nevergrad.p.Array(shape=(max(variables, 2),), **bounds)
            box.random_state = np.random.RandomState(seed)
            return nevergrad.optimizers.registry[name](box, budget=budget, num_workers=_BATCH_SIZE)
        finally:
            np.random.set_state(state)


class NevergradStrategy:
    """Searches the unit box on one loss, in which any feasible candidate beats any infeasible one."""

    def __init__(self, name: str, space: Space, seed: np.random.SeedSequence, budget: int) -> None:
        self.batch_size = _BATCH_SIZE
        self._space = space
        self._random = np.random.default_rng(seed)
        self._optimiser = _build(name, len(space.lower), int(self._random.integers(2**32)), budget)
        self._self_bounding = name in _SELF_BOUNDING
        self._asked: list[Any] = []
        self._early: list[Population] = []
        self._weights: Floats = np.empty(0)

    def ask(self, count: int) -> Floats:
        self._asked = [self._optimiser.ask() for _ in range(count)]
        unit = np.array([point.value for point in self._asked])
        if self._self_bounding:
            unit = 0.5 + np.arctan(unit) / np.pi
        return from_unit_box(self._space, unit[:, : len(self._space.lower)])

    def tell(self, scored: Population) -> None:
        if not self._weights.size:
            self._weights = self._draw_weights(scored.objectives)
        for point, loss in zip(self._asked, self._losses(scored), strict=True):
            self._optimiser.tell(point, loss)
        while self._early:
            self.receive(self._early.pop())

    def receive(self, migrants: Population) -> None:
        if not self._weights.size:  # no loss can be given before the first batch has set the scales
            self._early.append(migrants)
            return
        box = self._optimiser.parametrization
        rows = to_unit_box(self._space, migrants.candidates).clip(0.0, 1.0)
        if self._self_bounding:
            rows = np.tan(np.pi * (rows - 0.5))
        for row, loss in zip(rows, self._losses(migrants), strict=True):
            self._optimiser.tell(box.spawn_child(new_value=np.resize(row, box.dimension)), loss)

    def _draw_weights(self, objectives: Floats) -> Floats:
        """Several objectives become one sum, in a direction that the seed picks."""
        if objectives.shape[1] == 1:
            return np.ones(1)
        scale = np.median(np.abs(objectives - np.median(objectives, axis=0)), axis=0)
        weights: Floats = self._random.uniform(0.5, 1.5, len(scale)) / np.where(scale > 0, scale, 1.0)
        return weights

    def _losses(self, scored: Population) -> list[float]:
        # These optimisers only compare losses, so squeezing them changes nothing but their range.
        merit = np.arcsinh((scored.objectives * self._weights).sum(axis=1))
        losses = np.where(scored.violation > 0, _INFEASIBLE_LOSS + np.log1p(scored.violation), merit)
        return [float(loss) for loss in losses]
