"""The executor on Ray. A search is split into shards, each of which stays on an actor while that lives.

The caller keeps a snapshot of each shard and the jobs since. Any actor can replay them to the same state.
"""

import itertools
import logging
import pickle
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from cloudpickle import dumps

from droopflow.search.executor import Session
from droopflow.search.jobs import Host, Job, Outcome
from droopflow.search.problem import Problem
from droopflow.search.strategy import Strategy
from mgcc.cluster.errors import ClusterError, WorkerLostError
from mgcc.cluster.link import DriverLink
from mgcc.cluster.worker import Backup, Done, Failed, Order, ShardKey

SNAPSHOT_PERIOD_S = 2.0  # bounds the work that a death costs, and the jobs that are kept for it
_SPARE_ATTEMPTS = 2

log = logging.getLogger(__name__)


class RayExecutor:
    """Long-lived actors behind the driver that the launcher started."""

    def __init__(self, link: DriverLink, actors: int) -> None:
        self._link = link
        self._actors = actors
        self._searches = itertools.count()

    def open_searches(self) -> int:
        """How many searches still hold memory on an actor. Waits for any replacement to be up."""
        return int(self._link.result(self._link.send("open_searches")))

    @contextmanager
    def open(self, problem: Problem, islands: Sequence[Strategy]) -> Iterator[Session]:
        search, count = next(self._searches), self._actors
        shards = []
        for index in range(count):
            own = {island: islands[island] for island in range(index, len(islands), count)}
            shards.append(_Shard(self._link, (search, index), count, Host(problem, own)))
        try:
            yield _RaySession(shards)
        finally:
            self._link.send("close", search)


class _Shard:
    def __init__(self, link: DriverLink, key: ShardKey, actors: int, host: Host) -> None:
        self._link, self._key = link, key
        # Each search starts at the next actor, so that small searches side by side do not queue.
        self._place = sum(key) % actors
        # All actors may have died unnoticed. Deaths beyond that suggest jobs that kill their worker.
        self._attempts = actors + _SPARE_ATTEMPTS
        self._backup = Backup(dumps(host))
        self._snapshot_time = time.monotonic()
        self._step = 0

    def send(self, jobs: Sequence[Job], deadline: float, *, with_backup: bool = False) -> Future[Any]:
        now = time.monotonic()
        backup = self._backup if with_backup or not self._step else None
        wants_snapshot = now - self._snapshot_time >= SNAPSHOT_PERIOD_S
        order = Order(self._key, self._step, dumps(jobs), deadline - now, backup, wants_snapshot)
        return self._link.send("run", self._place, pickle.dumps(order))

    def receive(self, call: Future[Any], jobs: Sequence[Job], deadline: float) -> Done | Failed:
        losses = 0
        while True:
            try:
                reply: Done | Failed | None = pickle.loads(self._link.result(call))
            except WorkerLostError as error:
                reply, losses = None, losses + 1
                if losses == self._attempts:
                    raise ClusterError(
                        f"A Ray worker was lost {losses} times on the same jobs ({error}). "
                        "Check the nodes' memory, or search in-process."
                    ) from None
                log.info("a Ray worker was lost (%s); another takes over its jobs", error)
            if isinstance(reply, Done):
                self._record(jobs, reply.snapshot)
            if reply is not None:
                return reply
            call = self.send(jobs, deadline, with_backup=True)

    def _record(self, jobs: Sequence[Job], snapshot: bytes | None) -> None:
        self._step += 1
        if snapshot is not None:
            self._backup, self._snapshot_time = Backup(snapshot), time.monotonic()
        elif stateful := [job for job in jobs if job.island is not None]:
            self._backup = Backup(self._backup.host, (*self._backup.batches, dumps(stateful)))


class _RaySession:
    def __init__(self, shards: Sequence[_Shard]) -> None:
        self._shards = shards

    def run(self, jobs: Sequence[Job], seconds: float) -> list[Outcome]:
        deadline = time.monotonic() + seconds
        shares: dict[_Shard, dict[int, Job]] = {}
        for index, job in enumerate(jobs):
            shard = self._shards[(index if job.island is None else job.island) % len(self._shards)]
            shares.setdefault(shard, {})[index] = job
        batches = {shard: list(share.values()) for shard, share in shares.items()}
        calls = {shard: shard.send(batch, deadline) for shard, batch in batches.items()}
        replies = [shard.receive(calls[shard], batch, deadline) for shard, batch in batches.items()]
        outcomes: dict[int, Outcome] = {}
        for share, reply in zip(shares.values(), replies, strict=True):
            if isinstance(reply, Failed):  # the problem's own error, as it would be raised in-process
                raise reply.error from RuntimeError(f"on a Ray worker:\n{reply.trace}")
            outcomes.update(zip(share, reply.outcomes, strict=True))
        return [outcomes[index] for index in range(len(jobs))]
