import json
import math

import numpy as np
import pytest

from droopflow import InfeasibleError, InputError, load_case, parse_case, solve_flow
from droopflow.model.grid import to_grid
from droopflow.physics import loadability
from droopflow.physics.batch import solve_batch
from droopflow.physics.flow import adjusted
from droopflow.physics.loadability import find_loadability, trace_loadability
from droopflow.physics.topology import radial_topologies, topology_of

STIFF = {"id": "G", "bus": "1", "s_max_kva": 1e6, "droop": {"p_droop_pct": 0, "q_droop_pct": 0}}
ISLAND = load_case("island33")


def two_buses(p_kw=1000, q_kvar=500, r_ohm=3, **unit):
    return parse_case(
        {
            "format": 1,
            "name": "two",
            "frequency_hz": 50,
            "buses": [{"id": 1, "kv": 10}, {"id": 2, "kv": 10, "p_kw": p_kw, "q_kvar": q_kvar}],
            "lines": [{"id": 1, "from_bus": 1, "to_bus": 2, "r_ohm": r_ohm, "x_ohm": 4}],
            "generators": [STIFF | unit],
        }
    )


def test_two_bus_nose():
    found = find_loadability(two_buses())
    assert found.load_scale == pytest.approx(100 / (2 * (3 + 4 * 0.5 + 5 * math.hypot(1, 0.5))), rel=2e-6)
    assert (found.kind, found.limiting_units, found.weakest_bus) == ("saddle_node", {}, "2")


def test_case33bw_with_a_stiff_source():
    case = parse_case(
        {"format": 1, "name": "x", "frequency_hz": 50, "network": "case33bw", "generators": [STIFF]}
    )
    found = find_loadability(case)
    assert found.load_scale == pytest.approx(3.622, abs=1e-3)
    assert (found.kind, found.weakest_bus) == ("saddle_node", "18")


def test_running_out_of_active_power():
    found = find_loadability(two_buses(r_ohm=0, p_max_kw=1500))
    assert (found.load_scale, found.margin) == pytest.approx((1.5, 0.5), abs=1e-5)
    assert json.loads(json.dumps(found.to_dict()))["limiting_units"] == {"G": "p_max"}
    assert "limit-induced: G reaches p_max" in str(found)


@pytest.mark.parametrize(("unit", "limit"), [({"q_max_kvar": 900}, "q_max"), ({"s_max_kva": 2000}, "s_max")])
def test_running_out_of_reactive_power(unit, limit):
    case = two_buses(**unit)
    found = find_loadability(case)
    assert (found.kind, found.limiting_units) == ("limit_induced", {"G": limit})
    (end,) = solve_flow(case, load_scale=found.load_scale).generators
    reached = end.q_kvar if limit == "q_max" else math.hypot(end.p_kw, end.q_kvar)
    assert [reached] == pytest.approx(list(unit.values()), rel=1e-5)
    assert find_loadability(case, enforce_limits=False).kind == "saddle_node"


@pytest.mark.parametrize("within", [False, True])
@pytest.mark.parametrize("own_scale", [0, 0.05, 40])
def test_the_answer_does_not_depend_on_the_own_load(own_scale, within):
    case = ISLAND.replace(load_scale=own_scale)
    assert not solve_flow(case).converged
    found, expected = (find_loadability(each, within_voltage_limits=within) for each in (case, ISLAND))
    assert found.load_scale == pytest.approx(expected.load_scale, rel=2e-6)
    assert found.margin == found.load_scale - own_scale


def test_voltage_limit():
    found = find_loadability(ISLAND, within_voltage_limits=True)
    assert (found.kind, found.weakest_v_pu) == ("voltage_limit", pytest.approx(0.95, abs=1e-6))


def test_load_that_yields_ends_out_of_range():
    assert find_loadability(load_case("three-inverters")).kind == "out_of_range"


def test_nothing_to_answer():
    with pytest.raises(InputError, match="no load to scale"):
        find_loadability(two_buses(0, 0))
    with pytest.raises(InfeasibleError, match="no load_scale"):
        find_loadability(two_buses(p_min_kw=5000, q_max_kvar=100))


def test_a_batch_of_trees_agrees_with_brute_force(monkeypatch):
    monkeypatch.setattr(loadability, "_BUS_STATES", 33 * 16)
    grid, rng = to_grid(ISLAND), np.random.default_rng(0)
    other = to_grid(adjusted(ISLAND, None, ["7", "9", "14", "32", "37"]))
    topology, trees = radial_topologies(grid, np.array([grid.closed, other.closed])), rng.integers(2, size=40)
    points = grid.points._replace(load_p=grid.points.load_p * rng.uniform(0.6, 1.3, (40, 33)))
    ends = trace_loadability(grid, topology, points, tree_of_row=trees)
    for factor in (0.9, 0.9999, 1.0002, 1.01, 1.2):
        scaled = points._replace(load_scale=factor * ends.load_scale[:, np.newaxis])
        assert (solve_batch(grid, topology, scaled, tree_of_row=trees).converged == (factor < 1)).all()
    # Bisection would take 15.
    assert ends.flows.mean() < 12


def test_a_mesh_carries_more():
    grid = to_grid(adjusted(ISLAND, None, []))
    meshed = trace_loadability(grid, topology_of(grid), grid.points, within_voltage_limits=True)
    assert meshed.load_scale[0] > find_loadability(ISLAND, within_voltage_limits=True).load_scale
