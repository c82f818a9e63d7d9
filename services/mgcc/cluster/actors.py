"""The driver's actors: one for each place, and a new one for each that dies."""

import math
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayError

from droopflow.errors import InputError
from mgcc.cluster.errors import ClusterError, WorkerLostError
from mgcc.cluster.worker import Worker

_START_TIMEOUT_S = 120
_REPLACEMENT_TIMEOUT_S = 30
_DEFAULT_WORKERS = 4  # one for each of the default algorithm's islands


@dataclass(eq=False)
class _Actor:
    handle: Any
    first_answer: Any
    is_up: bool = False


class ActorPool:
    """No actor is tied to a node. Until a replacement is up, the living do its work."""

    def __init__(self, workers: int | None) -> None:
        cpus = math.floor(ray.cluster_resources().get("CPU", 0))
        self.size = workers or min(max(cpus, 1), _DEFAULT_WORKERS)
        if self.size > cpus:
            raise InputError(f"The Ray cluster has {cpus} CPUs, too few for {self.size} workers. Use fewer.")
        self._worker: Any = ray.remote(num_cpus=1, scheduling_strategy="SPREAD")(Worker)
        self._lock = threading.RLock()
        self._actors = [self._start() for _ in range(self.size)]
        self._wait_for(self.size, _START_TIMEOUT_S)

    def run(self, place: int, order: bytes) -> bytes:
        """Run an order on the actor of this place, or on a stand-in."""
        actor = self._actors[place]
        if not actor.is_up:
            living = self._wait_for(1, _REPLACEMENT_TIMEOUT_S)
            actor = self._actors[place] if self._actors[place].is_up else living[place % len(living)]
        reply: bytes = self._get(actor, actor.handle.run.remote(order))
        return reply

    def close(self, search: int) -> None:
        """Free a search's shards, without waiting."""
        for actor in self._actors:
            if actor.is_up:
                actor.handle.close.remote(search)

    def open_searches(self) -> int:
        """How many searches hold memory on an actor, once every place has one."""
        while True:
            with suppress(WorkerLostError):
                actors = self._wait_for(self.size, _START_TIMEOUT_S)
                return int(max(self._get(actor, actor.handle.open_searches.remote()) for actor in actors))

    def _start(self) -> _Actor:
        handle = self._worker.remote(sys.path)
        return _Actor(handle, handle.open_searches.remote())

    def _get(self, actor: _Actor, call: Any) -> Any:
        try:
            return ray.get(call)
        except RayError as error:
            with self._lock:
                if actor in self._actors:
                    actor.is_up = False
                    # Ray ends the old one, if it still lives, when its last handle goes.
                    self._actors[self._actors.index(actor)] = self._start()
            raise WorkerLostError(type(error).__name__) from None

    def _wait_for(self, count: int, timeout_s: float) -> list[_Actor]:
        deadline = time.monotonic() + timeout_s
        while True:
            with self._lock:
                for actor in list(self._actors):
                    if not actor.is_up and ray.wait([actor.first_answer], timeout=0)[0]:
                        with suppress(WorkerLostError):
                            self._get(actor, actor.first_answer)
                            actor.is_up = True
                living = [actor for actor in self._actors if actor.is_up]
            if len(living) >= count:
                return living
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"Ray's workers did not start in {timeout_s} s. Free some CPUs, or use fewer workers."
                )
            time.sleep(0.02)
