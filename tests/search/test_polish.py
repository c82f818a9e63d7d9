import math

import numpy as np
import pytest

from droopflow.search import polish as polish_module
from droopflow.search.jobs import Host
from droopflow.search.options import SearchOptions
from droopflow.search.polish import Polish
from droopflow.search.problem import Evaluation, Space
from droopflow.search.run import search
from tests.search import problems
from tests.search.problems import Formula, box


def polish(problem, start, evaluations=4000, weights=(1.0,)):
    job = Polish(np.array(start, float), np.array(weights), evaluations)
    return Host(problem, {}).run([job], math.inf)[0]


@pytest.mark.parametrize("start", [0.0, 2.0, -1.0], ids=["feasible", "upper corner", "lower corner"])
def test_ends_strictly_inside_at_the_optimum(start):
    outcome = polish(problems.CROWDED, [start] * 30)
    assert outcome.found.objectives[0, 0] == pytest.approx(problems.CROWDED_OPTIMUM, abs=0.01)
    assert problems.CROWDED.evaluate(outcome.found.candidates).constraints.max() < 0
    # Round-off decides whether the first run converges or stalls.
    assert polish(problems.CROWDED, outcome.found.candidates[0]).settled


@pytest.mark.parametrize("evaluations", [300, 350, 400])
def test_cut_short_it_steps_back_inside(evaluations):
    outcome = polish(problems.CROWDED, [0.0] * 30, evaluations)
    assert (outcome.evaluations <= evaluations, outcome.settled) == (True, False)
    assert outcome.found.violation[0] == 0
    assert 30_000 - outcome.found.objectives[0, 0] > 0.9 * (30_000 - problems.CROWDED_OPTIMUM)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_units_do_not_matter(scale):
    def terms(x):
        objectives, constraints = problems.DISC.terms(x / [1e4, 1e-4])
        return [objectives[0] * scale], constraints

    outcome = polish(Formula(box([-1e4, -1e-4], [4e4, 4e-4]), terms), [3e4, 0])
    assert outcome.found.objectives[0, 0] / scale == pytest.approx(-(2**0.5), abs=1e-5)


def test_integers_stay():
    assert polish(problems.MIXED, [1, 2, 17]).found.candidates[0] == pytest.approx([1, 2, 3], abs=1e-3)


def test_a_constraint_that_nothing_moves_does_not_block():
    def terms(x):
        objectives, constraints = problems.DISC.terms(x)
        return objectives, [*constraints, np.zeros(len(x))]

    outcome = polish(Formula(problems.DISC.space, terms), [3, 0])
    assert outcome.found.objectives[0, 0] == pytest.approx(-(2**0.5), abs=1e-5)


def test_it_gives_up_where_no_step_helps():
    class Misleading:
        """Its tangent points uphill, as one may at a kink."""

        space = box([0.0] * 3, [1.0] * 3)

        def evaluate(self, candidates):
            return Evaluation(1 + candidates.sum(axis=1, keepdims=True), np.zeros((len(candidates), 0)))

        def evaluate_with(self, candidates, effort):
            rows = 2 * candidates[:1] - candidates if effort == "near" else candidates
            return self.evaluate(rows)

    outcome = polish(Misleading(), [0.5] * 3)
    assert (outcome.found.objectives[0, 0], outcome.evaluations < 60) == (2.5, True)


def test_far_constraints_are_left_out_until_one_is_stepped_over(monkeypatch):
    def terms(x):  # two hundred near limits lie behind the start, and the one that binds lies far ahead
        return [-x[:, 0]], [np.linspace(0, 0.09, 200) - x, x[:, 0] - 0.9]

    shown = []
    minimize = polish_module.minimize

    def counting(objective, point, *, constraints, **options):
        shown.append(len(constraints[0]["fun"](point)))
        return minimize(objective, point, constraints=constraints, **options)

    monkeypatch.setattr(polish_module, "minimize", counting)
    assert polish(Formula(box([0], [1]), terms), [0.1]).found.candidates[0] == pytest.approx([0.9], abs=1e-5)
    assert len(shown) == 2
    assert max(shown) < 40


def test_a_run_that_leaps_into_a_dead_end_goes_on_from_its_best_point_in_short_steps():
    def terms(x):  # the limit is flat at the start, and beyond its crest it falls, but never to zero
        ridge = np.minimum(np.maximum(10 * (x[:, 0] - 0.4), -1), 2 - x[:, 0])
        return [-x[:, 0]], [ridge]

    outcome = polish(Formula(box([0], [1]), terms), [0.05])
    assert outcome.found.candidates[0] == pytest.approx([0.4], abs=1e-5)
    assert outcome.found.violation[0] == 0


def test_a_run_that_crawls_back_from_its_leap_is_cut_short():
    def terms(x):  # beyond its crest, the limit falls along a winding valley
        valley = 0.1 + 5 * (x[:, 1] - 0.5 - 0.3 * np.sin(12 * x[:, 2])) ** 2 + 0.3 * (1 - x[:, 2])
        return [-x[:, 0]], [np.minimum(np.maximum(10 * (x[:, 0] - 0.4), -1), valley)]

    outcome = polish(Formula(box([0] * 3, [1] * 3), terms), [0.05] * 3, evaluations=120)
    assert outcome.found.candidates[0, 0] == pytest.approx(0.4, abs=1e-4)
    assert outcome.found.violation[0] == 0


class Merit:
    """Eighty units share a load. Each is dear beyond a knee at 0.4, and past `cliff` all fails."""

    space = Space(np.zeros(80), np.ones(80), np.zeros(80, bool))
    slopes = np.random.default_rng(0).uniform(1, 2, 80)

    def __init__(self, cliff=2):
        self.cliff = cliff

    def evaluate(self, x):
        cost = x @ self.slopes + 3 * np.maximum(x - 0.4, 0).sum(axis=1)
        short = np.where(x.max(axis=1) > self.cliff, 1e3, 1 - np.sqrt(x.sum(axis=1) / 16))
        return Evaluation(cost[:, None], short[:, None])


@pytest.mark.parametrize("cliff", [2, 0.45])
@pytest.mark.parametrize("start", [0.05, 0.3])
def test_many_variables_find_their_knees_in_few_gradients_and_the_search_then_stops(start, cliff):
    found = search(Merit(cliff), SearchOptions(), start=np.full(80, start))
    assert found.violation[0] == 0
    assert found.objectives[0, 0] == pytest.approx(0.4 * np.sort(Merit.slopes)[:40].sum(), rel=2e-3)
    assert found.evaluations < 60 * 160 < SearchOptions().budget_for(80)
