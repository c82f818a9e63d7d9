from pathlib import Path

import pytest

from droopflow import (
    DumpLoad,
    Forecast,
    InfeasibleError,
    InputError,
    SearchOptions,
    apply_forecast,
    load_case,
    place_dump_load,
    save_case,
    screen_case,
    solve_flow,
)
from droopflow.papers.dump_load import EXPERIMENTS, RESOLVED_LOSSES
from droopflow.studies.common.runner import run_study
from droopflow.studies.dump_load.scenarios import LOAD_MODELS, paper_scenario, scenario_cases
from tests.support.commands import mgcc

PAPER = load_case("dump69-none")
DAMPED = PAPER.replace(generators=tuple(unit.replace(output_x_pct=10) for unit in PAPER.generators))
QUICK = {"objectives": ["loss_kw"], "options": SearchOptions(budget=500)}
BY_NAME = {experiment.name: experiment for experiment in EXPERIMENTS}
# Tables V and VII: the bus, and P, Q and the gain on a 500 kVA base.
PAPER_PLANS = {
    (69, 1): ("30", 0.6580, 0.5135, 0.0487),
    (118, 1): ("73", 0.4771, 0.7289, 0.0117),
    (118, 2): ("73", 0.3820, 0.5860, 0.0011),
    (118, 3): ("73", 0.4896, 0.7293, 0.0015),
    (118, 4): ("73", 0.5613, 0.8467, 0.0019),
}


def test_round_off_in_the_frequency_puts_no_plan_on_the_front():
    result = place_dump_load(
        load_case("island33"), droop="free", screened=False, options=SearchOptions(budget=3000)
    )
    assert {plan.metrics["frequency_deviation"] for plan in result.front} == {0.0}


@pytest.mark.parametrize("name", ["69-s1", "69-voltage", "69-both", "118-s2", "69-free", "69-one-site"])
def test_meets_the_papers_targets(name):
    experiment = BY_NAME[f"dump-{name}"]
    options = SearchOptions(budget=experiment.budget)
    plan = run_study(experiment.study(), caps=experiment.caps, screened=False, options=options).chosen
    for metric, most in experiment.at_most.items():
        assert plan.metrics[metric] <= most
    assert plan.flow.violations == ()


@pytest.mark.parametrize(("feeder", "scenario", "loads"), RESOLVED_LOSSES)
def test_targets_are_the_losses_of_the_papers_own_plans(feeder, scenario, loads):
    bus, p, q, gain = PAPER_PLANS[feeder, scenario]
    (case,) = scenario_cases(
        PAPER if feeder == 69 else load_case("dump118-bus73"), [scenario], LOAD_MODELS[loads]
    )
    gains = dict.fromkeys(("p_droop_pct", "q_droop_pct"), 100 * gain * case.generators[0].s_max_kva / 500)
    units = tuple(unit.replace(droop=unit.droop.replace(**gains)) for unit in case.generators)
    load = DumpLoad(id="D1", bus=bus, p_max_kw=500, q_max_kvar=500, p_kw=500 * p, q_kvar=500 * q)
    metrics = solve_flow(case.replace(generators=units, dump_loads=(load,))).metrics
    expected = pytest.approx(RESOLVED_LOSSES[feeder, scenario, loads], abs=0.005)
    assert (metrics["loss_kw"], metrics["loss_kvar"]) == expected


def test_scenario_two_is_the_built_in_windy_case():
    second, windy = paper_scenario(PAPER, 2), load_case("dump69-none-windy")
    assert solve_flow(second).metrics == pytest.approx(solve_flow(windy).metrics)


def test_by_default_only_the_papers_variables_move():
    result = place_dump_load(PAPER, screened=False, options=SearchOptions(budget=150))
    assert result.objectives == ("voltage_deviation", "frequency_deviation", "loss_kw", "loss_kvar")
    assert len(result.front) > 1
    for plan in result.front:
        droops = plan.settings.droop.values()
        assert len({gain for droop in droops for gain in (droop.p_droop_pct, droop.q_droop_pct)}) == 1
        assert {(droop.p0_kw, droop.q0_kvar, droop.f0_hz, droop.v0_pu) for droop in droops} == {
            (450, 450, 50, 1)
        }


def test_moves_the_cases_load_or_adds_the_one_named():
    case = load_case("dump69-bus30")
    bounds = {"candidates": ["6", "55"], "p_range_kw": (40, 60), "q_range_kvar": (0, 0), "screened": False}
    (moved,) = place_dump_load(case, **bounds, **QUICK).chosen.case.dump_loads
    kept, added = place_dump_load(
        case, load_id="heater", droop="free", **bounds, **QUICK
    ).chosen.case.dump_loads
    assert (moved.id, kept.id, kept.bus, added.id) == ("D1", "D1", "30", "heater")
    for load in (moved, added):
        assert load.bus in {"6", "55"}
        assert 40 - 1e-9 <= load.p_kw == load.p_max_kw <= 60
        assert load.q_max_kvar == 0


def test_the_papers_grid_has_no_safe_plan():
    with pytest.raises(InfeasibleError, match=r"unstable.*output_x_pct"):
        place_dump_load(PAPER, **QUICK)


def test_one_site_and_size_is_safe_in_each_scenario():
    forecasts = [Forecast(load_scale=0.55), Forecast(load_scale=0.4, unavailable=["G2"])]
    plan = place_dump_load(DAMPED, scenarios=forecasts, **QUICK).chosen
    listed, site = plan.details["scenarios"], plan.details["dump_load"]
    for forecast, each in zip(forecasts, listed, strict=True):
        case = apply_forecast(DAMPED, forecast)
        droops = {unit["id"]: unit["droop"] for unit in each["generators"]}
        units = tuple(unit.replace(droop=droops[unit.id]) for unit in case.generators)
        case = case.replace(generators=units, dump_loads=each["dump_loads"])
        assert screen_case(case).safe
        assert solve_flow(case).metrics == pytest.approx(each["metrics"])
        assert site.items() <= each["dump_loads"][0].items()
    assert site["p_max_kw"] == max(each["dump_loads"][0]["p_kw"] for each in listed)
    assert plan.metrics["mean_loss_kw"] == pytest.approx(
        sum(each["metrics"]["loss_kw"] for each in listed) / 2
    )


def test_a_later_scenario_that_cannot_hold_is_the_one_explained():
    forecasts = [Forecast(load_scale=0.5), Forecast(load_scale=1.6)]
    with pytest.raises(InfeasibleError, match="scenario 2"):
        place_dump_load(DAMPED, scenarios=forecasts, **QUICK)
    with pytest.raises(InfeasibleError, match="kW"):
        place_dump_load(DAMPED, scenarios=forecasts, screened=False, **QUICK)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": ["700"]}, "'700' is not a bus"),
        ({"candidates": []}, "no candidate bus"),
        ({"p_range_kw": (5, 1)}, "P range"),
        ({"q_range_kvar": (0, float("nan"))}, "Q range"),
        ({"droop": "each"}, "common, fixed, free"),
        ({"scenarios": [5]}, "1, 2, 3 and 4"),
        ({"scenarios": []}, "no scenarios"),
        ({"scenarios": [1] * 25}, "more than 24"),
        ({"load_id": "G1"}, "that of a generator"),
    ],
)
def test_refuses_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        place_dump_load(PAPER, **options)


@pytest.mark.parametrize(
    "arguments",
    [
        ["dump69-none", "--unscreened", "--load-model", "dependent"],
        ["dump118-bus73", "--unscreened", "--paper-scenarios", "3,1"],
        ["island33", "--droop", "free"],
    ],
)
def test_the_written_plan_gives_the_reported_metrics(arguments, tmp_path):
    out = tmp_path / "plan.yaml"
    ran = mgcc("dump-load", *arguments, "--objectives", "loss_kw", "--budget", 1000, "--out", out, "--json")
    solved = mgcc("flow", out, "--json").json["metrics"]
    assert {name: ran.json["chosen"]["metrics"][name] for name in solved} == pytest.approx(solved, abs=1e-9)


def test_the_command_reads_scenarios_from_a_table(tmp_path):
    case, table = tmp_path / "case.yaml", tmp_path / "nights.csv"
    save_case(DAMPED, case)
    table.write_text("load_scale\n0.45\n0.5\n")
    ran = mgcc(
        "dump-load",
        case,
        "--scenarios",
        table,
        "--objectives",
        "loss_kw",
        "--budget",
        400,
        "--candidates",
        30,
    )
    scenarios = ran.out[ran.out.index("Scenarios") :].split("\n\n")[0]
    assert (ran.status, scenarios.count("yes")) == (0, 2)
    assert "D1 at bus 30" in ran.out
    assert "its own grids" in mgcc("dump-load", "island33", "--paper-scenarios", 1).err


def test_where_one_gain_gives_no_plan_the_error_names_the_option_that_does():
    case, options = load_case(Path(__file__).parents[2] / "sites/alaska-r.yaml"), SearchOptions(budget=1500)
    with pytest.raises(InfeasibleError, match="try --droop free"):
        place_dump_load(case, options=options)
    assert place_dump_load(case, droop="free", options=options).chosen.screening.safe
