"""Scores new configurations, from the checkpoint or on the executor, and keeps the accounts."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from droopflow.search.executor import Session
from droopflow.search.population import Population
from droopflow.search.problem import Floats
from droopflow.search.run import Progress
from droopflow.search.trees.checkpoint import Checkpoint
from droopflow.search.trees.front import Front
from droopflow.search.trees.jobs import Score
from droopflow.search.trees.pace import Pace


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
        self.session, self.checkpoint, self._progress, self.pace = session, checkpoint, progress, Pace()
        self.front, self.budget, self.spent = front, budget, 0

    @property
    def is_late(self) -> bool:
        """The search's first job runs however late it is."""
        return self.spent > 0 and time.monotonic() >= self.front.deadline

    def score(self, configurations: Floats) -> Population:
        """The rows' scores, in their order."""
        known, new = None, np.arange(len(configurations))
        if self.checkpoint:
            known, new = self.checkpoint.recall([configurations]).split(configurations)
        order, parts = [np.delete(np.arange(len(configurations)), new)], []
        if known is not None:
            parts.append(known)
            self.record(known, len(known))
        for job, done in self.session.stream(self._jobs(configurations[new]), math.inf):
            self.pace.learn(done.evaluations, done.seconds)
            if self.checkpoint:
                self.checkpoint.save(done.found)
            order.append(new[job.first : job.first + done.evaluations])
            parts.append(done.found)
            self.record(done.found, done.evaluations)
        if sum(map(len, parts)) < len(configurations):
            raise OutOfTimeError
        return Population.join(*parts).take(np.concatenate(order).argsort())

    def _jobs(self, rows: Floats) -> Iterator[Score]:
        first = 0
        while first < len(rows) and not self.is_late:
            count = self.pace.rows(len(rows) - first, self.session.width)
            yield Score(first, rows[first : first + count])
            first += count

    def record(self, found: Population | None, evaluations: int) -> None:
        self.spent += evaluations
        if found is not None:
            self.front.add(found)
        self.report()

    def report(self) -> None:
        if self._progress is not None and self.spent:
            self._progress(Progress(self.spent, self.budget, *self.front.so_far(), self.front.checked))
