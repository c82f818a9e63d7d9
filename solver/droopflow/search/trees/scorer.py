"""Scores new configurations, from the checkpoint or on the executor, and keeps the accounts."""

import math
import time
from collections.abc import Callable

import numpy as np

from droopflow.search.executor import Session
from droopflow.search.jobs import Evaluate
from droopflow.search.population import Population
from droopflow.search.problem import Floats
from droopflow.search.run import Progress
from droopflow.search.trees.checkpoint import Checkpoint
from droopflow.search.trees.front import Front

# A round is one call to each worker, then a save and a look at the clock. Its size never changes a score.
_ROUND_S = 1.0
_FIRST_ROUND_ROWS = 16
_JOB_S = 0.04
_JOB_ROWS = (32, 256)


class OutOfTimeError(Exception):
    """The time limit has passed."""


class Scorer:
    def __init__(
        self,
        session: Session,
        front: Front,
        checkpoint: Checkpoint | None,
        budget: int,
        progress: Callable[[Progress], None] | None,
    ) -> None:
        self._session, self._checkpoint, self._progress = session, checkpoint, progress
        self._rows_per_s = _FIRST_ROUND_ROWS / _ROUND_S
        self.front, self.budget, self.spent = front, budget, 0

    def score(self, configurations: Floats) -> Population:
        """The rows' scores, in their order. The search's first round runs however late it is."""
        saved = self._checkpoint.recall(configurations) if self._checkpoint else {}
        order, parts = list(saved), []
        if saved:
            scores = np.array(list(saved.values()))
            parts.append(Population(configurations[order], scores[:, 1:], scores[:, 0]))
            self._record(parts[-1])
        new = [row for row in range(len(configurations)) if row not in saved]
        while new:
            if self.spent and time.monotonic() >= self.front.deadline:
                raise OutOfTimeError
            size = math.ceil(len(new) / max(round(len(new) / (self._rows_per_s * _ROUND_S)), 1))
            rows, new = new[: max(size, 2)], new[max(size, 2) :]
            order += rows
            parts.append(self._round(configurations[rows]))
            self._record(parts[-1])
        return Population.join(*parts).take(np.argsort(order))

    def _round(self, configurations: Floats) -> Population:
        began, count = time.monotonic(), len(configurations)
        job_rows = min(max(self._rows_per_s * _JOB_S, _JOB_ROWS[0]), _JOB_ROWS[1])
        jobs = min(2 * math.ceil(count / job_rows / 2), count)  # an even number keeps two workers level
        outcomes = self._session.run(
            [Evaluate(rows) for rows in np.array_split(configurations, jobs)], math.inf
        )
        scored = Population.join(*(outcome.found for outcome in outcomes if outcome.found is not None))
        rate = count / max(time.monotonic() - began, 1e-6)
        # A few rows that were quick say little about the rate.
        if count >= self._rows_per_s * _ROUND_S / 2 or count >= rate * _JOB_S or rate > self._rows_per_s:
            self._rows_per_s = min(rate, 8 * self._rows_per_s)
        if self._checkpoint:
            self._checkpoint.save(scored)
        return scored

    def _record(self, scored: Population) -> None:
        self.spent += len(scored)
        self.front.add(scored)
        self.report()

    def report(self) -> None:
        if self._progress is not None:
            self._progress(Progress(self.spent, self.budget, *self.front.so_far(), self.front.checked))
