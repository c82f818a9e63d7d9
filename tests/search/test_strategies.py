import pickle
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from droopflow.search.executor import InProcessExecutor
from droopflow.search.jobs import Evolve
from droopflow.search.options import SearchOptions
from droopflow.search.population import ARCHIVE_SIZE, Population, archive, best_first
from droopflow.search.registry import STRATEGIES, parse_algorithm
from droopflow.search.run import search
from tests.search import problems

every_strategy = pytest.mark.parametrize("name", STRATEGIES)


def step(strategy, problem):
    candidates = strategy.ask(strategy.batch_size)
    strategy.tell(Population.score(problem, candidates))
    return candidates


@every_strategy
def test_alone_it_closes_in_on_a_constrained_optimum(name):
    result = search(problems.DISC, SearchOptions(algorithm=name, budget=1500))
    assert result.violation[0] == 0
    assert result.objectives[0, 0] == pytest.approx(-(2**0.5), abs=0.02)


@every_strategy
def test_a_pickled_copy_carries_on_alike(name):
    strategy = STRATEGIES[name](problems.MIXED.space, np.random.SeedSequence(0), 1000)
    strategy.receive(Population.score(problems.MIXED, np.array([[0.0, 20.0, 3.0]])))
    step(strategy, problems.MIXED)
    copy = pickle.loads(pickle.dumps(strategy))
    for _ in range(3):
        assert np.array_equal(step(copy, problems.MIXED), step(strategy, problems.MIXED))


@every_strategy
def test_it_neither_reads_nor_moves_the_global_generator(name):
    results = []
    for global_seed in (1, 2):
        np.random.seed(global_seed)
        results.append(search(problems.IMPOSSIBLE, SearchOptions(algorithm=name, budget=150)).candidates)
        assert np.random.random() == np.random.RandomState(global_seed).random()
    assert np.array_equal(*results)


def test_nevergrad_loads_only_when_asked_for():
    code = "import sys, droopflow.search.run; sys.exit('nevergrad' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_a_family_carries_on_along_the_list():
    named = parse_algorithm("islands+nevergrad:cma, DE,ga,nevergrad:PSO").named
    assert named == ("nevergrad:CMA", "nevergrad:DE", "ga", "nevergrad:PSO")


class Overheard:
    """An in-process executor that keeps each epoch's jobs and outcomes."""

    def __init__(self):
        self.epochs = []

    @contextmanager
    def open(self, problem, islands):
        with InProcessExecutor().open(problem, islands) as self._session:
            yield self

    def run(self, jobs, seconds):
        outcomes = self._session.run(jobs, seconds)
        if isinstance(jobs[0], Evolve):
            self.epochs.append((jobs, outcomes))
        return outcomes


def test_migrants_go_round_the_ring_through_the_guests():
    executor = Overheard()
    options = SearchOptions(algorithm="islands+nevergrad:CMA,DE", budget=4000)
    search(problems.INTEGERS, options, executor=executor)
    (_, sent), (received, _) = executor.epochs[:2]
    assert len(sent) == 4
    for island, job in enumerate(received):
        assert np.array_equal(job.migrants.candidates, sent[island - 1].found.candidates)


def test_a_migrant_breeds():
    def near_optimum(migrants):
        strategy = STRATEGIES["island-ga"](problems.INTEGERS.space, np.random.SeedSequence(0), 1000)
        step(strategy, problems.INTEGERS)
        strategy.receive(Population.score(problems.INTEGERS, migrants))
        return (problems.INTEGERS.evaluate(strategy.ask(64)).objectives < 25).sum()

    assert near_optimum(np.arange(10.0)[None] * 3) > near_optimum(np.zeros((1, 10))) + 3


def population(objectives, violation):
    return Population(np.zeros((len(violation), 1)), np.array(objectives, float), np.array(violation, float))


def test_order_is_by_violation_then_rank_with_repeats_last():
    rows = population([[0, 0], [3, 3], [1, 2], [0, 0], [1, 2], [2, 1]], [2, 0, 0, 1, 0, 0])
    order = best_first(rows).tolist()
    assert (set(order[:2]), order[2:]) == ({2, 5}, [1, 3, 0, 4])


def test_a_thinned_archive_keeps_its_ends_and_leaves_no_hole():
    first = np.random.default_rng(0).random(5000)
    kept = archive(population(np.column_stack((first, 1 - first)), np.zeros(5000))).objectives[:, 0]
    assert (len(kept), kept[0], kept[-1]) == (ARCHIVE_SIZE, first.min(), first.max())
    assert np.diff(kept).max() < 4 / ARCHIVE_SIZE
