"""The load flow's share of the default search's CPU time, on each study: python -m benchmarks.kernel_share

Exits with 1 if a share is below the target.
"""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from statistics import median
from unittest.mock import patch

from benchmarks.algorithms import experiment_of
from benchmarks.common import print_machine, print_table
from droopflow import SearchOptions, dispatch, load_case, partition, place_dump_load, reconfigure, site
from droopflow.physics import batch
from droopflow.search.executor import InProcessExecutor, Session
from droopflow.search.problem import Problem
from droopflow.search.strategy import Strategy
from droopflow.studies.common.runner import run_study

LEAST_SHARE, SEEDS = 0.5, 3
# The manual's examples.
SCREENED = {
    "dispatch": partial(dispatch, load_case("island33")),
    "siting": partial(site, load_case("operation33"), objectives=("fuel", "loss_kw")),
    "dump": partial(place_dump_load, load_case("island33"), droop="free"),
    "partition": partial(partition, load_case("operation33"), parts=3),
    "reconfiguration": partial(reconfigure, load_case("season33")),
}


class Stopwatch(InProcessExecutor):
    """It adds up the CPU time of the searches that it runs, and that of their load flows."""

    search_s = kernel_s = 0.0

    @contextmanager
    def open(self, problem: Problem, islands: Sequence[Strategy]) -> Iterator[Session]:
        solve_rows, began_s = batch.solve_rows, time.process_time()

        def timed(*arguments: object) -> None:
            called_s = time.process_time()
            solve_rows(*arguments)
            self.kernel_s += time.process_time() - called_s

        with patch.object(batch, "solve_rows", timed), super().open(problem, islands) as session:
            yield session
        self.search_s += time.process_time() - began_s


def measured(study: Callable[..., object]) -> tuple[float, float]:
    """The medians of the search's seconds and of the kernel's share. One run may load compiled code."""
    watches = [Stopwatch() for _ in range(SEEDS)]
    for seed, watch in enumerate(watches):
        study(options=SearchOptions(seed=seed), executor=watch)
    return median(each.search_s for each in watches), median(
        each.kernel_s / each.search_s for each in watches
    )


def main() -> int:
    print_machine("numba", "numpy", "scipy")
    rows, shares = [], []
    for name, screened in SCREENED.items():
        bare = screened if name == "reconfiguration" else partial(run_study, experiment_of(name).study())
        figures = measured(screened), measured(partial(bare, screened=False))
        rows.append((name, *(f"{share:.0%} of {seconds:.2f} s" for seconds, share in figures)))
        shares += [share for _, share in figures]
    print_table(("study", "screened", "unscreened"), rows)
    return int(min(shares) < LEAST_SHARE)


if __name__ == "__main__":
    sys.exit(main())
