"""The driver's actors: one for each place, and a new one for each that dies."""

import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.exceptions import RayError

from droopflow.errors import InputError
from mgcc.cluster.errors import ClusterError, WorkerLostError
from mgcc.cluster.worker import Worker

_START_TIMEOUT_S = 120
_REPLACEMENT_TIMEOUT_S = 30
_GROWTH_PERIOD_S = 0.5
_FIRST_WORKERS = 4  # one for each of the default algorithm's islands


@dataclass(eq=False)
class Actor:
    handle: Any
    first_answer: Any
    is_up: bool = False
    calls: int = 0  # sent, and not yet answered
    problems: set[int] = field(default_factory=set)  # the searches whose problem it holds


class ActorPool:
    """No actor is tied to a node. Until a replacement is up, the living do its work.

    Without a number of workers, the pool grows with the jobs that wait, as far as the cluster has CPUs.
    """

    def __init__(self, workers: int | None) -> None:
        cpus = _cluster_cpus()
        if cpus == 0:
            raise InputError("The Ray cluster has no CPUs. Add a node that has some.")
        if workers is not None and workers > cpus:
            raise InputError(f"The Ray cluster has {cpus} CPUs, too few for {workers} workers. Use fewer.")
        self._is_elastic = workers is None
        self._wanted = workers or _FIRST_WORKERS
        self._next_growth_time = 0.0
        self._worker: Any = ray.remote(num_cpus=1, scheduling_strategy="SPREAD")(Worker)
        self._lock = threading.RLock()
        self._problems: dict[int, bytes] = {}
        self._actors = [self._start() for _ in range(min(self._wanted, cpus))]
        self._promised = workers or 1
        self._wait_for(self._promised, _START_TIMEOUT_S)

    def open(self, search: int, problem: bytes) -> None:
        """Keep a search's pickled problem, for whichever actor comes to need it."""
        self._problems[search] = problem

    def is_open(self, search: int) -> bool:
        return search in self._problems

    def close(self, search: int) -> None:
        """Free a search's problem and shards, without waiting."""
        with self._lock:
            self._problems.pop(search, None)
            for actor in self._actors:
                actor.problems.discard(search)
                if actor.is_up:
                    actor.handle.close.remote(search)

    def places(self, wanted: int) -> int:
        """How many places there are, after growing for so many jobs at once."""
        if self._is_elastic:
            self._wanted = max(self._wanted, wanted)
            if len(self._actors) < self._wanted and time.monotonic() >= self._next_growth_time:
                self._next_growth_time = time.monotonic() + _GROWTH_PERIOD_S
                size = min(self._wanted, _cluster_cpus())
                with self._lock:
                    self._actors += [self._start() for _ in range(size - len(self._actors))]
        return len(self._actors)

    def living(self) -> list[Actor]:
        """The actors that are up. Waits for one if there is none."""
        return self._wait_for(1, _REPLACEMENT_TIMEOUT_S)

    def run(self, place: int, order: bytes) -> bytes:
        """Run an order on the actor of this place, or on a stand-in."""
        actor = self._actors[place]
        if not actor.is_up:
            living = self.living()
            actor = self._actors[place] if self._actors[place].is_up else living[place % len(living)]
        with self._lock:
            actor.calls += 1
        reply: bytes = self.collect(actor, actor.handle.run.remote(order))
        return reply

    def send_free(self, actor: Actor, search: int, job: bytes, seconds: float) -> Any:
        """Start a job that needs no island. The problem goes along with an actor's first."""
        with self._lock:
            if not self.is_open(search):
                raise ClusterError("The search has ended.")
            problem = None if search in actor.problems else self._problems[search]
            actor.problems.add(search)
            actor.calls += 1
            return actor.handle.run_free.remote(search, problem, job, seconds)

    def collect(self, actor: Actor, call: Any) -> Any:
        """The answer to an order or a free job."""
        try:
            return self._get(actor, call)
        finally:
            with self._lock:
                actor.calls -= 1

    def open_searches(self) -> int:
        """How many searches hold memory on an actor, once as many are up as were asked for."""
        while True:
            with suppress(WorkerLostError):
                actors = self._wait_for(self._promised, _START_TIMEOUT_S)
                return int(max(self._get(actor, actor.handle.open_searches.remote()) for actor in actors))

    def _start(self) -> Actor:
        handle = self._worker.remote(sys.path)
        return Actor(handle, handle.open_searches.remote())

    def _get(self, actor: Actor, call: Any) -> Any:
        try:
            return ray.get(call)
        except RayError as error:
            with self._lock:
                if actor in self._actors:
                    actor.is_up = False
                    # Ray ends the old one, if it still lives, when its last handle goes.
                    self._actors[self._actors.index(actor)] = self._start()
            raise WorkerLostError(type(error).__name__) from None

    def _wait_for(self, count: int, timeout_s: float) -> list[Actor]:
        deadline = time.monotonic() + timeout_s
        while True:
            with self._lock:
                if starting := {actor.first_answer: actor for actor in self._actors if not actor.is_up}:
                    for answer in ray.wait(list(starting), num_returns=len(starting), timeout=0)[0]:
                        with suppress(WorkerLostError):
                            self._get(starting[answer], answer)
                            starting[answer].is_up = True
                living = [actor for actor in self._actors if actor.is_up]
            if len(living) >= count:
                return living
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"Ray's workers did not start in {timeout_s} s. Free some CPUs, or use fewer workers."
                )
            time.sleep(0.02)


def _cluster_cpus() -> int:
    return int(ray.cluster_resources().get("CPU", 0))
