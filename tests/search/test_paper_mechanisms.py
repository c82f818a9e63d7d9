"""What makes each of the papers' algorithms that algorithm."""

from itertools import pairwise

import numpy as np
import pytest

from droopflow.search.ant_colony import Subproblem, deviations, oracle_penalty
from droopflow.search.imperialist import compete
from droopflow.search.nsga2 import crowded_order
from droopflow.search.operators import fuzzy_order, simulated_binary, tournament
from droopflow.search.population import Population
from droopflow.search.registry import STRATEGIES
from tests.search import problems


def make(name, problem):
    return STRATEGIES[name](problem.space, np.random.SeedSequence(0), 10_000)


def evolve(strategy, problem, generations=1):
    for _ in range(generations):
        scored = Population.score(problem, strategy.ask(strategy.batch_size))
        strategy.tell(scored)
    return scored


def rows(objectives, violation):
    candidates = np.arange(len(violation), dtype=float)[:, None]
    return Population(candidates, np.array(objectives, float), np.array(violation, float))


def test_nsga2_orders_by_violation_then_front_then_room_in_every_front():
    second_front = [[1, 11], [2, 10], [3, 9], [11, 1]]
    order = crowded_order(rows([[-9, -9], [-1, -1], *second_front, [0, 0]], [2, 1, 0, 0, 0, 0, 0]))
    assert order.tolist() == [6, 2, 5, 4, 3, 1, 0]


def test_the_fuzzy_order_is_scaled_by_the_feasible_rows_alone():
    order = fuzzy_order(rows([[0, 1e6], [0, 10], [30, 3], [90, 0], [100, 0]], [1, 0, 0, 0, 0]))
    assert order.tolist() == [2, 3, 1, 4, 0]


def test_a_tournament_takes_three_in_four_from_the_better_half():
    winners = tournament(np.random.default_rng(0), np.arange(100.0), 10_000)
    assert (winners < 50).mean() == pytest.approx(0.75, abs=0.02)


def test_simulated_binary_crossover_has_the_spread_of_its_index():
    children = simulated_binary(np.random.default_rng(0), np.ones((200, 200)), -np.ones((200, 200)))
    spread = np.abs(children[children != 1])
    assert np.quantile(spread, [0.1, 0.5, 0.9]) == pytest.approx(np.array([0.2, 1, 5]) ** (1 / 21), abs=0.005)


def test_the_ga_keeps_two_members_and_every_child():
    strategy = make("ga", problems.SPHERE)
    evolve(strategy, problems.SPHERE, 2)
    elite = strategy.members.objectives[:2, 0]
    children = evolve(strategy, problems.SPHERE).objectives[:, 0]
    assert sorted(strategy.members.objectives[:, 0]) == sorted([*elite, *children])


def remembering_zeros(name):
    wide = problems.box([-1] * 500, [1] * 500)
    strategy = STRATEGIES[name](wide, np.random.SeedSequence(0), 1000)
    strategy.receive(Population(np.zeros((20, 500)), np.zeros((20, 1)), np.zeros(20)))
    return strategy


def test_harmonies_honour_the_memory_rate_the_pitch_rate_and_the_bandwidth():
    notes = np.abs(remembering_zeros("hs").ask(20))
    assert (notes > 0.02).mean() == pytest.approx(0.2, abs=0.015)
    assert (notes == 0).mean() == pytest.approx(0.8 * 0.55, abs=0.015)
    assert np.median(notes[(notes > 0) & (notes <= 0.02)]) == pytest.approx(0.01, abs=0.001)


def test_hs_ga_improvises_and_breeds_in_turn():
    strategy = remembering_zeros("hs-ga")
    changed = [np.count_nonzero(strategy.ask(20), axis=1) for _ in range(4)]
    assert np.min(changed[::2]) > 200
    assert np.max(changed[1::2]) == 1
    assert np.mean(changed[1::2]) == pytest.approx(0.55, abs=0.2)


@pytest.mark.parametrize("name", ["hs", "hs-ga", "nsga2"])
def test_no_place_in_an_elitist_population_gets_worse(name):
    strategy, costs = make(name, problems.RASTRIGIN), []
    for _ in range(10):
        evolve(strategy, problems.RASTRIGIN)
        costs.append(strategy.members.objectives)
    assert all((after <= before).all() for before, after in pairwise(costs))
    assert (costs[-1] < costs[0]).all()


def test_the_weakest_empire_loses_its_weakest_colony_and_falls_with_its_last():
    once = compete(np.array([5, 1, 2, 2, 2, 1, 5]))
    assert once.tolist() == [5, 1, 2, 2, 5, 1, 5]
    assert compete(once).tolist() == [5, 1, 5, 5, 5, 1, 5]


def test_poor_colonies_weaken_an_empire():
    empire = np.array([0, 1, 2, 2, 2, *[0] * 40, 1, 1])
    assert np.flatnonzero(compete(empire) != empire).tolist() == [46]


@pytest.mark.parametrize("name", ["ica", "ica-ga"])
def test_empires_collapse_into_one_and_the_best_country_is_never_lost(name):
    strategy, empires, best = make(name, problems.RASTRIGIN), [], []
    evolve(strategy, problems.RASTRIGIN, 2)
    assert (np.diff(np.bincount(strategy.empire)) < 0).all()  # the stronger found the larger empires
    for _ in range(600):
        empires.append(len(set(strategy.empire)))
        best.append(strategy.members.objectives[0, 0])
        if empires[-1] == 1:
            break
        evolve(strategy, problems.RASTRIGIN)
    assert (empires[0], empires[-1]) == (8, 1)
    assert (empires, best) == (sorted(empires, reverse=True), sorted(best, reverse=True))


def test_in_ica_ga_only_assimilation_can_worsen_a_colony():
    strategy, worsened = make("ica-ga", problems.RASTRIGIN), []
    evolve(strategy, problems.RASTRIGIN, 2)
    for _ in range(40):
        before = strategy.members.objectives
        evolve(strategy, problems.RASTRIGIN)
        worsened.append((strategy.members.objectives > before).any())
    assert any(worsened[::2])
    assert not any(worsened[1::2])


@pytest.mark.parametrize(
    ("objective", "residual", "penalty"),
    [
        (4, 0, -6),  # feasible and below the oracle of 10
        (4, 2, 2),  # below the oracle: the residual alone
        (19, 0, 9 - 3**0.5),  # above it, a small residual is ignored
        (19, 2.9, 9 - 3**0.5),
        (19, 3, 9 - 3**0.5),  # the regimes meet
        (19, 4, 9 * 2 / 3 + 4 / 3),
        (19, 9, 9),
        (19, 36, 9 / 4 + 36 * 3 / 4),
    ],
)
def test_the_regimes_of_the_oracle_penalty(objective, residual, penalty):
    assert oracle_penalty(np.array([objective]), np.array([residual]), 10) == pytest.approx([penalty])


def test_kernels_narrow_with_the_generations_but_integers_keep_moving():
    space = problems.box([0] * 5, [20] * 5, integer=range(1, 5))
    kernels = np.array([[0, 0, 3, 3, 3], [1, 2, 3, 3, 3], [9, 20, 3, 3, 3]], float)
    assert deviations(space, kernels, 2) == pytest.approx([4, 9, 0.5, 0.5, 0.5])
    assert deviations(space, kernels, 100) == pytest.approx([0.08, 0.25, 0.25, 0.25, 0.25])


def test_ants_follow_the_kernels_by_rank():
    colony = Subproblem(np.ones(1))
    colony.rank(rows(np.arange(15)[:, None], np.zeros(15)), np.ravel)
    colony._generation = 1000
    ants = colony.sample(problems.box([0], [14]), np.random.default_rng(0), 20_000)
    shares = np.bincount(np.rint(ants[:, 0]).astype(int)) / 20_000
    assert shares == pytest.approx(np.arange(15, 0, -1) / 120, abs=0.01)


def test_a_stalled_colony_restarts_with_its_best_as_the_oracle():
    colony, ants = Subproblem(np.ones(1)), rows([[5], [9], [1]], [0, 0, 0.5])
    colony.rank(ants, np.ravel)
    assert colony.kernels.objectives[:, 0].tolist() == [5, 9, 1]
    for _ in range(11):
        colony.age()
    assert colony.oracle.objectives[0, 0] == 5
    colony.rank(ants.take([1, 2]), np.ravel)
    assert colony.kernels.objectives[:, 0].tolist() == [5, 1, 9]


def test_the_ants_subproblems_find_the_ends_and_the_balance():
    line = problems.Formula(problems.box([0], [1]), lambda x: ([1000 * x[:, 0], 1 - x[:, 0]], []))
    strategy = make("aco", line)
    evolve(strategy, line, 10)
    found = [each.kernels.candidates[0, 0] for each in strategy.subproblems]
    assert found[:3] == pytest.approx([0.5, 0, 1], abs=0.01)
    assert found[3:] == pytest.approx([0.25, 0.75], abs=0.01)
