"""Two Ray workers against one on the exhaustive front of season33, and a projection from the costs."""

import argparse
import math
import pickle
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import psutil

from benchmarks.common import print_machine, print_table
from droopflow import SearchOptions, load_case
from droopflow.model.case import Case
from droopflow.search.executor import Executor, Session
from droopflow.search.jobs import Evaluate, Host, Job, Outcome
from droopflow.search.problem import Evaluation, Floats, Problem, Space
from droopflow.search.strategy import Strategy
from droopflow.studies.reconfigure.study import reconfigure
from mgcc.cluster import open_executor

TARGET = 1.8
EMPTY_TASKS = 1000
TASK_ROWS = 256  # the most that the search puts in a task, as it does on many cores
PROJECTED_CONFIGURATIONS = (50_751, 50_000_000)
PROJECTED_CORES = (1, 2, 100, 1000)


class Round(NamedTuple):
    """The caller's CPU clock at the two ends of a session's call."""

    began_s: float
    ended_s: float


class Recorder:
    """An executor, and its session, that time the caller."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self.rounds: list[Round] = []

    @contextmanager
    def open(self, problem: Problem, islands: Sequence[Strategy]) -> Iterator[Session]:
        self.problem = problem
        with self._executor.open(problem, islands) as self._session:
            yield self

    def run(self, jobs: Sequence[Job], seconds: float) -> list[Outcome]:
        began = time.process_time()
        outcomes = self._session.run(jobs, seconds)
        self.rounds.append(Round(began, time.process_time()))
        return outcomes


@dataclass(frozen=True)
class Empty:
    """Answers with arrays of a real problem's size, for no work."""

    space: Space
    objectives: int

    def evaluate(self, candidates: Floats) -> Evaluation:
        return Evaluation(np.zeros((len(candidates), self.objectives)), np.zeros((len(candidates), 1)))


class Costs(NamedTuple):
    """CPU seconds and bytes of a task of TASK_ROWS configurations, unless named otherwise."""

    configurations: int
    worker_s: float
    driver_s: float
    caller_s: float
    caller_once_s: float  # before the first round and after the last
    bytes_out: int
    bytes_back: int
    problem_bytes: int


def cpu_seconds() -> dict[str, float]:
    """The CPU time so far of Ray's driver and of its actors."""
    spent = {"driver": 0.0, "workers": 0.0}
    for child in psutil.Process().children(recursive=True):
        if "mgcc.cluster.driver" in child.cmdline():
            spent["driver"] += sum(child.cpu_times()[:2])
        elif child.name().startswith("ray::Worker"):
            spent["workers"] += sum(child.cpu_times()[:2])
    return spent


def empty_task_seconds(executor: Executor, problem: Empty, job: Evaluate) -> tuple[float, float]:
    """On the driver and in the caller. Such tasks follow each other so fast that Ray's idle chores vanish."""
    with executor.open(problem, []) as session:
        driver, caller = cpu_seconds()["driver"], time.process_time()
        session.run([job] * EMPTY_TASKS, math.inf)
        caller = time.process_time() - caller
        return (cpu_seconds()["driver"] - driver) / EMPTY_TASKS, caller / EMPTY_TASKS


def measure(case: Case, objectives: list[str], workers: int) -> tuple[Any, float, Costs]:
    """The front, the seconds on the clock and the costs, once the workers have loaded their kernels."""
    study = partial(reconfigure, case, objectives=objectives, screened=False)
    with open_executor(workers=workers) as executor:
        study(options=SearchOptions(budget=100), executor=executor)
        recorder, workers_before = Recorder(executor), cpu_seconds()["workers"]
        clock, caller_before = time.perf_counter(), time.process_time()
        result = study(exhaustive=True, executor=recorder)
        seconds, caller_s = time.perf_counter() - clock, time.process_time() - caller_before
        workers_s = cpu_seconds()["workers"] - workers_before
        empty = Empty(recorder.problem.space, len(objectives))
        job = Evaluate(np.zeros((TASK_ROWS, len(empty.space.lower))))
        driver_s, packing_s = empty_task_seconds(executor, empty, job)
    during_s = recorder.rounds[-1].ended_s - recorder.rounds[0].began_s
    between_s = during_s - sum(each.ended_s - each.began_s for each in recorder.rounds)
    tasks = result.evaluations / TASK_ROWS
    costs = Costs(
        configurations=result.evaluations,
        worker_s=workers_s / tasks,
        driver_s=driver_s,
        caller_s=between_s / tasks + packing_s,
        caller_once_s=caller_s - during_s,
        bytes_out=len(pickle.dumps(job)),
        bytes_back=len(pickle.dumps(job.run(Host(empty, {}), math.inf))),
        problem_bytes=len(pickle.dumps(recorder.problem)),
    )
    return result.to_dict()["front"], seconds, costs


def project(costs: Costs, cores: int, tasks: int) -> tuple[float, str]:
    """The seconds of a study, and their largest part. The caller works while the workers wait."""
    workers_s, driver_s = math.ceil(tasks / cores) * costs.worker_s, tasks * costs.driver_s
    parts = {
        "the caller": costs.caller_once_s + tasks * costs.caller_s,
        "the workers" if workers_s > driver_s else "the driver": max(workers_s, driver_s),
    }
    return sum(parts.values()), max(parts, key=parts.__getitem__)


def print_costs(costs: Costs) -> None:
    rows = [
        ("configurations tried", f"{costs.configurations:,}"),
        ("a task on a worker", f"{costs.worker_s * 1e3:.1f} ms"),
        ("a task on the driver", f"{costs.driver_s * 1e3:.2f} ms"),
        ("a task in the caller", f"{costs.caller_s * 1e3:.2f} ms"),
        ("the caller, once a study", f"{costs.caller_once_s * 1e3:,.0f} ms"),
        ("a task's message", f"{costs.bytes_out:,} bytes"),
        ("its answer", f"{costs.bytes_back:,} bytes"),
        ("the problem, once a worker", f"{costs.problem_bytes:,} bytes"),
    ]
    print_table((f"measured, for tasks of {TASK_ROWS} configurations", "CPU time or size"), rows)


def print_projection(costs: Costs) -> None:
    rows = []
    for count in PROJECTED_CONFIGURATIONS:
        study, tasks = f"{count:,}", math.ceil(count / TASK_ROWS)
        for cores in PROJECTED_CORES:
            seconds, largest = project(costs, cores, tasks)
            speed_up = project(costs, 1, tasks)[0] / seconds
            rate = tasks * (costs.bytes_out + costs.bytes_back) / seconds / 1e6
            rows.append((study, f"{cores:,}", f"{seconds:,.1f}", f"{speed_up:.1f}", f"{rate:.1f}", largest))
    print("A projection, not a measurement:\n")
    print_table(
        ("configurations", "cores", "seconds", "speed-up", "MB/s at the driver", "largest part"), rows
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objectives", default="fuel,loadability,switchings", metavar="A,B")
    parser.add_argument(
        "--fixed-lines", type=int, default=0, metavar="N", help="try a part: the first N lines stay closed"
    )
    arguments = parser.parse_args()
    case, objectives = load_case("season33"), arguments.objectives.split(",")
    lines = tuple(
        line.model_copy(update={"switchable": False}) if index < arguments.fixed_lines else line
        for index, line in enumerate(case.lines)
    )
    case = case.model_copy(update={"lines": lines})
    print_machine("ray", "numba")
    front, one_s, costs = measure(case, objectives, workers=1)
    same_front, two_s, _ = measure(case, objectives, workers=2)
    if front != same_front:
        sys.exit("The fronts of one worker and of two differ.")
    print_table(
        ("one worker", "two workers", "speed-up", "target"),
        [(f"{one_s:.1f} s", f"{two_s:.1f} s", f"{one_s / two_s:.2f}", TARGET)],
    )
    print_costs(costs)
    print_projection(costs)
    return int(one_s / two_s < TARGET)


if __name__ == "__main__":
    sys.exit(main())
