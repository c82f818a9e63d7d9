import time
from concurrent.futures import ThreadPoolExecutor

import moocore
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from droopflow.errors import InputError
from droopflow.search.options import SearchOptions
from droopflow.search.population import Population, archive
from droopflow.search.run import search
from tests.search import problems
from tests.search.problems import Formula, Recorded, box


def solve(problem, *, start=None, progress=None, **options):
    return search(problem, SearchOptions(**options), start=start, progress=progress)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "budget", "optimum", "tolerance"),
    [
        ("SPHERE", 2000, 0, 1e-8),
        ("ROSENBROCK", None, 0, 1e-4),
        ("RASTRIGIN", 30_000, 0, 1e-4),
        ("DISC", 2000, -(2**0.5), 1e-5),
        ("MIXED", 3000, 1.25, 1e-4),
        ("INTEGERS", 30_000, 0, 0),
        ("CROWDED", 3000, problems.CROWDED_OPTIMUM, 0.05),
    ],
)
def test_finds_the_known_optimum(name, budget, optimum, tolerance, seed):
    problem = getattr(problems, name)
    result = solve(problem, seed=seed, budget=budget)
    assert result.objectives.shape == (1, 1)
    assert result.objectives[0, 0] == pytest.approx(optimum, abs=tolerance)
    again = problem.evaluate(result.candidates)
    assert np.array_equal(again.objectives, result.objectives)
    assert (again.constraints <= 0).all()
    assert not result.interrupted


def test_covers_a_concave_front():
    front = solve(problems.ZDT2).objectives
    assert np.abs(front[:, 1] - (1 - front[:, 0] ** 2)).max() < 0.01
    assert moocore.hypervolume(front, ref=[1, 1]) > 0.98 / 3
    assert 0 < np.diff(front[:, 0]).min() < np.diff(front[:, 0]).max() < 0.1


def test_covers_a_constrained_front_of_three_objectives():
    result = solve(problems.OCTANT)
    assert (result.violation == 0).all()
    assert moocore.is_nondominated(result.objectives).all()
    assert moocore.hypervolume(result.objectives, ref=[1, 1, 1]) > 0.85 * (1 - np.pi / 6)


def test_returns_the_least_violating_row_when_none_is_feasible():
    result = solve(problems.IMPOSSIBLE, budget=2000)
    assert result.violation == pytest.approx([1.0])
    assert result.candidates[0] == pytest.approx([0.3], abs=1e-3)


@pytest.mark.parametrize("budget", [1, 2, 7, 65, 131, 500, 1999])
@pytest.mark.parametrize("name", ["MIXED", "CROWDED", "ZDT2", "INTEGERS"])
@pytest.mark.parametrize("warm", [False, True])
def test_spends_exactly_the_budget_on_points_of_the_space(name, budget, warm):
    problem = Recorded(getattr(problems, name))
    space = problem.space
    result = solve(problem, budget=budget, start=np.tile(space.upper + 0.5, (3, 1)) if warm else None)
    rows = problem.rows
    assert len(rows) == result.evaluations == budget
    assert ((space.lower <= rows) & (rows <= space.upper)).all()
    assert (rows[:, space.integer] % 1 == 0).all()


def test_a_space_of_one_point_costs_one_evaluation():
    result = solve(Formula(box([2, 3], [2, 3]), problems.SPHERE.terms))
    assert (result.candidates.tolist(), result.evaluations) == ([[2, 3]], 1)


def test_a_fixed_variable_stays_while_the_others_move():
    result = solve(Formula(box([2, -5], [2, 5]), problems.SPHERE.terms), budget=1000)
    assert result.candidates[0] == pytest.approx([2, 1.5], abs=1e-4)


def test_a_warm_start_is_never_lost():
    result = solve(problems.RASTRIGIN, budget=200, start=np.array([[3.0] * 6, [0.0] * 6]))
    assert result.objectives[0, 0] == 0


def test_a_warm_start_does_better_on_a_small_budget():
    nearby = solve(problems.CROWDED, budget=4000).candidates * 1.02
    warm, cold = (solve(problems.CROWDED, budget=150, start=start) for start in (nearby, None))
    assert warm.violation[0] == 0
    assert warm.objectives[0, 0] == pytest.approx(problems.CROWDED_OPTIMUM, abs=0.05)
    assert cold.violation[0] > 0 or cold.objectives[0, 0] > warm.objectives[0, 0] + 1


@pytest.mark.parametrize("name", ["CROWDED", "ZDT2"])
def test_the_seed_alone_decides_the_result(name):
    def rows(seed):
        return solve(getattr(problems, name), seed=seed, budget=3000).candidates.tobytes()

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(rows, [1, 2, 1]))
    assert together[0] == together[2] == rows(1) != together[1]


def test_computes_on_one_blas_thread_and_gives_the_others_back():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    inside = set()

    def terms(x):
        inside.update(threads())
        return problems.SPHERE.terms(x)

    with threadpool_limits(2, user_api="blas"):
        before = threads()
        solve(Formula(problems.SPHERE.space, terms), budget=5)
        assert (inside, threads()) == ({1}, before)


def test_progress_only_improves_and_ends_at_the_result():
    seen = []
    result = solve(problems.ROSENBROCK, budget=5000, progress=seen.append)
    assert len(seen) > 3
    assert (np.diff([each.evaluations for each in seen]) >= 0).all()
    assert (np.diff([each.objectives[0] for each in seen]) <= 0).all()
    assert (seen[-1].evaluations, seen[-1].budget) == (5000, 5000)
    assert seen[-1].objectives == result.objectives[0]


@pytest.mark.parametrize("limit_s", [1e-9, 0.2])
def test_the_time_limit_ends_an_endless_search(limit_s):
    result = solve(problems.SPHERE, budget=10**12, time_limit_s=limit_s)
    assert result.interrupted
    assert result.seconds >= limit_s
    assert len(result.candidates) == 1


def test_a_time_limit_leaves_time_for_the_polish(monkeypatch):
    problem = Recorded(problems.CROWDED)
    monkeypatch.setattr(time, "monotonic", lambda: float(len(problem.batches)))  # a second a batch
    result = solve(problem, budget=10**9, time_limit_s=400)
    assert result.seconds <= 400 + 5
    assert result.objectives[0, 0] == pytest.approx(problems.CROWDED_OPTIMUM, abs=0.05)


def test_ctrl_c_returns_the_best_so_far():
    seen = []

    def terms(x):
        if len(seen) == 3:
            raise KeyboardInterrupt
        return problems.SPHERE.terms(x)

    result = solve(Formula(problems.SPHERE.space, terms), budget=10**6, progress=seen.append)
    assert result.interrupted
    assert result.objectives[0] == seen[-1].objectives < seen[0].objectives


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "island"}, "Did you mean 'islands'"),
        ({"algorithm": "nevergrad:NGOpt"}, "one of island-ga, nsga2, .*nevergrad:CMA"),
        ({"algorithm": "islands+"}, "'' is unknown"),
        ({"algorithm": "islands+" + "ga," * 20}, "at most 16"),
        ({"algorithm": None}, "algorithm is None"),
        ({"seed": -1}, "seed is -1"),
        ({"seed": 1.5}, "seed is 1.5"),
        ({"budget": 0}, "budget is 0"),
        ({"budget": True}, "budget is True"),
        ({"time_limit_s": 0}, "time limit is 0"),
        ({"time_limit_s": float("nan")}, "time limit is nan"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        SearchOptions(**options)


@pytest.mark.parametrize(
    ("space", "start", "message"),
    [
        (box([0, 2], [1, 1]), None, "Variable 1 runs from 2 to 1"),
        (box([0], [np.inf]), None, "Variable 0 runs from 0 to inf"),
        (box([0.5], [3], integer=[0]), None, "whole numbers"),
        (box([0], [1]), np.zeros((1, 2)), "rows of 1 variables"),
        (box([0], [1]), np.array([[np.nan]]), "NaN"),
    ],
)
def test_a_bad_space_or_start_is_named(space, start, message):
    with pytest.raises(InputError, match=message):
        solve(Formula(space, problems.SPHERE.terms), start=start)


@pytest.mark.parametrize("islands", [0, 1025, 1.5, True])
def test_a_number_of_islands_that_is_none_is_refused(islands):
    with pytest.raises(InputError, match="number of islands"):
        SearchOptions(islands=islands)


def test_a_front_that_is_thinned_keeps_its_knee_and_its_ends():
    first = np.geomspace(1e-4, 1, 3000)
    whole = Population(first[:, None], np.column_stack((first, 1e-4 / first)), np.zeros(3000))
    kept = archive(whole, size=20).objectives
    assert (len(kept), kept[0, 0], kept[-1, 0]) == (20, 1e-4, 1)
    assert kept.sum(axis=1).min() < 1.1 * whole.objectives.sum(axis=1).min()


def test_a_thinned_front_holds_more_volume_than_an_evenly_spaced_choice():
    shape = np.abs(np.random.default_rng(0).standard_normal((800, 3)))
    objectives = (shape / shape.sum(axis=1, keepdims=True)) ** 2
    whole = archive(Population(objectives, objectives, np.zeros(800)), size=800)
    kept = archive(whole, size=40)
    full, thinned, spaced = (
        moocore.hypervolume(each.objectives, ref=np.full(3, 1.1)) for each in (whole, kept, whole.spread(40))
    )
    assert len(kept) == 40
    assert spaced < thinned > 0.99 * full
