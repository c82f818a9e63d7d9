"""One embedded Ray with two workers serves this whole file."""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from droopflow.errors import InputError
from droopflow.search.jobs import Evaluate
from droopflow.search.options import SearchOptions
from droopflow.search.problem import Evaluation
from droopflow.search.run import search
from mgcc.cluster import ClusterError, open_executor
from tests.cluster import scenarios
from tests.cluster.jobs import Meet, process_ids
from tests.search import problems
from tests.support.network import survivors


@pytest.fixture(scope="module")
def executor():
    with open_executor(workers=2) as opened:
        yield opened


def sabotaged(action):
    class Sabotaged:
        space = problems.SPHERE.space

        def evaluate(self, candidates):
            action()

    return Sabotaged()


def test_two_workers_give_the_in_process_results(executor, in_process):
    assert scenarios.fingerprints(executor) == in_process


def test_jobs_without_an_island_go_to_the_worker_that_is_free(executor, tmp_path):
    jobs = [Meet(tmp_path, 0, until=6), *(Meet(tmp_path, number) for number in range(1, 6))]
    with executor.open(problems.SPHERE, []) as session:
        held, *others = process_ids(session.run(jobs, math.inf))
    assert len(set(others)) == 1
    assert held not in others


def test_both_workers_evaluate_and_the_caller_does_not(executor):
    class Whereabouts:
        space = problems.INTEGERS.space

        def evaluate(self, candidates):
            process = np.full(len(candidates), float(os.getpid()))
            return Evaluation(np.column_stack((process, -process)), np.empty((len(candidates), 0)))

    processes = set(search(Whereabouts(), SearchOptions(budget=2000), executor=executor).objectives[:, 0])
    assert len(processes) == 2
    assert os.getpid() not in processes


def test_threads_share_the_executor_and_leave_nothing_on_it(executor):
    def rows(seed, executor=executor):
        options = SearchOptions(seed=seed, budget=3000)
        return search(problems.ZDT2, options, executor=executor).candidates.tobytes()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(rows, range(8))) == [rows(seed, None) for seed in range(8)]
    with executor.open(problems.SPHERE, []) as session:
        session.run([Evaluate(problems.SPHERE.space.lower[None])], 60)
        assert executor.open_searches() == 1
    assert executor.open_searches() == 0


def test_the_time_limit_holds_on_the_workers(executor):
    assert search(
        problems.SPHERE, SearchOptions(budget=10**12, time_limit_s=0.2), executor=executor
    ).interrupted


def test_a_problems_error_arrives_as_itself(executor):
    def refuse():
        raise InputError("Bus 7 is cut off.")

    with pytest.raises(InputError, match=r"^Bus 7 is cut off\.$"):
        search(sabotaged(refuse), SearchOptions(), executor=executor)
    assert executor.open_searches() == 0


@pytest.mark.parametrize(
    ("algorithm", "snapshot_period_s"),
    # One guest, as each worker that holds one must import nevergrad. tests/search pickles all the others.
    [("islands", math.inf), ("islands+nevergrad:CMA", 0)],
    ids=["replayed from the start", "from a snapshot"],
)
def test_killed_workers_do_not_change_the_result(executor, monkeypatch, algorithm, snapshot_period_s):
    monkeypatch.setattr("mgcc.cluster.executor.SNAPSHOT_PERIOD_S", snapshot_period_s)
    options, killed = SearchOptions(algorithm=algorithm, budget=2000), []

    def kill_once(progress):
        if progress.evaluations > 500 and not killed:
            killed.append(scenarios.kill(scenarios.ray_driver(), "ray::Worker"))

    on_ray = search(problems.ZDT2, options, executor=executor, progress=kill_once)
    assert killed == [2]
    assert np.array_equal(on_ray.candidates, search(problems.ZDT2, options).candidates)
    assert executor.open_searches() == 0  # both places have an actor again


def test_a_worker_that_stands_still_is_replaced_and_does_not_change_the_result(executor):
    options, stopped = SearchOptions(budget=4000), []

    def stop_once(progress):
        if progress.evaluations > 500 and not stopped:
            family = scenarios.ray_driver().children(recursive=True)
            stopped.append(next(each for each in family if each.name().startswith("ray::Worker")))
            stopped[0].suspend()

    on_ray = search(problems.ZDT2, options, executor=executor, progress=stop_once)
    assert np.array_equal(on_ray.candidates, search(problems.ZDT2, options).candidates)
    assert executor.open_searches() == 0  # both places have an actor again
    assert survivors(stopped, timeout_s=30) == []


def test_jobs_that_kill_every_worker_are_given_up(executor):
    with pytest.raises(ClusterError, match="worker was lost 4 times"):
        search(sabotaged(lambda: os._exit(1)), SearchOptions(), executor=executor)


def test_a_killed_driver_is_an_error_now_and_later(executor):
    # Last, as it ends the shared Ray.
    search(problems.SPHERE, SearchOptions(budget=100), executor=executor)
    driver = scenarios.ray_driver()
    started = driver.children(recursive=True)
    gone = scenarios.seconds_until_gone(executor, driver.kill)
    assert "Ray is gone" in gone["error"]
    with pytest.raises(ClusterError, match="Ray is gone"):
        search(problems.SPHERE, SearchOptions(), executor=executor)
    assert survivors(started, timeout_s=30) == []
