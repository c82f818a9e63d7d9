"""Rules that choose one point of a front."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from droopflow.errors import InputError
from droopflow.search.problem import Floats


def _scaled(objectives: Floats, best: Floats, worst: Floats) -> Floats:
    return (objectives - best) / np.where(worst > best, worst - best, 1.0)


def fuzzy_fitness(objectives: Floats, weights: Floats) -> Floats:
    """Each row's weighted membership, which falls from 1 at an objective's best to 0 at its worst."""
    membership = 1 - _scaled(objectives, objectives.min(axis=0), objectives.max(axis=0))
    return np.asarray((membership * weights).sum(axis=1))


def fuzzy(objectives: Floats, weights: Floats) -> int:
    """The row with the most weighted membership."""
    return int(fuzzy_fitness(objectives, weights).argmax())


def balance_target(objectives: Floats, utopia: Floats, nadir: Floats, weights: Floats) -> Floats:
    """The weighted distances from utopia, summed, plus how far they lie from their mean."""
    distances = weights * _scaled(objectives, utopia, nadir)
    imbalance = np.abs(distances - distances.mean(axis=1, keepdims=True))
    return np.asarray(distances.sum(axis=1) + imbalance.sum(axis=1))


def utopia_and_nadir(objectives: Floats) -> tuple[Floats, Floats]:
    """Each objective's best, and its worst among the points that are best in some objective."""
    return objectives.min(axis=0), objectives[objectives.argmin(axis=0)].max(axis=0)


def balance(objectives: Floats, weights: Floats) -> int:
    """The utopia-nadir balance: the point that is near utopia, and equally so in each objective."""
    return int(balance_target(objectives, *utopia_and_nadir(objectives), weights).argmin())


RULES = {"fuzzy": fuzzy, "balance": balance}


def chooser(rule: str, weights: Sequence[float] | None, objectives: int) -> Callable[[Floats], int]:
    """A checked rule, which gives the row that it chooses."""
    if rule not in RULES:
        raise InputError(f"the rule to choose by is {rule!r}; use {' or '.join(RULES)}")
    weights = [1.0] * objectives if weights is None else list(weights)
    if (
        len(weights) != objectives
        or not all(0 <= weight < math.inf for weight in weights)
        or not any(weights)
    ):
        raise InputError(
            f"the weights are {weights}; give {objectives}, one an objective, from 0 up and not all 0"
        )
    return partial(RULES[rule], weights=np.array(weights) / sum(weights))
