import subprocess
import sys

import pytest

from droopflow import load_case, save_case
from tests.support.commands import mgcc


def test_flow_prints_the_agreed_keys():
    ran = mgcc("flow", "island33", "--json", "--load-scale", 0.8, "--open", "7, 9,14,32,37")
    assert ran.status == 0
    assert {"converged", "frequency_hz", "buses", "generators", "lines", "metrics", "violations"} <= set(
        ran.json
    )
    assert {"id", "v_pu", "angle_deg"} <= set(ran.json["buses"][0])
    assert {"id", "p_kw", "q_kvar"} <= set(ran.json["generators"][0])
    assert not ran.json["lines"][6]["closed"]


def test_no_equilibrium_exits_with_3_unless_limits_are_off():
    ran = mgcc("flow", "island33", "--json", "--load-scale", 0.1)
    assert (ran.status, ran.json["converged"], ran.json["cause"]) == (3, False, "surplus")
    assert mgcc("flow", "island33", "--load-scale", 0.1, "--no-limits").status == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["flow", "iland33"], "island33"),
        (["flow", "island33", "--load-scale", "nan"], "load_scale is nan"),
        (["dispatch", "island33", "--max", "fuel"], "METRIC=VALUE"),
        (["dispatch", "island33", "--algorithm", "magic"], "magic"),
        (["dispatch", "island33", "--out", "no/such/folder.yaml"], "cannot write"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(arguments, words):
    ran = mgcc(*arguments)
    assert (ran.status, ran.out) == (2, "")
    assert words in ran.err


def test_names_are_not_read_as_markup(tmp_path):
    case = load_case("three-inverters")
    units = [unit.replace(id=f"[/bold]{unit.id}:smile:") for unit in case.generators]
    save_case(case.replace(generators=units), tmp_path / "case.yaml")
    assert "[/bold]G2:smile:" in mgcc("flow", tmp_path / "case.yaml").out


@pytest.mark.parametrize("algorithm", ["islands", "nevergrad:TwoPointsDE"])
def test_a_written_plan_solves_to_the_metrics_reported(tmp_path, algorithm):
    out = tmp_path / "plan.yaml"
    ran = mgcc(
        "dispatch",
        "operation33",
        "--unscreened",
        "--algorithm",
        algorithm,
        "--budget",
        1500,
        "--out",
        out,
        "--json",
    )
    assert {"chosen", "front", "evaluations", "search_seconds"} <= set(ran.json)
    assert ran.json["chosen"]["metrics"]["fuel"] < 35_000
    assert mgcc("flow", out, "--json").json["metrics"] == ran.json["chosen"]["metrics"]


def test_an_infeasible_study_exits_with_3():
    ran = mgcc("dispatch", "operation33", "--max", "loss_kw=1", "--budget", 1000)
    assert ran.status == 3
    assert "above its cap of 1" in ran.err


def test_a_cached_flow_imports_no_ray_or_nevergrad_and_compiles_nothing():
    mgcc("flow", "island33")
    script = (
        "import atexit, sys; from mgcc.cli.app import main\n"
        "def report():\n"
        "    from droopflow.physics.kernel.blocks import solve_rows\n"
        "    heavy = {'ray', 'nevergrad', 'grpc', 'pandas', 'scipy.optimize'} & set(sys.modules)\n"
        "    print(sorted(heavy), sum(solve_rows.stats.cache_hits.values()), file=sys.stderr)\n"
        "atexit.register(report); main(['flow', 'island33'])"
    )
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert ran.stderr.strip() == "[] 1"


@pytest.mark.parametrize("name", ["island33", "cluster69", "dump69-bus30"])
def test_the_sweep_reports_what_newton_does(name):
    newton, sweep = (mgcc("flow", name, "--json", "--method", method).json for method in ("newton", "sbfs"))
    assert sweep["iterations"] > newton["iterations"]
    assert sweep["metrics"] == pytest.approx(newton["metrics"], rel=1e-5)
    for ours, theirs in zip(sweep["generators"], newton["generators"], strict=True):
        assert (ours["v_pu"], ours["limited"]) == (pytest.approx(theirs["v_pu"]), theirs["limited"])


def test_loadability_is_where_the_flow_stops_converging():
    scale = mgcc("flow", "season33", "--json", "--loadability").json["loadability"]["load_scale"]
    assert [mgcc("flow", "season33", "--load-scale", factor * scale).status for factor in (1, 1.001)] == [
        0,
        3,
    ]


def test_a_forecast_gives_a_row_of_csv_for_each_interval(tmp_path):
    (tmp_path / "day.csv").write_text("load_scale\n1\n0.8\n")
    ran = mgcc("flow", "island33", "--forecast", tmp_path / "day.csv")
    assert (ran.status, len(ran.out.splitlines())) == (0, 3)


def test_islands_and_dead_buses_are_shown():
    ran = mgcc("flow", "island33", "--open", "18,32,33,34,35,36,37")
    assert "island of bus 19: 50.0799 Hz" in ran.out
    assert "dead" in ran.out
