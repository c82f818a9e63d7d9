import base64
import csv
import io
import re

import pytest

from droopflow.errors import InputError
from mgcc.report.network import MOST_BUSES
from mgcc.report.study import write_report
from tests.report.results import FORMULA, MARKUP, awkward_case, awkward_result, long_feeder, result_of
from tests.support.browser import inspect_pages, needs_chromium
from tests.support.commands import mgcc

OBJECTIVES = ("fuel", "loss_kw", "voltage_variation", "inverse_vsi")


def page_of(result, folder):
    write_report(result, folder / "report.html")
    return (folder / "report.html").read_text("utf-8")


def download(page, name):
    encoded = re.search(f'download="{name}" href="data:text/csv;charset=utf-8;base64,([^"]*)"', page)[1]
    return list(csv.DictReader(io.StringIO(base64.b64decode(encoded).decode("utf-8-sig"))))


def traded_off(objectives):
    cases = [awkward_case(load_scale=scale) for scale in (0.7, 0.8, 0.9)]
    return result_of(awkward_case(), *cases, objectives=objectives)


def test_a_command_s_downloads_agree_with_its_json(tmp_path):
    path = tmp_path / "report.html"
    options = ("--objectives", "fuel,loss_kw", "--budget", 600, "--unscreened", "--json", "--report", path)
    printed, page = mgcc("dispatch", "operation33", *options).json, path.read_text("utf-8")

    front = download(page, "front.csv")
    assert [float(row["fuel"]) for row in front] == pytest.approx(
        [plan["metrics"]["fuel"] for plan in printed["front"]]
    )
    (chosen,) = (row for row in front if row["chosen"] == "yes")
    assert float(chosen["loss_kw"]) == pytest.approx(printed["chosen"]["metrics"]["loss_kw"])
    rows = {row["id"]: row for row in download(page, "settings.csv")}
    for unit in printed["chosen"]["generators"]:
        assert {key: float(rows[unit["id"]][key]) for key in unit["droop"]} == pytest.approx(unit["droop"])


def test_a_partition_s_cuts_and_parts_are_drawn_though_its_lines_stay_closed(tmp_path):
    case = long_feeder(4)
    parts = [{"buses": ["n0", "n1"], "holds_limits": True}, {"buses": ["n2", "n3"], "holds_limits": False}]
    page = page_of(result_of(case, case, cut_lines=["2"], parts=parts), tmp_path)
    assert set(re.findall(r"<title>line (\w+), [^:]*: cut", page)) == {"2"}
    assert re.findall(r"</svg>(part \d)", page) == ["part 1", "part 2"]
    assert "1 of the 2 parts hold their limits alone" in page


def test_each_scenario_has_a_row_and_its_own_settings(tmp_path):
    plans = [plan.to_dict() for plan in traded_off(("fuel",)).front]
    page = page_of(
        result_of(awkward_case(), awkward_case(), objectives=("mean_fuel",), scenarios=plans), tmp_path
    )
    rows = [row for row in download(page, "settings.csv") if row["id"] == "G2"]
    expected = {str(k): plan["generators"][1]["p_kw"] for k, plan in enumerate(plans, 1)}
    assert {row["scenario"]: float(row["p_kw"]) for row in rows} == pytest.approx(expected)
    assert all(f">{plan['metrics']['fuel']:.2f}</td>" in page for plan in plans)


def test_a_name_is_no_formula_in_a_download(tmp_path):
    assert download(page_of(awkward_result(), tmp_path), "settings.csv")[0]["id"] == "'" + FORMULA


@pytest.mark.parametrize(("count", "charts"), [(1, 0), (2, 1), (3, 3), (4, 6)])
def test_each_pair_of_objectives_shows_the_chosen_plan(tmp_path, count, charts):
    page = page_of(traded_off(OBJECTIVES[:count]), tmp_path)
    assert page.count('data-series="chosen"><title>plan 2:') == charts
    assert page.count('data-series="front"') == 3 * charts


def test_the_verdict_gives_the_gain_and_the_faults(tmp_path):
    result = traded_off(("loss_kw",))
    before = result.chosen.metrics["loss_kw"] + result.chosen.savings["loss_kw"]
    page = page_of(result, tmp_path)
    assert f"{100 - 100 * result.chosen.metrics['loss_kw'] / before:.1f} % less than" in page
    assert "passes the safety screen" in page

    result = result_of(awkward_case(), awkward_case(load_scale=3.2))
    page = page_of(result, tmp_path)
    assert "not safe to send" in page
    assert "passes the safety screen" not in page


def test_a_case_without_an_equilibrium_before_has_one_profile(tmp_path):
    page = page_of(awkward_result(load_scale_before=50), tmp_path)
    assert "no equilibrium to compare with" in page
    assert 'data-series="before"' not in page
    assert page.count('data-series="with the plan"') == 8


def test_a_network_past_the_limit_keeps_all_but_its_diagram(tmp_path):
    case = long_feeder(MOST_BUSES + 1)
    page = page_of(result_of(case, case), tmp_path)
    assert f"drawn for at most {MOST_BUSES}" in page
    assert "One-line diagram" not in page
    assert "voltage (pu) against bus" in page


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        write_report(awkward_result(), tmp_path / "absent" / "report.html")


INSPECTION = """page => {
    const all = selector => [...page.querySelectorAll(selector)];
    const box = element => element.getBoundingClientRect();
    const inside = (a, b) => a.left >= b.left - 1 && a.right <= b.right + 1
        && a.top >= b.top - 1 && a.bottom <= b.bottom + 1;
    const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    const labels = all("figure .scroll text").map(box);
    const foreign = all("script, img, link, iframe, svg b").length;
    page.body.append(Object.assign(page.createElement("script"), {text: "document.body.id = 'ran'"}));
    return {
        title: page.title,
        foreign,
        scriptRan: page.body.id == "ran",
        cells: all("td").map(cell => cell.textContent),
        buses: all("svg .bus").length,
        clipped: all("svg text").filter(text => !inside(box(text), box(text.ownerSVGElement)))
            .map(text => text.textContent),
        overlaps: labels.filter((a, k) => labels.slice(0, k).some(b => meet(a, b))).length,
        tooWide: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    };
}"""


@needs_chromium
def test_reports_in_a_browser(tmp_path):
    feeder = long_feeder(200)
    results = awkward_result(), traded_off(OBJECTIVES), result_of(feeder, feeder)
    found = inspect_pages([page_of(result, tmp_path) for result in results], INSPECTION, tmp_path)

    assert [page["buses"] for page in found] == [18, 18, 200]
    assert found[0]["title"] == f"</title>{MARKUP}: study report"
    assert {FORMULA, MARKUP, f"B, {MARKUP}", "12.50"} <= set(found[0]["cells"])
    for page in found:
        assert (page["foreign"], page["scriptRan"]) == (0, False)
        assert (page["clipped"], page["overlaps"], page["tooWide"]) == ([], 0, False)
