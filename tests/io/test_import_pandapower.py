import json
import sys

import pandapower as pp
import pandapower.networks as networks
import pytest

from droopflow import NetworkWarning, import_network, load_case, solve_flow
from droopflow.model.grid import reactive_ratio


@pytest.fixture
def saved(tmp_path):
    def saved(net):
        pp.to_json(net, str(tmp_path / "net.json"))
        return tmp_path / "net.json"

    return saved


def assert_same_voltages(net, path):
    pp.runpp(net, numba=False, tolerance_mva=1e-10, calculate_voltage_angles=True)
    droop = {"v0_pu": net.ext_grid.vm_pu[0], "p_droop_pct": 0, "q_droop_pct": 0}
    source = {"id": "grid", "bus": int(net.ext_grid.bus[0]), "s_max_kva": 5000, "droop": droop}
    result = solve_flow(import_network(path).case.replace(generators=[source]), enforce_limits=False)
    assert result.converged, result.message
    ours = {bus.id: bus for bus in result.buses}
    for index, bus in net.res_bus.dropna().iterrows():
        assert ours[str(index)].v_pu == pytest.approx(bus.vm_pu, abs=1e-6)
        assert (ours[str(index)].angle_deg - bus.va_degree + 180) % 360 == pytest.approx(180, abs=1e-4)
    return result


def test_cigre_lv(saved):
    net = networks.create_cigre_network_lv()
    assert_same_voltages(net, saved(net))


def test_cigre_mv_radial_and_meshed(saved):
    net = networks.create_cigre_network_mv(with_der="all")
    assert_same_voltages(net, saved(net))
    net.switch["closed"] = True
    assert_same_voltages(net, saved(net))


@pytest.fixture
def net():
    net = pp.create_empty_network(f_hz=60)
    pp.create_buses(net, 9, [20, 20, 0.4, 0.4, 20, 20, 10, 0.69, 20])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_line_from_parameters(net, 0, 1, 4, 0.3, 0.2, 280, 0.3, g_us_per_km=2, parallel=2)
    pp.create_line_from_parameters(net, 1, 8, 9, 0.3, 0.2, 280, 0.3)
    net.bus.loc[8, "in_service"] = False
    tap = {"tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, 1, 2, 0.4, 21, 0.42, 1.2, 6, 4, 3, shift_degree=150, parallel=2, tap_side="hv", **tap
    )
    pp.create_transformer3w_from_parameters(
        net,
        1,
        6,
        7,
        20,
        10.5,
        0.7,
        4,
        3,
        2,
        8,
        7,
        9,
        0.5,
        0.5,
        0.6,
        6,
        1,
        shift_mv_degree=30,
        tap_side="mv",
        **tap,
    )
    pp.create_switch(net, 2, 3, "b")
    pp.create_switch(net, 1, 4, "b", z_ohm=2)
    pp.create_impedance(net, 4, 5, 0.01, 0.02, 2, gf_pu=0.001, bf_pu=0.02)
    pp.create_loads(net, [3, 6, 7], [0.4, 1, 0.5], [0.1, 0.4, 0.1], scaling=0.8)
    pp.create_load(net, 5, 0.5, 0.2, const_z_p_percent=100, const_i_q_percent=100)
    pp.create_load(net, 1, 9, in_service=False)
    pp.create_sgens(net, [2, 4], [0.1, 0], [-0.05, 0.1], scaling=0.5)
    pp.create_storage(net, 4, -0.2, 1, scaling=0.7)
    pp.create_shunt(net, 1, -0.2, 0.01, vn_kv=22, step=2, max_step=2)
    pp.create_ward(net, 4, 0.1, 0.05, 0.2, 0.1)
    pp.create_motor(net, 6, 0.2, 0.85, efficiency_percent=90, loading_percent=70)
    return net


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"trafo.tap_side": "lv", "trafo.tap_step_degree": 20.0, "trafo3w.tap_side": "hv"},
        {"trafo.tap_changer_type": "Ideal", "trafo.pfe_kw": 0.0},
        {"shunt.scaling": 0.5, "ward.scaling": 0.5},
        {"trafo3w.tap_at_star_point": True, "trafo3w.tap_step_degree": 0.0},
    ],
)
def test_every_converted_element_is_exact(changes, net, saved):
    for name, value in changes.items():
        table, column = name.split(".")
        net[table][column] = value
    assert_same_voltages(net, saved(net))


def test_transformers_open_at_one_end_still_magnetize(net, saved):
    pp.create_switch(net, 2, 0, "t", closed=False)
    pp.create_switch(net, 7, 0, "t3", closed=False)
    assert_same_voltages(net, saved(net))


def test_what_is_left_out_is_named(net, saved):
    pp.create_gen(net, 6, 0.3, sn_mva=1)
    pp.create_dcline(net, 0, 4, 0.1, 1, 0, 1, 1)
    pp.create_load(net, 5, 0.1)
    path = saved(net)
    result = import_network(path)
    for told in ("ext_grid0 at bus 0", "gen0 at bus 6", "dcline0", "load4", "storage0", "ZIP"):
        assert told in " ".join(result.notes)
    assert (result.case.generators, result.case.frequency_hz) == ((), 60)
    unit = import_network(path, generators=True).case.generators[1]
    assert (unit.id, unit.bus, unit.s_max_kva, unit.droop.p0_kw) == ("gen0", "6", 1000, 300)
    with pytest.warns(NetworkWarning):
        assert load_case(path) == result.case


def test_a_lines_limit_has_its_loading_and_derating(net, saved):
    net.line["max_loading_percent"] = [50, 0]
    net.line["df"] = 0.8
    assert [line.i_max_a for line in import_network(saved(net)).case.lines if line.id in "01"] == [240, 240]


@pytest.mark.parametrize(
    ("bus", "kind", "branch"),
    [
        (0, "l", "0"),
        (1, "t", "trafo0"),
        (2, "t", "trafo0"),
        (1, "t3", "trafo3w_0_hv"),
        (7, "t3", "trafo3w_0_lv"),
    ],
)
def test_a_weak_switch_limits_its_branch(bus, kind, branch, net, saved):
    # Without currents to earth, the switch and the branch carry the same.
    net.line = net.line.loc[[0]]
    net.line[["c_nf_per_km", "g_us_per_km"]] = 0.0
    for table in ("trafo", "trafo3w"):
        net[table][["pfe_kw", "i0_percent"]] = 0.0
    switch = pp.create_switch(net, bus, 0, kind, in_ka=0.005)
    pp.create_switch(net, bus, 0, kind, in_ka=0.006)
    result = assert_same_voltages(net, saved(net))
    end = {"l": "line.i_from_ka", "t": f"trafo.i_{'hv' if bus == 1 else 'lv'}_ka"}
    table, column = end.get(kind, f"trafo3w.i_{branch[-2:]}_ka").split(".")
    imported = import_network(saved(net))
    if kind == "l":
        share = result.lines[0].i_a / imported.case.lines[0].i_max_a
    else:
        at = [each.id for each in result.transformers].index(branch)
        share = result.transformers[at].loading_pct / imported.case.transformers[at].max_loading_pct
    assert share == pytest.approx(net[f"res_{table}"][column][0] / 0.005, rel=1e-5)
    assert f"(switch{switch})" in " ".join(imported.notes)


@pytest.mark.parametrize(
    ("given", "rated_kw", "output_kw", "note"),
    [
        ({"scaling": 0.4}, 100, 40, None),
        ({"scaling": 0}, 100, 0, None),
        ({"scaling": 1.5}, 150, 150, None),
        ({"scaling": 0.4, "sn_mva": 0.08}, 80, 40, None),
        ({"max_p_mw": 0.3}, 300, 100, None),
        ({"max_p_mw": 1e9}, 100, 100, None),
        ({"max_p_mw": 0.3, "sn_mva": 0.2}, 200, 100, None),
        ({"max_p_mw": 0.15, "sn_mva": 0.2}, 150, 100, None),
        ({"max_p_mw": 0.06}, 60, 60, "Output cut to max_p_mw: sgen2 (from 100 kW)"),
        ({"sn_mva": 0.06}, 100, 100, "Rated at the output, which is above sn_mva: sgen2"),
    ],
)
def test_a_static_generator_keeps_its_rating(given, rated_kw, output_kw, note, net, saved):
    pp.create_sgen(net, 1, 0.1, -0.02, **given)
    result = import_network(saved(net))
    source = result.case.renewables[-1]
    assert (source.rated_kw, source.output_kw) == pytest.approx((rated_kw, output_kw))
    assert reactive_ratio(source.power_factor) == pytest.approx(-20 / (60 if "cut" in str(note) else 100))
    assert [told for told in result.notes if "sgen2" in told] == ([note] if note else [])


def test_a_static_generator_limited_to_nothing_gives_nothing(net, saved):
    pp.create_sgen(net, 1, 0.1, max_p_mw=0)
    assert import_network(saved(net)).case.renewables[-1].ceiling_kw == 0


def test_classes_that_a_file_names_are_not_imported_and_damage_is_named(
    net, saved, write, refusal, monkeypatch
):
    text = saved(net).read_text()
    monkeypatch.syspath_prepend(write("named_by_file.py", "class Thing: pass").parent)
    document = json.loads(text)
    document["_object"]["extra"] = {"_module": "named_by_file", "_class": "Thing", "_object": "{}"}
    assert import_network(write("a.json", json.dumps(document))).case.buses
    assert "named_by_file" not in sys.modules
    document["_object"]["line"]["_object"] = "{"
    assert "line is damaged" in refusal(import_network, write("a.json", json.dumps(document)))
    net.line.loc[0, "length_km"] = float("nan")
    assert "line 0: length_km is empty" in refusal(import_network, saved(net))
