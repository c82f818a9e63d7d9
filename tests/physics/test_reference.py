"""Each folder of tests/reference names a built-in case, with what a paper prints and a dense solver finds."""

import json
from pathlib import Path

import pytest

from droopflow import builtin_case_names, load_case, solve_flow
from droopflow.physics.metrics import METRICS
from tests.support.equations import assert_is_equilibrium

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(params=builtin_case_names())
def solved(request):
    expected = json.loads((REFERENCE / request.param / "expected.json").read_text())
    case = load_case(request.param)
    return case, solve_flow(case, enforce_limits=expected["enforce_limits"]), expected


def test_agrees_with_the_independent_solver(solved):
    case, flow, expected = solved
    computed = expected["computed"]
    assert flow.frequency_hz == pytest.approx(computed["frequency_hz"], abs=1e-6)
    assert [bus.v_pu for bus in flow.buses] == pytest.approx(computed["v_pu"], abs=1e-6)
    for unit, output, p_kw, q_kvar in zip(
        case.generators, flow.generators, computed["p_kw"], computed["q_kvar"], strict=True
    ):
        assert (output.p_kw, output.q_kvar) == pytest.approx((p_kw, q_kvar), abs=1e-6 * unit.s_max_kva)
    assert flow.metrics == pytest.approx({name: computed[name] for name in METRICS}, rel=1e-6, abs=1e-8)


def test_agrees_with_the_paper_and_balances(solved):
    case, flow, expected = solved
    ours = flow.metrics | {"frequency_hz": flow.frequency_hz}
    for name, printed in expected["printed"].items():
        assert ours[name] == pytest.approx(printed["value"], abs=printed["tolerance"]), name
    assert_is_equilibrium(case, flow, limited=expected["enforce_limits"])
