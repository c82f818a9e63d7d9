"""`mgcc schedule`."""

import csv

import pytest

from droopflow import save_case
from tests.support.commands import mgcc
from tests.support.schedules import battery, busbar, genset, wind

HOSTILE = "=<b>G</b>"


@pytest.fixture
def site(tmp_path):
    units = genset(HOSTILE), genset("C", 80, running=False, start_s=60), battery(50)
    save_case(busbar(*units, renewables=[wind()]), tmp_path / "site.yaml")
    (tmp_path / "day.csv").write_text("time;Demand;W_kw\n01.06.2030 13:00;30;60\n01.06.2030 13:30;160;0\n")
    reading = "--column", "load_kw=Demand", "--timezone", "+02:00", "--date-order", "dmy"
    return "schedule", tmp_path / "site.yaml", "--forecast", tmp_path / "day.csv", *reading


def test_json_csv_and_report_tell_of_one_schedule(site, tmp_path):
    ran = mgcc(*site, "--json", "--out", tmp_path / "steps.csv", "--report", tmp_path / "report.html")
    result, last = ran.json, ran.json["steps"][-1]
    assert (ran.status, result["safe"], result["bound"] <= result["cost"]) == (0, True, True)
    assert (last["time"], last["running"], last["shed_kw"]) == (
        "2030-06-01T13:30:00+02:00",
        [HOSTILE, "C", "B"],
        0,
    )
    assert list(last["settings"]["droop"]) == last["running"]
    assert ("2030-06-01T13:29:00+02:00", "C") in [
        (each["time"], each["unit"]) for each in result["switchings"]
    ]
    rows = list(csv.DictReader((tmp_path / "steps.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert float(rows[-1]["B_soc_pct"]) == pytest.approx(last["soc_pct"]["B"], rel=1e-5)
    assert not any(text.startswith("=") for cell in rows[-1].items() for text in cell)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (page.count("<svg"), "<b>G</b>" in page, "&lt;b&gt;G" in page) == (3, False, True)


def test_the_table_ends_with_the_verdict_and_a_shortage_is_still_an_answer(site):
    assert mgcc(*site, "--unscreened").out.endswith("not screened\n")
    site[3].write_text("time;Demand\n01.06.2030 13:00;400\n")
    ran = mgcc(*site)
    assert (ran.status, "too little generation in step 1" in ran.out) == (0, True)
    assert ran.out.endswith("some steps are not safe\n")


def test_wrong_flags_are_refused_and_the_forecast_is_never_overwritten(site):
    before = site[3].read_text()
    for flags, message in (
        ((*site, "--out", site[3]), "is the forecast itself"),
        ((*site, "--ride-through", "always"), "use prefer, require, off"),
        ((*site[:2], "--gaps", "hold"), "belongs to --forecast"),
    ):
        ran = mgcc(*flags)
        assert (ran.status, message in ran.err) == (2, True)
    assert site[3].read_text() == before
