"""Sharing the flows of a batch among threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from droopflow.physics.kernel.lanes import WIDTH
from droopflow.physics.kernel.tables import Island, Work, empty_work

# About 0.15 ms of work, several times the cost of a call.
_NODES_IN_LEAST_PIECE = 6000


def share_out(
    solve: Callable[[Work, int, int], None], island: Island, responders: int, count: int, threads: int
) -> None:
    """Call solve(work, first, stop) on every row.

    Flows differ in cost, so threads take pieces as they come free. The pieces shrink: few calls at
    first, and little waiting at the end.
    """
    least = max(_NODES_IN_LEAST_PIECE // island.size, WIDTH)
    threads = min(threads, count // (2 * least))
    if threads < 2:
        solve(empty_work(island, responders), 0, count)
        return
    spans, first = [], 0
    while first < count:
        size = max((count - first) // (threads + 1), least) // WIDTH * WIDTH
        spans.append((first, min(first + size, count)))
        first += size
    waiting = iter(spans)

    def work_through() -> None:
        work = empty_work(island, responders)
        for span in waiting:
            solve(work, *span)

    others = [_pool().submit(work_through) for _ in range(threads - 1)]
    work_through()
    for other in others:
        other.result()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="droopflow")
