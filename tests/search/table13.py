"""The functions of Goodarzi & Kazemi's Table 13 in their standard forms, with their least values."""

import numpy as np

from tests.search.problems import Formula, box


def _michalewicz(x):
    return [-(np.sin(x) * np.sin(np.arange(1, 6) * x**2 / np.pi) ** 20).sum(axis=1)], []


def _schaffer(x):
    square = (x**2).sum(axis=1)
    return [0.5 + (np.sin(np.sqrt(square)) ** 2 - 0.5) / (1 + 0.001 * square) ** 2], []


def _shubert(x):
    j = np.arange(1, 6)
    return [(j * np.cos((j + 1) * x[..., None] + j)).sum(axis=2).prod(axis=1)], []


def _sphere(x):
    return [(x**2).sum(axis=1)], []


def _griewank(x):
    return [(x**2).sum(axis=1) / 4000 - np.cos(x / np.sqrt(np.arange(1, 31))).prod(axis=1) + 1], []


def _ackley(x):
    bowl = 20 * np.exp(-0.2 * np.sqrt((x**2).mean(axis=1)))
    return [20 + np.e - bowl - np.exp(np.cos(2 * np.pi * x).mean(axis=1))], []


FUNCTIONS = {
    "michalewicz": (Formula(box([0] * 5, [np.pi] * 5), _michalewicz), -4.687658),
    "schaffer": (Formula(box([-100] * 2, [100] * 2), _schaffer), 0),
    "shubert": (Formula(box([-10] * 2, [10] * 2), _shubert), -186.7309),
    "sphere": (Formula(box([-100] * 30, [100] * 30), _sphere), 0),
    "griewank": (Formula(box([-600] * 30, [600] * 30), _griewank), 0),
    "ackley": (Formula(box([-32] * 30, [32] * 30), _ackley), 0),
}
