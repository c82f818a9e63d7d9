import json

import numpy as np
import pytest

from droopflow import Forecast, InputError, apply_forecast, load_case, solve_flow
from tests.support.equations import assert_is_equilibrium
from tests.support.random_cases import random_case

ISLAND = load_case("island33")


def with_units(case, **changes):
    return case.replace(generators=[unit.replace(**changes) for unit in case.generators])


def test_random_trees_balance():
    for seed in range(150):
        case = random_case(seed)
        assert_is_equilibrium(case, solve_flow(case))


def test_saturated_units_balance_whatever_their_order():
    saturated = 0
    for seed in range(200):
        case = random_case(seed, harsh=True)
        flow = solve_flow(case)
        if flow.converged:
            assert_is_equilibrium(case, flow)
            backwards = solve_flow(case.replace(generators=case.generators[::-1], lines=case.lines[::-1]))
            assert [unit.q_kvar for unit in backwards.generators[::-1]] == pytest.approx(
                [unit.q_kvar for unit in flow.generators], abs=1e-3
            )
            saturated += any(unit.limited for unit in flow.generators)
    assert saturated > 100


@pytest.mark.parametrize(
    ("case", "cause", "words"),
    [
        (
            apply_forecast(ISLAND, Forecast(load_scale=0.35, renewable_kw={"W1": 900, "W2": 900})),
            "surplus",
            "dump load",
        ),
        (ISLAND.replace(load_scale=2.1), "shortage", "too little generation"),
        (with_units(ISLAND, q_max_kvar=300), "voltage_collapse", "reactive power"),
        (with_units(ISLAND, s_max_kva=1e6).replace(load_scale=40), "voltage_collapse", "voltage collapse"),
    ],
)
def test_no_equilibrium_is_a_result_with_a_cause(case, cause, words):
    flow = solve_flow(case)
    assert (flow.converged, flow.cause, flow.frequency_hz) == (False, cause, None)
    assert words in flow.message
    json.dumps(flow.to_dict(), allow_nan=False)


def test_load_that_yields_to_frequency_finds_an_equilibrium_with_every_unit_at_its_limit():
    case = with_units(ISLAND, p_max_kw=600).replace(load_model={"p_frequency_factor": 2})
    flow = solve_flow(case)
    assert [unit.limited for unit in flow.generators] == [("p_max",)] * 5
    assert flow.frequency_hz < 49
    assert_is_equilibrium(case, flow)


def test_a_fuel_curve_is_read_at_the_units_loading():
    flow = solve_flow(with_units(ISLAND, fuel_per_kwh=[[0.25, 12], [0.75, 8]]))
    loading = flow.generators[0].p_kw / 2000
    rate = 12 - 4 * (loading - 0.25) / 0.5
    assert flow.metrics["fuel"] == pytest.approx(rate * sum(unit.p_kw for unit in flow.generators))


def test_line_results_add_up():
    flow = solve_flow(ISLAND)
    assert sum(line.loss_kw for line in flow.lines) == pytest.approx(flow.metrics["loss_kw"])
    last = next(line for line in flow.lines if (line.from_bus, line.to_bus) == ("32", "33"))
    assert last.p_kw - last.loss_kw == pytest.approx(60)
    assert last.i_a == pytest.approx(np.hypot(60, 40) / (np.sqrt(3) * 12.66 * flow.buses[32].v_pu))


def test_each_kind_of_violation_is_named():
    case = load_case("dump69-none")
    case = case.replace(lines=[line.replace(i_max_a=1) if line.id == "5" else line for line in case.lines])
    found = {(v.kind, v.element, v.limit) for v in solve_flow(case, enforce_limits=False).violations}
    assert {("frequency_hz", case.name, 50.2), ("current_a", "5", 1), ("q_kvar", "G1", 0)} < found
    assert {limit for kind, _, limit in found if kind == "voltage_pu"} == {1.05}


def test_open_lines_replace_the_cases_own():
    flow = solve_flow(ISLAND, open_lines=["7", "9", "14", "32", "37"])
    assert [line.id for line in flow.lines if not line.closed] == ["7", "9", "14", "32", "37"]
    assert_is_equilibrium(
        ISLAND.replace(
            lines=[a.replace(closed=b.closed) for a, b in zip(ISLAND.lines, flow.lines, strict=True)]
        ),
        flow,
    )
    with pytest.raises(InputError, match="'99' is not a line"):
        solve_flow(ISLAND, open_lines=["99"])
