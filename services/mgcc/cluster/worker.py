"""An actor's body. It only caches: whatever it holds, the caller can give to another actor.

Everything crosses as pickled bytes, because Ray would hand arrays over read-only.
"""

import pickle
import sys
import time
import traceback
from contextlib import suppress
from typing import NamedTuple

from cloudpickle import dumps

from droopflow.search.jobs import Host, Outcome

ShardKey = tuple[int, int]  # the search, and the place of the shard in it


class Backup(NamedTuple):
    """A shard's state: a pickled Host, and the pickled batches of jobs that it has run since."""

    host: bytes
    batches: tuple[bytes, ...] = ()


class Order(NamedTuple):
    """Jobs for a shard that has run `step` batches."""

    key: ShardKey
    step: int
    jobs: bytes
    seconds: float
    backup: Backup | None
    wants_snapshot: bool


class Done(NamedTuple):
    """An order's outcomes, and the pickled Host after them if that was asked for and can be had."""

    outcomes: list[Outcome]
    snapshot: bytes | None


class Failed(NamedTuple):
    """The problem's own error."""

    error: BaseException
    trace: str


class Worker:
    """Runs orders on the shards that it holds."""

    def __init__(self, import_paths: list[str]) -> None:
        sys.path += [path for path in import_paths if path not in sys.path]
        import droopflow.search.run  # noqa: F401  (now, not within the first search's time limit)

        self._shards: dict[ShardKey, tuple[int, Host]] = {}
        self._free_hosts: dict[int, Host] = {}

    def run(self, order: bytes) -> bytes:
        """A pickled Done or Failed; or None, if the order needs its backup."""
        try:
            return pickle.dumps(self._run(pickle.loads(order)))
        except Exception as error:
            return _pickled_failure(error)

    def run_free(self, search: int, problem: bytes | None, job: bytes, seconds: float) -> tuple[bool, bytes]:
        """Whether a job that needs no island succeeded, and its pickled Outcome or Failed."""
        deadline = time.monotonic() + seconds
        try:
            if problem is not None:
                self._free_hosts[search] = Host(pickle.loads(problem), {})
            (outcome,) = self._free_hosts[search].run([pickle.loads(job)], deadline - time.monotonic())
            return True, pickle.dumps(outcome)
        except Exception as error:
            return False, _pickled_failure(error)

    def close(self, search: int) -> None:
        self._shards = {key: shard for key, shard in self._shards.items() if key[0] != search}
        self._free_hosts.pop(search, None)

    def open_searches(self) -> int:
        return len({search for search, _ in self._shards} | set(self._free_hosts))

    def _run(self, order: Order) -> Done | None:
        deadline = time.monotonic() + order.seconds
        step, host = self._shards.pop(order.key, (None, None))
        if host is None or step != order.step:
            if order.backup is None:
                return None
            host = pickle.loads(order.backup.host)
            for batch in order.backup.batches:
                host.run(pickle.loads(batch), deadline - time.monotonic())
        outcomes = host.run(pickle.loads(order.jobs), deadline - time.monotonic())
        self._shards[order.key] = (order.step + 1, host)
        if order.wants_snapshot:
            # An island that cannot be pickled can still be replayed from its start.
            with suppress(Exception):
                return Done(outcomes, dumps(host))
        return Done(outcomes, None)


def _pickled_failure(error: Exception) -> bytes:
    trace = traceback.format_exc()
    with suppress(Exception):
        reply: bytes = dumps(Failed(error, trace))
        pickle.loads(reply)
        return reply
    return pickle.dumps(Failed(RuntimeError(f"{type(error).__name__}: {error}"), trace))
