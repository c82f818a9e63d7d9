import numpy as np
import pytest

from droopflow import InfeasibleError, InputError, builtin_case_names, load_case, parse_case
from droopflow.model.grid import to_grid
from droopflow.physics.batch import solve_batch
from droopflow.physics.flow import adjusted
from droopflow.physics.sweep import solve_sweep
from droopflow.physics.topology import topology_of
from tests.support.random_cases import random_case


def sweep(case, limited=True):
    grid = to_grid(case)
    return solve_sweep(grid, topology_of(grid), limited=limited)


def assert_agrees_with_newton(case, limited=True):
    grid = to_grid(case)
    newton = solve_batch(grid, topology_of(grid), grid.points, limited=limited, detail="phasors")
    if not newton.converged[0]:
        with pytest.raises(InfeasibleError):
            sweep(case, limited)
        return False
    for ours, expected in zip(sweep(case, limited).solution, newton.as_start(), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-7)
    return True


@pytest.mark.parametrize("limited", [True, False])
@pytest.mark.parametrize("name", builtin_case_names())
def test_builtin_cases(name, limited):
    case = load_case(name)
    # The sweep refuses devices that answer the frequency.
    steady = {
        kind: tuple(each.replace(frequency_droop_pct=None, deadband_hz=0) for each in getattr(case, kind))
        for kind in ("renewables", "dump_loads")
    }
    assert assert_agrees_with_newton(case.replace(**steady), limited)


@pytest.mark.parametrize("harsh", [False, True])
def test_random_cases(harsh):
    assert sum(assert_agrees_with_newton(random_case(seed, harsh=harsh)) for seed in range(40)) >= 35


@pytest.mark.parametrize("ends", [("a", "b"), ("b", "a")])
def test_transformer_charging_shunt_dead_bus_and_isochronous_unit(ends):
    transformer = {"s_rated_kva": 900, "r_pct": 1, "x_pct": 5, "tap_ratio": 1.025, "shift_deg": 150}
    case = parse_case(
        {
            "format": 1,
            "name": "mixed",
            "frequency_hz": 50,
            "buses": [{"id": name, "kv": 11, "p_kw": 200, "q_kvar": 80} for name in ("dead", "a", "b", "c")],
            "lines": [{"id": 1, "from_bus": "c", "to_bus": "b", "r_ohm": 1, "x_ohm": 1, "b_us": 90}],
            "transformers": [
                {"id": "T", "from_bus": ends[0], "to_bus": ends[1], "iron_loss_kw": 2, **transformer}
            ],
            "shunts": [{"id": "S", "bus": "b", "p_kw": 5, "q_kvar": 30}],
            "generators": [
                {"id": "A", "bus": "a", "s_max_kva": 900, "droop": {"p_droop_pct": 0, "q_droop_pct": 0}},
                {"id": "C", "bus": "c", "s_max_kva": 500},
            ],
        }
    )
    assert assert_agrees_with_newton(case)


def test_loops_are_left_to_newton():
    with pytest.raises(InputError, match=r"2 loop.*newton"):
        sweep(random_case(1, loops=2))


def test_several_islands_are_left_to_newton():
    with pytest.raises(InputError, match=r"has 2; use Newton"):
        sweep(adjusted(load_case("island33"), None, ["18", "33", "34", "35", "36", "37"]))


def test_failure_does_not_deny_an_equilibrium():
    with pytest.raises(InfeasibleError, match=r"did not converge\. An equilibrium may still exist"):
        sweep(load_case("island33").replace(load_scale=3))
