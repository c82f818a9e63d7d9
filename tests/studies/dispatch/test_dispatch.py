from itertools import product

import numpy as np
import pytest

from droopflow import (
    Forecast,
    InfeasibleError,
    InputError,
    SearchOptions,
    apply_forecast,
    dispatch,
    load_case,
    solve_flow,
)

ISLAND, OPERATION = load_case("island33"), load_case("operation33")
QUICK = SearchOptions(budget=4000)


def assert_holds_over_the_band(case):
    for load in np.linspace(0.95, 1.05, 3):
        for winds in product(np.linspace(0.9, 1.1, 3), repeat=len(case.renewables)):
            outputs = {
                s.id: min(wind * s.p_kw, s.rated_kw) for s, wind in zip(case.renewables, winds, strict=True)
            }
            actual = apply_forecast(case, Forecast(load_scale=load * case.load_scale, renewable_kw=outputs))
            flow = solve_flow(actual, enforce_limits=False)
            assert flow.converged
            assert flow.violations == ()


@pytest.mark.parametrize("seed", range(10))
def test_unscreened_fuel_reaches_the_known_optimum(seed):
    plan = dispatch(OPERATION, screened=False, options=SearchOptions(seed=seed)).chosen
    assert plan.metrics["fuel"] == pytest.approx(32_627.8, rel=1e-3)
    assert solve_flow(plan.case, enforce_limits=False).violations == ()


def test_screened_fuel_beats_the_optimum_for_the_cases_own_gains():
    plan = dispatch(OPERATION, ride_through="off").chosen
    assert 32_627.8 < plan.metrics["fuel"] < 33_129 * 1.001
    assert_holds_over_the_band(plan.case)
    for droop in plan.settings.droop.values():
        assert 0.1 <= droop.p_droop_pct <= 5
        assert 1 <= droop.q_droop_pct <= 10


def test_a_surplus_is_dumped():
    night = apply_forecast(ISLAND, Forecast(load_scale=0.35, renewable_kw={"W1": 800, "W2": 850}))
    assert solve_flow(night).cause == "surplus"
    plan = dispatch(night, options=QUICK).chosen
    assert sum(load.p_kw for load in plan.case.dump_loads) > 900
    assert min(unit.q_kvar for unit in plan.flow.generators) > -300, "units must not burn it between them"
    assert_holds_over_the_band(plan.case)


def test_a_shared_voltage_signal_is_kept():
    case = load_case("dump69-bus30")
    case = case.replace(generators=[unit.replace(output_r_pct=2, output_x_pct=5) for unit in case.generators])
    plan = dispatch(case, objectives=["loss_kw"], options=QUICK).chosen
    assert plan.metrics["loss_kw"] < 30.8
    assert_holds_over_the_band(plan.case)


def test_a_current_limit_and_a_cap_bind():
    free = dispatch(OPERATION, screened=False, options=QUICK).chosen
    busiest = next(line for line in free.flow.lines if line.to_bus == "25")
    lines = [
        line.replace(i_max_a=0.9 * busiest.i_a) if line.id == busiest.id else line for line in OPERATION.lines
    ]
    plan = dispatch(
        OPERATION.replace(lines=lines), caps={"voltage_variation": 0.01}, screened=False, options=QUICK
    ).chosen
    assert plan.flow.violations == ()
    assert plan.metrics["voltage_variation"] <= 0.01 < free.metrics["voltage_variation"]


def test_a_must_run_unit_stays_put():
    fixed = ISLAND.generators[4].replace(p_min_kw=400, p_max_kw=400)
    plan = dispatch(ISLAND.replace(generators=(*ISLAND.generators[:4], fixed)), options=QUICK).chosen
    assert plan.flow.generators[4].p_kw == pytest.approx(400)
    assert plan.flow.violations == ()


def test_the_start_may_name_a_unit_that_is_gone():
    start = dispatch(ISLAND, options=QUICK).chosen.settings
    plan = dispatch(apply_forecast(ISLAND, Forecast(unavailable=["G2"])), start=start, options=QUICK).chosen
    assert list(plan.settings.droop) == ["G1", "G3", "G4", "G5"]


def test_an_infeasible_case_names_the_limit():
    with pytest.raises(InfeasibleError, match=r"at the forecast, no equilibrium: too little generation"):
        dispatch(OPERATION.replace(load_scale=2), options=QUICK)
    with pytest.raises(
        InfeasibleError, match=r"voltage_pu is [\d.]+, (below|above) its limit of (0.99|1.01)"
    ):
        dispatch(OPERATION.replace(limits={"v_min_pu": 0.99, "v_max_pu": 1.01}), options=QUICK)


def test_a_mistyped_metric_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'loss_kw'"):
        dispatch(OPERATION, objectives=["losskw"])
