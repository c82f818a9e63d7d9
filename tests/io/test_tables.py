import openpyxl
import pytest

from droopflow.io import grids
from droopflow.io.network_tables import read_buses, read_lines
from droopflow.model.network import Bus, LoadModel

CLEAN = "id,kv,p_kw\n010,12.66,1100.5\nSüd 2,0.4,-7\n"
BUSES = [Bus(id="010", kv=12.66, p_kw=1100.5), Bus(id="Süd 2", kv=0.4, p_kw=-7)]
CELLS = [["id", "kv", "p_kw"], ["010", 12.66, 1100.5], ["Süd 2", 0.4, -7]]
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": "id;kv;p_kw\n010;12,66;1.100,5\nSüd 2;0,4;-7",
    "thousands commas": CLEAN.replace("1100.5", '"1,100.5"'),
    "thousands spaces": CLEAN.replace("1100.5", "1\u202f100.5").replace("-", "−"),
    "header spelling": CLEAN.replace("id,kv,p_kw", " ID , kV ,P (kW)"),
    "megawatts": "id,kv,P [MW]\n010,12.66,1.1005\nSüd 2,0.4,-0.007\n",
    "title and empty rows": "sep=,\nFeeder 7; id, and so on\n\n" + CLEAN.replace("\n", ",\n,,\n\n"),
    "notes": 'id,Notes,kv,p_kw\n010,"old,\nweak",12.66,1100.5\nSüd 2,,0.4,-7\n',
    "split accents and hard spaces": CLEAN.replace("ü", "u\u0308").replace(" ", "\xa0"),
}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("form", FORMS)
def test_a_table_as_people_save_it_reads_like_the_clean_one(form, write):
    assert read_buses(write("b.csv", FORMS[form])) == BUSES


@pytest.mark.parametrize(
    ("content", "p_kw"),
    [
        ("id,kv,p_kw\na,11,1.234", 1.234),
        ("id;kv;p_kw\na;11;1,234", 1.234),
        ("id;kv;p_kw\na;0.4;1.234", 1.234),
        ('id,kv,p_kw\na,0.4,"1,234"', 1234),
        ("id;kv;p_kw\na;11;1.234\nb;11;2.000,5", 1234),
    ],
)
def test_the_rest_of_the_table_settles_a_mark_before_three_digits(content, p_kw, write):
    assert read_buses(write("b.csv", content))[0].p_kw == p_kw


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id;kv;p_kw\na;11;1.234", "row 2: p_kw is 1.234; its '.' may mark thousands or decimals"),
        ('id,kv,p_kw\na,11,"1,234"', "write 1234 or 1,2340"),
        ("id,kv,p_kw\na,11,20,5", "row 2: 5 stands in column 4, which has no heading"),
        ("id,kv,p_kw\n\na,11,n/a", "row 3: p_kw is 'n/a'; give a plain number"),
        ("id,kv,p_kw\na,11,5%", "not in percent"),
        ("id,kv\na,0", "row 2: bus 'a': kv is 0; give a value above 0"),
        ("id,kv,q_kvr\na,1,1", "row 1: unknown column 'q_kvr'; did you mean 'q_kvar'?"),
        ("id,kv,p_kw,P MW\na,1,1,1", "two columns give p_kw"),
        ("id,p_kw\na,1", "the column kv is missing"),
        ('id,kv,note\na,1,"5 inch\nb,1,\n', "row 2: a cell runs to the end of the file"),
        ("id,kv,p_kw\na,1,2\nb,1,3\nTotal,2,5", "row 4: 'Total' is a row of sums"),
        ("id,kv\n", "no rows under the header"),
        ("\n", "the table is empty"),
        (b"PK\x03\x04 cut short", "not a readable xlsx workbook"),
        (b"\xd0\xcf\x11\xe0", "save it as plain xlsx or CSV"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(content, message, write, refusal):
    assert message in refusal(read_buses, write("b.csv", content))


def test_load_model_columns_override_only_the_rows_that_fill_them(write):
    buses = read_buses(write("b.csv", "id,kv,p_voltage_exponent\na,1,2\nb,1,\n"))
    assert [bus.load_model for bus in buses] == [LoadModel(p_voltage_exponent=2), None]


def test_one_workbook_holds_both_tables(tmp_path):
    lines = [["ID", "From bus", "To bus", "R (Ω)", "X (ohm)", "Closed"], [1.0, 7, 8, 1.234, 1e-5, False]]
    path = workbook(tmp_path / "a.xlsx", cover=[["Feeder 7"]], nodes=[["Title"], [], *CELLS], branches=lines)
    assert read_buses(path) == BUSES
    (line,) = read_lines(path)
    assert (line.id, line.from_bus, line.r_ohm, line.x_ohm, line.closed) == ("1", "7", 1.234, 1e-5, False)


def test_of_two_sheets_that_fit_the_name_decides(tmp_path, refusal):
    assert "name the right one 'buses'" in refusal(
        read_buses, workbook(tmp_path / "a.xlsx", a=CELLS, b=CELLS)
    )
    assert read_buses(workbook(tmp_path / "a.xlsx", old=CELLS[:2], Buses=CELLS)) == BUSES


def test_a_formula_without_a_result_is_not_an_empty_cell(tmp_path, refusal):
    path = workbook(tmp_path / "a.xlsx", buses=[CELLS[0], ["a", 1, "=2*3"]])
    assert "cell C2: a formula without a stored result" in refusal(read_buses, path)


@pytest.mark.parametrize("limit", ["MAX_CELLS", "MAX_UNPACKED_BYTES"])
def test_a_workbook_past_a_limit_is_refused(limit, tmp_path, refusal, monkeypatch):
    monkeypatch.setattr(grids, limit, 5)
    assert "more than the limit" in refusal(read_buses, workbook(tmp_path / "a.xlsx", buses=CELLS))
