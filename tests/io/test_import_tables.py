import json

import openpyxl
import pytest

from droopflow import import_network, load_case
from mgcc.cli.app import main

TABLES = {
    "buses": "id,kv,p_kw\na,11,\nb,11,20\nc,0.4,5\n",
    "lines": "id,from_bus,to_bus,r_ohm,x_ohm,b_us\nL,a,b,0.1,0.05,30\n",
    "transformers": "id,from_bus,to_bus,s_rated_kva,r_pct,x_pct\nT,b,c,100,1,4\n",
    "shunts": "id,bus,q_kvar\nS,c,-3\n",
}


@pytest.fixture
def case(write):
    for name, text in TABLES.items():
        write(f"{name}.csv", text)
    return load_case(write("a.yaml", "frequency_hz: 50\n" + "".join(f"{key}: {key}.csv\n" for key in TABLES)))


def test_paths_a_folder_named_files_and_a_workbook_agree(case, write, tmp_path):
    assert (case.lines[0].b_us, case.transformers[0].x_pct, case.shunts[0].q_kvar) == (30, 4, -3)
    book = openpyxl.Workbook()
    book.active.title = "Motors"
    for name, text in TABLES.items():
        write(f"Site {name.title()}.csv", text)
        sheet = book.create_sheet(name.title())
        for row in text.splitlines():
            sheet.append(row.split(","))
    book.save(tmp_path / "book.xlsx")
    for name in (".", "Site Lines.csv", "book.xlsx"):
        assert import_network(tmp_path / name).case.replace(name="a") == case
    assert "sheet 'Motors'" in import_network(tmp_path / "book.xlsx").notes[0]


def test_a_missing_table_or_an_unknown_format_is_named(write, refusal):
    assert "no file is named lines" in refusal(import_network, write("buses.csv", TABLES["buses"]))
    assert "cannot tell" in refusal(import_network, write("a.raw", "0"))
    assert "not a pandapower network" in refusal(import_network, write("a.json", "{}"))


def test_the_command_writes_the_case_and_spares_its_input(case, tmp_path, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as end:
            main(["import", *map(str, arguments), "--json"])
        return end.value.code, json.loads(capsys.readouterr().out)

    out = tmp_path / "out.json"
    status, said = run(tmp_path, "--out", out, "--frequency-hz", 60)
    assert (status, said["buses"], said["load_kw"]) == (0, 3, 25)
    assert load_case(out).replace(name="a") == case.replace(frequency_hz=60)
    status, said = run(out, "--out", out)
    assert status == 2
    assert "is the file to import" in said["error"]


@pytest.mark.parametrize("name", ["a.xlsx", "a.json", "a.m", "a.mat", "buses.csv"])
def test_an_empty_file_is_called_empty(name, write, refusal):
    assert "the file is empty" in refusal(import_network, write(name, ""))
