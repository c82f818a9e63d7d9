"""What each of the papers' algorithms finds. test_paper_mechanisms.py has how they find it."""

import moocore
import numpy as np
import pytest

from droopflow import SearchOptions, dispatch, load_case, solve_flow
from droopflow.search.operators import uniform
from droopflow.search.population import Population
from droopflow.search.registry import STRATEGIES
from droopflow.search.run import search
from tests.search import problems, table13

NAMES = ("ga", "nsga2", "hs", "hs-ga", "ica", "ica-ga", "aco")
every_algorithm = pytest.mark.parametrize("name", NAMES)


def solve(problem, name, budget):
    # Away from the middle of the bounds, where several of the optima lie.
    start = 0.2 * problem.space.lower + 0.8 * problem.space.upper
    return search(problem, SearchOptions(algorithm=name, budget=budget), start=start)


@every_algorithm
@pytest.mark.parametrize("function", table13.FUNCTIONS)
def test_table_13(name, function):
    problem, least = table13.FUNCTIONS[function]
    gap = solve(problem, name, 6000).objectives[0, 0] - least
    if len(problem.space.lower) == 30:
        blind = problem.evaluate(uniform(problem.space, np.random.default_rng(0), 6000)).objectives.min()
        # Plain HS redraws six of the thirty variables in every harmony, and so closes in slowly.
        allowed = blind * (0.7 if name == "hs" else 0.3 if function == "ackley" else 0.01)
    else:
        allowed = 0.05 * abs(least) if least else 0.01  # Schaffer's first ring lies at 0.0097
    assert -1e-4 < gap < allowed


@every_algorithm
def test_it_finds_the_whole_numbers_of_a_constrained_mixed_optimum(name):
    # Plain HS can stay at (3, 3, 3), which only a change of two variables at once improves.
    seeds = range(3 if name == "hs" else 1)
    results = (search(problems.MIXED, SearchOptions(algorithm=name, budget=4000, seed=s)) for s in seeds)
    result = min(results, key=lambda each: each.objectives[0, 0])
    assert result.violation[0] == 0
    assert result.candidates[0] == pytest.approx([3, 4, 2], abs=0.02)


@every_algorithm
def test_it_reaches_a_front_that_a_constraint_holds(name):
    front = solve(problems.OCTANT, name, 3000).objectives
    assert len(front) > 30
    assert 1 <= np.median(np.linalg.norm(front, axis=1)) < 1.06


@pytest.mark.parametrize(("name", "share"), [("nsga2", 0.98), ("aco", 0.85)])
def test_it_covers_a_concave_front(name, share):
    front = solve(problems.ZDT2, name, 8000).objectives
    assert moocore.hypervolume(front, ref=[1.1, 1.1]) > share * (0.21 + 1 / 3)


@every_algorithm
@pytest.mark.parametrize("problem", [problems.MIXED, problems.OCTANT, problems.IMPOSSIBLE])
def test_any_count_and_any_migrants_give_candidates_in_the_space(name, problem):
    space, random = problem.space, np.random.default_rng(1)
    strategy = STRATEGIES[name](space, np.random.SeedSequence(0), 1000)
    for turn in range(24):
        if turn % 5 == 0:
            strategy.receive(Population.score(problem, uniform(space, random, (1, 200)[turn % 2])))
        count = (1, strategy.batch_size, 7)[turn % 3]
        rows = strategy.ask(count)
        assert rows.shape == (count, len(space.lower))
        assert ((space.lower <= rows) & (rows <= space.upper)).all()
        assert (rows[:, space.integer] % 1 == 0).all()
        strategy.tell(Population.score(problem, rows))


@every_algorithm
def test_good_migrants_draw_the_search(name):
    def typical_cost(migrants):
        problem = problems.INTEGERS
        strategy = STRATEGIES[name](problem.space, np.random.SeedSequence(0), 1000)
        for generation in range(9):
            if generation == 2:
                strategy.receive(Population.score(problem, migrants))
            scored = Population.score(problem, strategy.ask(strategy.batch_size))
            strategy.tell(scored)
        return np.quantile(scored.objectives, 0.1)

    assert typical_cost(np.arange(10.0) * 3 + np.eye(4, 10)) < 0.8 * typical_cost(np.eye(4, 10))


@every_algorithm
@pytest.mark.parametrize("prefix", ["", "islands+"])
def test_it_dispatches_alone_and_as_an_island(name, prefix):
    options = SearchOptions(algorithm=prefix + name, budget=4000)
    plan = dispatch(load_case("operation33"), screened=False, options=options).chosen
    assert plan.metrics["fuel"] == pytest.approx(32_627.8, rel=0.003 if prefix else 0.025)
    assert solve_flow(plan.case, enforce_limits=False).violations == ()
