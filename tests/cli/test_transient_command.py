import csv

import pytest

from droopflow import save_case, simulate_transient
from tests.support.commands import mgcc
from tests.support.machines import THREE_GENSETS, three_gensets

CASE = THREE_GENSETS / "case.json"


def test_json_and_csv_hold_what_the_library_gives(tmp_path):
    ran = mgcc(
        "transient",
        CASE,
        "--trip",
        "G3",
        "--step",
        "4=-30",
        "--step",
        "4=10",
        "--json",
        "--out",
        tmp_path / "t.csv",
    )
    assert (ran.status, ran.json) == (
        0,
        simulate_transient(three_gensets(), trip="G3", step_kw={"4": -20}).to_dict(),
    )
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [float(row["G1_p_kw"]) for row in rows] == pytest.approx(ran.json["traces"]["G1_p_kw"])


@pytest.mark.parametrize(("trips", "charts"), [(["G1"], 4), (["G1", "G2", "G3"], 0)])
def test_a_grid_that_fails_is_a_result_with_a_report(tmp_path, trips, charts):
    flags = [f"--trip={unit}" for unit in trips]
    files = "--report", tmp_path / "t.html", "--out", tmp_path / "t.csv"
    ran, page = mgcc("transient", CASE, *flags, "--duration", 3, *files), (tmp_path / "t.html").read_text()
    assert (ran.status, page.count("<svg")) == (0, charts)
    assert "does not survive" in ran.out
    assert "The grid does not survive" in page
    assert mgcc("transient", CASE, *flags, "--json").json["survives"] is False


def test_names_stay_text_in_the_report(tmp_path):
    case, name = three_gensets(name="<i>site"), "<script>x"
    save_case(
        case.replace(generators=[*case.generators[:2], case.generators[2].replace(id=name)]),
        tmp_path / "c.yaml",
    )
    mgcc("transient", tmp_path / "c.yaml", "--trip", name, "--report", tmp_path / "t.html")
    page = (tmp_path / "t.html").read_text()
    assert "&lt;script&gt;x" in page
    assert name not in page
    assert "<i>site" not in page


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "give --trip ID, or --step BUS=KW"),
        (("--trip", "G9"), "'G9' is not a unit of the case"),
        (("--step", "9=5"), "'9' is not a bus of the case"),
        (("--step", "200"), "write BUS=KW"),
        (("--step", "4=much"), "write BUS=KW"),
        (("--step", "4=nan"), "give a number of kW"),
        (("--trip", "G3", "--duration", "1e9"), "give 0.1 to 600 s"),
        (("--trip", "G3", "--duration", "nan"), "give 0.1 to 600 s"),
        (("--trip", "G3", "--out", "t.yaml"), "give a .csv file"),
    ],
)
def test_bad_input_names_its_cause(flags, message):
    ran = mgcc("transient", CASE, *flags, "--json")
    assert ran.status == 2
    assert message in ran.json["error"]


@pytest.mark.parametrize("kw", ["1e12", "-1e12", "5000"])
def test_an_absurd_step_gives_strict_json(kw):
    ran = mgcc("transient", CASE, "--step", f"4={kw}", "--json")
    assert (ran.status, ran.json["survives"], ran.json["settled_hz"]) == (0, False, None)
