"""One embedded Ray with two workers serves this whole file."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from droopflow.errors import InputError
from droopflow.search.options import SearchOptions
from droopflow.search.problem import Evaluation
from droopflow.search.run import search
from mgcc.cluster import ClusterError, open_executor
from tests.cluster import scenarios
from tests.search import problems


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


def test_two_workers_give_the_in_process_results(executor):
    assert scenarios.fingerprints(executor) == scenarios.fingerprints(None)


def test_nevergrad_islands_give_the_in_process_result(executor):
    options = SearchOptions(algorithm="islands+nevergrad:CMA,DE,PSO", budget=4000)
    on_ray, here = (search(problems.ZDT2, options, executor=each) for each in (executor, None))
    assert np.array_equal(on_ray.candidates, here.candidates)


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
    with executor.open(problems.SPHERE, []):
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


def test_a_second_ray_is_refused(executor):
    assert "already in use" in scenarios.refusal(workers=1)


def test_a_lost_worker_is_a_cluster_error(executor):
    # Last, as it costs the shared executor a worker.
    with pytest.raises(ClusterError, match="worker was lost"):
        search(sabotaged(lambda: os._exit(1)), SearchOptions(), executor=executor)
