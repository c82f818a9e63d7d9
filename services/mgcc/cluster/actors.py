"""The executor on Ray. Islands stay on their actors for a whole search; only jobs and outcomes travel.

Everything crosses as pickled bytes, because Ray would hand arrays over read-only.
"""

import itertools
import math
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import ray
from ray.cloudpickle import dumps
from ray.exceptions import RayError, RayTaskError

from droopflow.errors import InputError
from droopflow.search.executor import Session
from droopflow.search.jobs import Host, Job, Outcome
from droopflow.search.problem import Problem
from droopflow.search.strategy import Strategy
from mgcc.cluster.errors import ClusterError

_START_TIMEOUT_S = 120
_DEFAULT_WORKERS = 4  # one for each of the default algorithm's islands


class Worker:
    """An actor's body: its part of every open search."""

    def __init__(self) -> None:
        import droopflow.search.run  # noqa: F401  (now, not within the first search's time limit)

        self._hosts: dict[int, Host] = {}

    def open(self, key: int, host: bytes) -> None:
        self._hosts[key] = pickle.loads(host)

    def run(self, key: int, jobs: bytes, seconds: float) -> bytes:
        return pickle.dumps(self._hosts[key].run(pickle.loads(jobs), seconds))

    def close(self, key: int) -> None:
        self._hosts.pop(key, None)

    def open_searches(self) -> int:
        return len(self._hosts)


class RayExecutor:
    """Long-lived actors on the Ray that the launcher connected. They end with that connection."""

    def __init__(self, workers: int | None) -> None:
        cpus = math.floor(ray.cluster_resources().get("CPU", 0))
        workers = workers or min(max(cpus, 1), _DEFAULT_WORKERS)
        if workers > cpus:
            raise InputError(f"The Ray cluster has {cpus} CPUs, too few for {workers} workers. Use fewer.")
        worker: Any = ray.remote(num_cpus=1, scheduling_strategy="SPREAD")(Worker)
        self._actors = [worker.remote() for _ in range(workers)]
        self._keys = itertools.count()
        self.open_searches()  # waits until every actor is up

    def open_searches(self) -> int:
        """How many searches still hold memory on an actor."""
        calls = [actor.open_searches.remote() for actor in self._actors]
        if ray.wait(calls, num_returns=len(calls), timeout=_START_TIMEOUT_S)[1]:
            raise ClusterError(
                f"Ray's workers did not answer in {_START_TIMEOUT_S} s. Free some CPUs, or use fewer workers."
            )
        return int(max(_results(calls)))

    @contextmanager
    def open(self, problem: Problem, islands: Sequence[Strategy]) -> Iterator[Session]:
        key = next(self._keys)
        # Each search starts at the next actor, so that small searches side by side do not queue.
        first = key % len(self._actors)
        actors = self._actors[first:] + self._actors[:first]
        try:
            calls = []
            for place, actor in enumerate(actors):
                own = {island: islands[island] for island in range(place, len(islands), len(actors))}
                calls.append(actor.open.remote(key, dumps(Host(problem, own))))
            _results(calls)
            yield _RaySession(key, actors)
        finally:
            for actor in actors:
                actor.close.remote(key)


@dataclass(frozen=True)
class _RaySession:
    key: int
    actors: list[Any]

    def run(self, jobs: Sequence[Job], seconds: float) -> list[Outcome]:
        shares: dict[int, list[int]] = {}
        for index, job in enumerate(jobs):
            place = (index if job.island is None else job.island) % len(self.actors)
            shares.setdefault(place, []).append(index)
        calls = [
            self.actors[place].run.remote(self.key, dumps([jobs[index] for index in share]), seconds)
            for place, share in shares.items()
        ]
        outcomes: dict[int, Outcome] = {}
        for share, reply in zip(shares.values(), _results(calls), strict=True):
            outcomes.update(zip(share, pickle.loads(reply), strict=True))
        return [outcomes[index] for index in range(len(jobs))]


def _results(calls: list[Any]) -> list[Any]:
    try:
        return list(ray.get(calls))
    except RayTaskError as error:  # the problem's own error, as it would be raised in-process
        raise error.cause from error
    except RayError as error:
        raise ClusterError(
            f"A Ray worker was lost ({type(error).__name__}). Start again, or search in-process."
        ) from error
