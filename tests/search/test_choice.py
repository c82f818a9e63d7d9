import numpy as np
import pytest

from droopflow import InputError
from droopflow.search.choice import balance_target, chooser, fuzzy_fitness, utopia_and_nadir

# Scaled to 0..1: the ends, a lopsided point with the least sum, and an even one.
FRONT = np.array([[0, 1], [0.1, 0.6], [0.4, 0.4], [1, 0]]) * [1000, 0.01] + [30_000, 1]


def test_membership_falls_from_the_best_to_the_worst():
    assert fuzzy_fitness(FRONT, np.array([0.75, 0.25])) == pytest.approx([0.75, 0.775, 0.6, 0.25])


@pytest.mark.parametrize(
    ("rule", "weights", "row"),
    [("fuzzy", None, 1), ("balance", None, 2), ("fuzzy", [1, 9], 3), ("balance", [5, 1], 1)]
    + [(rule, [1, 0], 0) for rule in ("fuzzy", "balance")],
)
def test_the_rule_and_the_weights_decide(rule, weights, row):
    assert chooser(rule, weights, 2)(FRONT) == row


def test_the_balance_adds_the_imbalance_to_the_distances():
    target = balance_target(FRONT, *utopia_and_nadir(FRONT), np.ones(2))
    assert target == pytest.approx([2, 1.2, 0.8, 2])


def test_the_nadir_comes_only_from_points_that_are_best_in_something():
    utopia, nadir = utopia_and_nadir(np.array([[0, 2, 2], [2, 0, 3], [2, 2, 0], [1, 1, 9]], float))
    assert (utopia.tolist(), nadir.tolist()) == ([0, 0, 0], [2, 2, 3])


@pytest.mark.parametrize("rule", ["fuzzy", "balance"])
def test_an_objective_that_does_not_vary_is_harmless(rule):
    choose = chooser(rule, None, 2)
    assert choose(np.array([[2.0, 5.0], [1.0, 5.0]])) == 1
    assert choose(FRONT[:1]) == 0


@pytest.mark.parametrize("weights", [[1], [0, 0], [-1, 2], [1, np.nan], [1, np.inf]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(InputError, match="give 2, one an objective"):
        chooser("fuzzy", weights, 2)


def test_an_unknown_rule_is_refused():
    with pytest.raises(InputError, match="'knee'; use fuzzy or balance"):
        chooser("knee", None, 2)
