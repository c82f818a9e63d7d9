"""The whole Pareto front of a stream of scored configurations, in bounded memory."""

import math
import time
from collections.abc import Callable

import numpy as np

from droopflow.blas import one_blas_thread
from droopflow.search.population import Population
from droopflow.search.problem import Floats

REFUSED_VIOLATION = 1.0
_MOST_WAITING_ROWS = 200_000
_MOST_LATE_REFUSALS = 20
_CHECKS_PER_REPORT = 16


class Front:
    """Rows wait until the front is wanted, so that `admit` hears of as few as possible."""

    def __init__(self, admit: Callable[[Floats], bool] | None, deadline: float = math.inf) -> None:
        self._admit, self.deadline = admit, deadline
        self._feasible: list[Population] = []
        self._waiting = 0
        # Refusals are kept too, so that a `settle` that Ctrl-C broke off goes on where it was.
        self._verdicts: dict[bytes, bool] = {}
        self._late_refusals = 0
        self._nearest: Population | None = None  # the answer if the front stays empty
        self._refused: Population | None = None
        self._least: Floats | None = None
        self.cut_short = False
        self.report: Callable[[], None] | None = None  # called now and then while rows are checked

    @property
    def checked(self) -> int:
        """How many rows `admit` has been asked about."""
        return len(self._verdicts)

    def add(self, scored: Population) -> None:
        feasible = scored.take(np.flatnonzero(scored.violation == 0))
        if len(feasible):
            least = feasible.objectives.min(axis=0)
            self._least = least if self._least is None else np.minimum(least, self._least)
        both = scored if self._nearest is None else Population.join(self._nearest, scored)
        self._nearest = both.take(both.violation.argmin(0, keepdims=True))
        self._feasible.append(feasible)
        self._waiting += len(feasible)
        if self._waiting >= _MOST_WAITING_ROWS:
            self.settle()

    def so_far(self) -> tuple[Floats, float]:
        """The least of each objective and the least violation, whatever `admit` will say."""
        assert self._nearest is not None
        least = self._nearest.objectives[0] if self._least is None else self._least
        return least, float(self._nearest.violation[0])

    def settle(self) -> Population:
        """The front by rising first objective, one row for each score; or the row nearest to feasible."""
        pool = Population.join(*self._feasible)
        # In this order no row dominates an earlier one, and ties do not depend on the order of arrival.
        left = np.lexsort((*pool.candidates.T[::-1], *pool.objectives.T[::-1]))
        kept = []
        with one_blas_thread():  # set once here, the limit costs each check nothing
            while len(left):
                row, left = left[0], left[1:]
                if self._admits(pool.candidates[row]):
                    kept.append(row)
                    left = left[(pool.objectives[left] < pool.objectives[row]).any(axis=1)]
                elif self._refused is None:
                    self._refused = pool.take(np.array([row]))
        front = pool.take(np.array(kept, dtype=np.intp))
        self._feasible, self._waiting = [front], 0
        if kept:
            return front
        if self._refused is not None:
            return Population(
                self._refused.candidates, self._refused.objectives, np.array([REFUSED_VIOLATION])
            )
        assert self._nearest is not None
        return self._nearest

    def _admits(self, configuration: Floats) -> bool:
        """Past the deadline, a few refusals end the asking. Rows that were admitted before still count."""
        if self._admit is None:
            return True
        if (key := configuration.tobytes()) in self._verdicts:
            return self._verdicts[key]
        if self._late_refusals >= _MOST_LATE_REFUSALS:
            self.cut_short = True
            return False
        admitted = self._verdicts[key] = self._admit(configuration)
        self._late_refusals += not admitted and time.monotonic() >= self.deadline
        if self.report is not None and self.checked % _CHECKS_PER_REPORT == 0:
            self.report()
        return admitted
