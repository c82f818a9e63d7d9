import json
import sys

import pandapower as pp
import pandapower.networks as networks
import pytest

from droopflow import NetworkWarning, import_network, load_case, solve_flow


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
