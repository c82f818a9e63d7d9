"""The slopes that a dispatch takes from the Jacobian are those of whole evaluations."""

import numpy as np
import pytest

from droopflow import load_case
from droopflow.model.settings import settings_of
from droopflow.safety.gains import stable_window
from droopflow.search.problem import evaluated
from droopflow.studies.common.goals import goals_of
from droopflow.studies.common.terms import Terms
from droopflow.studies.dispatch.study import dispatch_study

STEP = 1e-7


def problem_of(name, held):
    case = load_case(name)
    terms = Terms(stable_window(case), losses=tuple(case.unit_ids))
    study = dispatch_study(case, ["fuel", "loss_kw"], (case,), {unit: [settings_of(case)] for unit in held})
    return study.problem_under(goals_of(study.objectives, None), terms)


@pytest.mark.parametrize(("name", "held"), [("island33", ()), ("island33", ("G2",)), ("hybrid-island", ())])
def test_of_the_objectives_the_band_and_the_losses(name, held):
    problem = problem_of(name, held)
    lower, upper = problem.space.lower, problem.space.upper
    # Away from the kinks at the bounds.
    point = 0.9 * problem.seeds()[1] + 0.1 * np.random.default_rng(0).uniform(lower, upper)
    rows = np.vstack([point, point + STEP * np.diag(upper - lower)])
    for whole, near in zip(problem.evaluate(rows), evaluated(problem, rows, "near"), strict=True):
        assert np.array_equal(near[0], whole[0])
        expected, found = ((each[1:] - each[0]) / STEP for each in (whole, near))
        assert not np.array_equal(found, expected)
        assert found == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


def test_at_the_forecast_alone_the_objectives_are_the_same():
    problem = problem_of("island33", ())
    whole, quick = problem.evaluate(problem.seeds()), evaluated(problem, problem.seeds(), "forecast")
    assert np.array_equal(quick.objectives, whole.objectives)
    assert 4 * quick.constraints.shape[1] < whole.constraints.shape[1]
