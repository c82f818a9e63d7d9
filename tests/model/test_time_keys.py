"""Stopped units, no-load fuel and switchable loads, outside a schedule."""

import pytest
from pydantic import ValidationError

import droopflow
from droopflow import Forecast, InputError, apply_forecast, load_case, save_case, solve_flow, solve_series
from tests.support.commands import mgcc
from tests.support.schedules import battery, busbar, genset

ICE = {"id": "ice", "bus": "b", "p_kw": 50, "q_kvar": 20, "shed_per_kwh": 1}
BOTH = busbar(genset("A", 200), genset("off", running=False), genset("C", 200), switchable_loads=[ICE])
PLAIN = busbar(genset("A", 200), genset("C", 200), buses=[{"id": "b", "kv": 0.4, "p_kw": 150, "q_kvar": 20}])


@pytest.mark.parametrize(
    "analyse",
    [
        solve_flow,
        droopflow.assess_stability,
        droopflow.find_loadability,
        droopflow.screen_case,
        lambda case: droopflow.simulate_transient(case, trip="A", duration_s=0.2),
        lambda case: droopflow.dispatch(case, options=droopflow.SearchOptions(budget=200)).chosen,
    ],
)
def test_a_stopped_unit_is_absent_and_a_switchable_load_is_load(analyse):
    assert analyse(BOTH).to_dict() == analyse(PLAIN).to_dict()


@pytest.mark.parametrize("load", [{"load_kw": 240}, {"load_scale": 1.6}, {"bus_load_kw": {"b": 240}}])
def test_a_switchable_load_scales_with_any_forecast(load):
    case = apply_forecast(BOTH, Forecast(**load))
    assert (case.load_kw, case.load_scale * case.switchable_loads[0].p_kw) == pytest.approx((240, 80))
    series = solve_series(BOTH, **load)
    assert series.p_kw[0, 1] == 0
    assert series.q_kvar[0, ::2] == pytest.approx([unit.q_kvar for unit in solve_flow(case).generators])


def test_no_load_fuel_is_burnt_by_running_units_only():
    flow = solve_flow(BOTH)
    expected = 2 * 8 + 0.25 * sum(unit.p_kw for unit in flow.generators)
    assert (flow.metrics["fuel"], solve_series(BOTH).metrics["fuel"][0]) == pytest.approx(
        (expected, expected)
    )


def test_a_saved_plan_keeps_the_stopped_unit(tmp_path):
    source, plan = tmp_path / "case.yaml", tmp_path / "plan.yaml"
    save_case(BOTH.replace(ride_through={"units": ["off", "A"]}), source)
    assert mgcc("dispatch", source, "--budget", 200, "--out", plan).status == 0
    saved = load_case(plan)
    assert (saved.generators[1], saved.switchable_loads) == (BOTH.generators[1], BOTH.switchable_loads)
    assert saved.ride_through.units == ("off", "A")
    assert [mgcc(command, plan).status for command in ("flow", "stability")] == [0, 0]


def test_a_case_with_every_unit_stopped_says_so():
    with pytest.raises(InputError, match="no generator of case is running"):
        solve_flow(busbar(genset("A", running=False)))


@pytest.mark.parametrize(
    ("unit", "keys", "message"),
    [
        (battery(charge_efficiency=95), {}, "charge_efficiency is 95; give a fraction"),
        (battery(soc_min_pct=90, soc_max_pct=20), {}, "must be below soc_max_pct"),
        (battery() | {"stoppable": True}, {}, "never stopped"),
        (battery() | {"p_min_kw": 10}, {}, "must include 0"),
        (genset("A", start_s=1e9), {}, "at most 86,400 seconds"),
        (genset("ice"), {"switchable_loads": [ICE]}, "'ice' is used 2 times"),
        (genset("A"), {"switchable_loads": [ICE | {"bus": "quay"}]}, "'quay' is not a bus"),
    ],
)
def test_wrong_keys_are_named(unit, keys, message):
    with pytest.raises(ValidationError, match=message):
        busbar(unit, **keys)
