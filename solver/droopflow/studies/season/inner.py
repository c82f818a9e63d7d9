"""The inner optimiser: sequential quadratic programming on many independent problems in step.

A round takes slopes by finite differences, solves a quadratic programme, corrects its step for the
curvature of the limits, and keeps the best of a few lengths. Each of these is one batch for all problems,
and the rounds are fixed in number, so no problem's answer depends on the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from droopflow.model.grid import Bools, Floats, Ints
from droopflow.studies.season.inner_qp import solve_programmes

# Steps aim this far inside each limit, so that what curvature is left does not carry them outside.
_MARGIN = 1e-4
_NUDGE = 1e-5
_FIRST_CURVATURE = 0.05
_SHORTER = np.array([0.4, 0.1])[:, None, None]
# Multipliers that add up to more than this come from limits that contradict each other.
_MOST_FORCE = 100.0

# From candidates (trials, problems, variables) to their costs (trials, problems), infinite without an
# equilibrium, and their limited quantities (trials, problems, limits).
Measure = Callable[[Floats], tuple[Floats, Floats]]


class Guess(NamedTuple):
    """A point for each problem, and what is known of the curvature there. Both carry over as a start."""

    x: Floats
    hessian: Floats

    @classmethod
    def cold(cls, x: Floats) -> "Guess":
        """A start with nothing known."""
        return cls(x, np.tile(_FIRST_CURVATURE * np.eye(x.shape[1]), (len(x), 1, 1)))

    def tiled(self, times: int) -> "Guess":
        """All the problems, this many times over."""
        return Guess(np.tile(self.x, (times, 1)), np.tile(self.hessian, (times, 1, 1)))


class Tried(NamedTuple):
    """Candidates and their outcome. The variables follow the quantities in `values`, as limits too."""

    x: Floats
    cost: Floats
    values: Floats
    excess: Floats  # the most by which a limit is passed; negative if there is room

    def pick(self, trial: Ints) -> "Tried":
        """One trial of each problem, as a single trial."""
        problems = np.arange(len(trial))
        return Tried(*(array[trial, problems][None] for array in self))

    def best(self) -> "Tried":
        """The cheapest trial that holds the limits or, failing that, the nearest to holding them."""
        return self.pick(np.lexsort((self.cost, np.maximum(self.excess, 0.0)), axis=0)[0])


def _joined(*parts: Tried) -> Tried:
    return Tried(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Programme:
    """Problems that share their bounds. Variables, costs and quantities are all scaled to about 1."""

    measure: Measure
    lower: Floats
    upper: Floats
    low: Floats  # of the quantities
    high: Floats

    def attempt(self, candidates: Floats) -> Tried:
        """Measure candidates, once they are moved within the bounds."""
        x = candidates.clip(self.lower, self.upper)
        cost, quantities = self.measure(x)
        excess = np.maximum(quantities - self.high, self.low - quantities).max(axis=2)
        excess[np.isinf(cost)] = np.inf
        return Tried(x, cost, np.concatenate([quantities, x], axis=2), excess)

    def improve(self, guess: Guess, rounds: int) -> Guess:
        """The best point met in these rounds. It is never worse than the guess."""
        low, high = np.append(self.low + _MARGIN, self.lower), np.append(self.high - _MARGIN, self.upper)
        best = here = self.attempt(guess.x[None])
        hessian, last = guess.hessian, None
        for _ in range(rounds):
            gradient, slopes = self._slopes(here)
            if last is not None:
                moved, multipliers, pull, trusted = last
                change = gradient + _along(slopes, multipliers) - pull
                hessian = _updated(hessian, moved, change, trusted)
            inverse, values = np.linalg.inv(hessian), here.values[0]
            step, multipliers = solve_programmes(inverse, gradient, slopes, low - values, high - values)
            step = _capped(step)
            straight = self.attempt(here.x + np.concatenate([step[None], _SHORTER * step]))
            corrected = self._corrected(Tried(*(array[:1] for array in straight)), inverse, slopes, low, high)
            trials = _joined(here, corrected, straight)
            force = np.abs(multipliers).sum(axis=1)
            penalty = np.minimum(1.5 * force + 0.01, _MOST_FORCE)
            chosen = (trials.cost + penalty * np.maximum(trials.excess + _MARGIN, 0.0)).argmin(axis=0)
            best, there = _joined(best, trials).best(), trials.pick(chosen)
            # Where no length helped, the next step is more cautious.
            stalled = (chosen == 0) & (np.abs(step).max(axis=1) > 1e-3)
            hessian = np.where(stalled[:, None, None], 4 * hessian, hessian)
            pull = gradient + _along(slopes, multipliers)
            last, here = ((there.x - here.x)[0], multipliers, pull, force < _MOST_FORCE), there
        for _ in range(2 if rounds else 0):
            if (here.excess > 0).any():
                again = self._corrected(here, inverse, slopes, low, high)
                here = _joined(here, again).pick((here.excess[0] > 0).astype(np.int64))
                best = _joined(best, here).best()
        return Guess(best.x[0], hessian)

    def _slopes(self, here: Tried) -> tuple[Floats, Floats]:
        count = here.x.shape[2]
        nudges = _NUDGE * np.eye(count)[:, None, :]
        cost, quantities = self.measure(here.x + nudges)
        known = np.isfinite(cost) & np.isfinite(here.cost)
        gradient = np.subtract(cost, here.cost, out=np.zeros(cost.shape), where=known) / _NUDGE
        slopes = np.empty((count, *here.values.shape[1:]))
        np.subtract(quantities, here.values[:, :, :-count], out=slopes[:, :, :-count])
        slopes[~known] = 0.0
        slopes[:, :, -count:] = nudges
        slopes *= 1 / _NUDGE
        return np.ascontiguousarray(gradient.T), slopes

    def _corrected(self, tried: Tried, inverse: Floats, slopes: Floats, low: Floats, high: Floats) -> Tried:
        """The least move that brings a trial back within its limits."""
        values = tried.values[0]
        back, _ = solve_programmes(inverse, np.zeros(tried.x.shape[1:]), slopes, low - values, high - values)
        return self.attempt(tried.x + _capped(back))


def _capped(step: Floats) -> Floats:
    step = np.nan_to_num(step)
    return np.asarray(step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1.0))


def _along(slopes: Floats, multipliers: Floats) -> Floats:
    return np.asarray((slopes.transpose(1, 0, 2) @ multipliers[:, :, None])[:, :, 0])


def _updated(hessian: Floats, moved: Floats, change: Floats, trusted: Bools) -> Floats:
    """The BFGS update with Powell's damping, which keeps the matrix positive definite."""
    expected = (hessian * moved[:, None, :]).sum(axis=2)
    modelled, seen = (expected * moved).sum(axis=1), (change * moved).sum(axis=1)
    # Over a very short step, the change of slope is only the noise of the differences.
    usable = trusted & (np.abs(moved).max(axis=1) > 30 * _NUDGE) & (modelled > 0)
    modelled, seen = np.where(usable, modelled, 1.0), np.where(usable, seen, 1.0)
    share = (0.8 * modelled / np.maximum(modelled - seen, 0.8 * modelled))[:, None]
    change = share * change + (1 - share) * expected
    gained = change / np.sqrt(np.maximum(seen, 0.2 * modelled))[:, None]
    lost = expected / np.sqrt(modelled)[:, None]
    update = gained[:, :, None] * gained[:, None, :] - lost[:, :, None] * lost[:, None, :]
    # The small ridge keeps directions that change nothing from making the matrix singular.
    return np.where(usable[:, None, None], hessian + update + 1e-6 * np.eye(moved.shape[1]), hessian)
