"""Each column of the tables that we read is used, named, or known to have no bearing."""

import inspect
import json
from importlib import import_module

import pandapower as pp
import pytest

from droopflow import import_network, load_case
from droopflow.errors import InputError
from droopflow.io.importers.pandapower_columns import LABELS, TABLES

TAP = {"side": "hv", "neutral": 0, "pos": 2, "step_percent": 2.5, "step_degree": 5}
TAPS = {f"{tap}_{name}": value for tap in ("tap", "tap2") for name, value in TAP.items()}
PHASES = {"bus": 1, "p_a_mw": 0.1, "p_b_mw": 0.1, "p_c_mw": 0.1}
WINDINGS = {"sn_{}_mva": 2, "vk_{}_percent": 6, "vkr_{}_percent": 1, "vn_{}_kv": 20}
LINE = {"from_bus": 0, "to_bus": 1, "length_km": 0.1, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.08}
ROWS = {
    "bus": {"vn_kv": 20},
    "line": LINE | {"max_i_ka": 0.2},
    "trafo": {"hv_bus": 0, "lv_bus": 1, "sn_mva": 1, "vn_hv_kv": 20, "vn_lv_kv": 20, "vk_percent": 6}
    | {"vkr_percent": 1, "i0_percent": 1, **TAPS},
    "trafo3w": {name.format(side): value for name, value in WINDINGS.items() for side in ("hv", "mv", "lv")}
    | {"hv_bus": 0, "mv_bus": 1, "lv_bus": 2, "i0_percent": 1}
    | {f"tap_{name}": value for name, value in TAP.items()},
    "impedance": {"from_bus": 0, "to_bus": 1, "sn_mva": 1},
    "switch": {"bus": 0, "element": 1, "et": "b"},
    "ext_grid": {"bus": 0},
    "gen": {"bus": 1, "p_mw": 0.1},
    "sgen": {"bus": 1, "p_mw": 0.1},
    "load": {"bus": 1, "p_mw": 0.1, "q_mvar": 0.1},
    "storage": {"bus": 1, "p_mw": 0.1},
    "motor": {"bus": 1, "pn_mech_mw": 0.1, "cos_phi": 0.9},
    "shunt": {"bus": 1, "p_mw": 0.1},
    "ward": {"bus": 1, "ps_mw": 0.1, "pz_mw": 0.1},
    "asymmetric_load": PHASES,
    "asymmetric_sgen": PHASES,
}


def document(tables, version="3.0.0"):
    """The text that `pandapower.to_json` writes for these rows."""
    entries = {"f_hz": 50, "version": version}
    for name, rows in tables.items():
        data = [list(row.values()) for row in rows]
        frame = json.dumps({"columns": list(rows[0]), "index": list(range(len(rows))), "data": data})
        entries[name] = {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": frame}
    return json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": entries})


def groups(table):
    columns = TABLES[table]
    return columns.used.split(), " ".join(columns.named.values()).split(), columns.no_bearing.split()


@pytest.fixture
def imported(write):
    """What a network gives with these cells in one table, with and without generators; or its refusal."""

    def imported(table, **cells):
        tables = {"bus": [ROWS["bus"]] * 3, "load": [ROWS["load"]]}
        tables[table] = [ROWS[table] | cells] * (3 if table == "bus" else 1)
        path = write("net.json", document(tables))
        try:
            return import_network(path), import_network(path, generators=True)
        except InputError as error:
            return str(error)

    return imported


@pytest.mark.parametrize("table", TABLES)
def test_every_column_of_the_installed_pandapower_is_in_one_group(table):
    schema = getattr(import_module(f"pandapower.network_schema.{table}"), f"{table}_schema")
    create = f"create_{table.replace('trafo', 'transformer')}"
    function = getattr(pp, f"{create}_from_parameters", None) or getattr(pp, create)
    arguments = set(inspect.signature(function).parameters) - {"net", "index", "kwargs", "geodata", "coords"}
    theirs = {*pp.create_empty_network()[table].columns, *schema.columns, *arguments}
    ours = [column for group in groups(table) for column in group]
    assert theirs - {*ours, *LABELS.split()} == set()
    assert len(ours) == len(set(ours))


@pytest.mark.parametrize("table", TABLES)
def test_each_column_acts_as_its_group_says(table, imported):
    used, named, no_bearing = groups(table)
    plain = imported(table)
    assert not isinstance(plain, str), plain
    for column in used:
        assert any(imported(table, **{column: value}) != plain for value in (0, 1, "PV")), column
    for column in named:
        result, _ = imported(table, **{column: 7})
        assert result.case == plain[0].case
        assert [note for note in result.notes if note.endswith(f"({column}): {table}0")], column
        assert imported(table, **{column: None}) == plain
    assert imported(table, **dict.fromkeys([*no_bearing, *LABELS.split()], 7)) == plain


@pytest.mark.parametrize(
    ("table", "cells"),
    [
        ("bus", {"min_vm_pu": 0, "max_vm_pu": 2}),
        ("line", {"temperature_degree_celsius": 20, "tdpf": False, "owner": "the farm"}),
        ("ext_grid", {"va_degree": 0, "slack_weight": 1}),
        ("gen", {"slack_weight": 0, "reactive_capability_curve": False}),
        ("shunt", {"max_step": 1}),
    ],
)
def test_what_says_nothing_gets_no_note(table, cells, imported):
    assert imported(table, **cells) == imported(table)


@pytest.mark.parametrize(
    ("table", "cells", "told"),
    [
        ("line", {"max_p_mw": 0.1}, "columns that we do not know (max_p_mw): line0"),
        ("sgen", {"max_q_mvar": 0}, "(max_q_mvar): sgen0"),
        ("sgen", {"p_mw": 0, "q_mvar": 0.1, "max_p_mw": 1}, "(max_p_mw): sgen0"),
        ("bus", {"max_vm_pu": 1.03}, "hold for all): 0 to 1.03 pu"),
        ("gen", {"sn_mva": 1, "max_p_mw": 2}, "cut to it: gen0 (p_max_kw of 2000)"),
        ("impedance", {}, "not as the limit of pandapower's OPF: impedance0"),
    ],
)
def test_a_limit_without_a_place_is_named(table, cells, told, imported):
    assert told in " ".join(imported(table, **cells)[1].notes)


def test_a_tabular_tap_moves_by_its_steps_as_the_note_says(imported):
    result, _ = imported("trafo", tap_changer_type="Tabular", tap_dependency_table=True)
    assert result.case == imported("trafo")[0].case
    assert "the rated impedance and step are used: trafo0" in " ".join(result.notes)


def test_a_flag_in_words_is_read_or_refused(imported):
    assert imported("load", in_service="False") == imported("load", in_service=False) != imported("load")
    assert "load 0: in_service is 'off'; give true or false" in imported("load", in_service="off")


def test_a_line_at_half_its_loading(write):
    tables = {
        "bus": [{"vn_kv": 0.4, "in_service": True}] * 2,
        "ext_grid": [{"bus": 0, "vm_pu": 1.0, "in_service": True}],
        "load": [{"bus": 1, "p_mw": 0.09, "q_mvar": 0.02, "in_service": True}],
        "line": [LINE | {"c_nf_per_km": 0, "max_i_ka": 0.2, "in_service": True, "max_loading_percent": 50.0}],
    }
    assert import_network(write("net.json", document(tables))).case.lines[0].i_max_a == 100


@pytest.mark.parametrize("read", [import_network, load_case])
@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"bus": {"vn_kv": {"0": 20.0}}, "load": {"bus": {"0": 0}, "p_kw": {"0": 5.0}}}),
        document({"bus": [ROWS["bus"]], "gen": [{"bus": 0, "p_kw": -100}]}, version=None),
        document({"bus": [ROWS["bus"]]}, version="1.6.1"),
    ],
    ids=["up to 1.5", "by its units", "by its version"],
)
def test_a_file_of_version_1_is_to_be_saved_again(read, text, write, refusal):
    message = refusal(read, write("old.json", text))
    assert "pandapower 1.x" in message
    assert "save it again" in message
