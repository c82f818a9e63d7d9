"""Flows along the tangent of a solved one have the slopes of whole flows."""

import numpy as np
import pytest

from droopflow import load_case
from droopflow.model.grid import to_grid
from droopflow.physics.batch import solve_batch
from droopflow.physics.kernel import tables
from droopflow.physics.topology import topology_of
from tests.support.random_cases import random_case

STEP, NEAR = 1e-7, 11
VARIED = ("p0", "q0", "f0", "v0", "p_gain", "q_gain", "renewable_p", "renewable_q", "dump_p", "dump_q")
ANSWERS = ("renewable_slope", "renewable_deadband", "dump_slope", "dump_deadband")
SMOOTH = [tables.FREQUENCY, tables.IMBALANCE, tables.LOSS_P, tables.LOSS_Q, tables.V_FIRST]


def with_answers(case):
    """Its renewables and dump loads answer the frequency."""
    answer = {"frequency_droop_pct": 4, "deadband_hz": 0.01}
    return case.replace(
        renewables=[each.replace(**answer) for each in case.renewables],
        dump_loads=[each.replace(**answer) for each in case.dump_loads],
    )


def slopes(case, load_scales, *, limited, seed=0):
    """Along random directions, by whole flows and by tangents; and the solved flows."""
    grid, rng = to_grid(case), np.random.default_rng(seed)
    rows = {"load_scale": np.repeat(load_scales, NEAR + 1)[:, None]}
    for name in (*VARIED, *ANSWERS):
        own = getattr(grid.points, name)
        size = own if name.endswith(("gain", "slope")) else 0.01 if name in ("f0", "v0") else 0.1
        changes = STEP * size * rng.random((len(load_scales), NEAR + 1, own.shape[1]))
        changes[:, 0] = 0
        rows[name] = (own + changes).reshape(len(rows["load_scale"]), -1)
    found = []
    for near in (0, NEAR):
        options = {"limited": limited, "detail": "phasors", "tolerance": 1e-13, "near": near}
        flows = solve_batch(grid, topology_of(grid), grid.points._replace(**rows), **options)
        table = np.vstack([*flows.summary[:, SMOOTH], *flows.raw[1:]]).reshape(-1, len(load_scales), NEAR + 1)
        found.append((table[:, :, 1:] - table[:, :, :1]) / STEP)
    return *found, flows


@pytest.mark.parametrize("loops", [0, 3])
@pytest.mark.parametrize("limited", [False, True])
def test_on_random_grids(loops, limited):
    at_a_limit = 0
    for seed in range(40):
        case = random_case(seed, loops=loops)
        case = with_answers(case) if seed % 2 else case
        whole, tangent, flows = slopes(case, [0.7, 1.0, 2.2], limited=limited, seed=seed)
        assert np.abs(whole).max() > 0.01
        assert tangent == pytest.approx(whole, abs=1e-4 * np.abs(whole).max()), seed
        at_a_limit += flows.raw.unit_limit.any()
    assert (at_a_limit > 5) == limited


def test_a_flow_without_equilibrium_keeps_the_slope_of_what_it_lacks():
    whole, tangent, flows = slopes(load_case("island33"), [1.0, 3.0, 1.1], limited=True)
    assert flows.converged.reshape(3, -1).all(axis=1).tolist() == [True, False, True]
    assert np.abs(tangent[1, 1]).min() > 0
    assert tangent == pytest.approx(whole, abs=1e-5)


def test_rows_that_make_no_whole_groups_are_refused():
    grid = to_grid(load_case("island33"))
    with pytest.raises(ValueError, match="whole groups"):
        solve_batch(grid, topology_of(grid), grid.points._replace(load_scale=np.ones((5, 1))), near=2)
