"""The driver's queue for jobs that need no island: each goes to whichever actor is free."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import ray

from mgcc.cluster.actors import Actor, ActorPool
from mgcc.cluster.errors import WorkerLostError, check_losses

_LOOK_PERIOD_S = 0.1  # for actors that have come up meanwhile


def deal(pool: ActorPool, search: int, jobs: Sequence[bytes], seconds: float) -> dict[int, bytes]:
    """The replies by the jobs' positions. After a job that fails, no more are begun.

    A search has one job at a time on an actor, so searches side by side take turns there.
    """
    deadline = time.monotonic() + seconds
    waiting = deque(range(len(jobs)))
    running: dict[Any, tuple[Actor, int]] = {}
    replies: dict[int, bytes] = {}
    losses: Counter[int] = Counter()
    try:
        while waiting or running:
            places = pool.places(len(jobs))
            if waiting:
                busy = {actor for actor, _ in running.values()}
                free = [actor for actor in pool.living() if actor not in busy]
                for actor in sorted(free, key=lambda actor: actor.calls)[: len(waiting)]:
                    index = waiting.popleft()
                    call = pool.send_free(actor, search, jobs[index], deadline - time.monotonic())
                    running[call] = actor, index
            for call in _answered(list(running)):
                actor, index = running.pop(call)
                try:
                    succeeded, replies[index] = pool.collect(actor, call)
                except WorkerLostError as error:
                    losses[index] += 1
                    check_losses(losses[index], places, error)
                    waiting.appendleft(index)
                else:
                    if not succeeded:
                        waiting.clear()
    finally:
        for call, (actor, _) in running.items():
            with suppress(WorkerLostError):
                pool.collect(actor, call)
    return replies


def _answered(calls: list[Any]) -> list[Any]:
    """Waits briefly for the first, and takes all that are there by then."""
    ready, rest = ray.wait(calls, timeout=_LOOK_PERIOD_S)
    if ready and rest:
        ready += ray.wait(rest, num_returns=len(rest), timeout=0)[0]
    return list(ready)
