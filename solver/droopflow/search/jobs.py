"""The units of work that an executor runs, and the state that they run on."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from droopflow.blas import one_blas_thread
from droopflow.search.population import Population, archive
from droopflow.search.problem import Floats, Problem
from droopflow.search.strategy import Strategy


class Outcome(NamedTuple):
    """The best that a job found, if it had time to find anything, and what that cost."""

    found: Population | None
    evaluations: int
    settled: bool = False  # running the job again from what it found would gain nothing


class Job(Protocol):
    """Picklable. Given enough time, its outcome depends only on itself and its island's earlier jobs."""

    @property
    def island(self) -> int | None:
        """The island that the job needs, or None if it can run anywhere."""

    def run(self, host: "Host", deadline: float) -> Outcome: ...


@dataclass(frozen=True)
class Host:
    """One process's part of a search: the problem, and the islands that live there."""

    problem: Problem
    islands: Mapping[int, Strategy]

    def run(self, jobs: Sequence[Job], seconds: float) -> list[Outcome]:
        deadline = time.monotonic() + seconds
        with one_blas_thread():
            return [job.run(self, deadline) for job in jobs]


@dataclass(frozen=True)
class Evaluate:
    """Score a batch, however late it is."""

    candidates: Floats
    island: None = None

    def run(self, host: Host, deadline: float) -> Outcome:
        return Outcome(Population.score(host.problem, self.candidates), len(self.candidates))


@dataclass(frozen=True)
class Evolve:
    """Let migrants onto an island, then evolve it for so many evaluations."""

    island: int
    evaluations: int
    migrants: Population | None

    def run(self, host: Host, deadline: float) -> Outcome:
        strategy = host.islands[self.island]
        if self.migrants is not None:
            strategy.receive(self.migrants)
        generations = []
        spent = 0
        while spent < self.evaluations and time.monotonic() < deadline:
            count = min(strategy.batch_size, self.evaluations - spent)
            scored = Population.score(host.problem, strategy.ask(count))
            strategy.tell(scored)
            generations.append(scored)
            spent += count
        return Outcome(archive(*generations) if generations else None, spent)
