import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import droopflow
from droopflow import load_case, solve_flow
from droopflow.model.grid import to_grid
from droopflow.physics.batch import solve_batch
from droopflow.physics.topology import radial_topologies, topology_of

CASE = load_case("island33")
GRID = to_grid(CASE)
TOPOLOGY = topology_of(GRID)


def test_a_failed_flow_leaves_its_neighbours_bit_for_bit():
    scales = np.linspace(0.5, 1.6, 21)[:, None]
    spoilt = scales.copy()
    spoilt[[0, 3, 9, 10, 20], 0] = 0.0, 50.0, np.nan, np.inf, 2.1
    kept = scales[:, 0] == spoilt[:, 0]
    clean, mixed = (
        solve_batch(GRID, TOPOLOGY, GRID.points._replace(load_scale=s), detail="phasors")
        for s in (scales, spoilt)
    )
    assert clean.converged.all()
    assert (mixed.converged == kept).all()
    assert np.array_equal(mixed.voltage[kept], clean.voltage[kept])
    assert all(np.isfinite(array).all() for array in (mixed.summary, *mixed.raw))


def test_threads_change_nothing():
    points = GRID.points._replace(load_scale=np.linspace(0.1, 2.2, 3001)[:, None])
    alone, shared = (solve_batch(GRID, TOPOLOGY, points, detail="phasors", threads=n) for n in (1, 3))
    assert np.array_equal(alone.summary, shared.summary)
    assert np.array_equal(alone.voltage, shared.voltage)


def test_flows_may_differ_in_siting():
    rng = np.random.default_rng(1)
    sites = {"unit_bus": rng.integers(33, size=(11, 5)), "dump_bus": rng.integers(33, size=(11, 2))}
    points = GRID.points._replace(**sites, dump_p=np.full((1, 2), 100 / GRID.base_kva))
    flows = solve_batch(GRID, TOPOLOGY, points, detail="magnitudes")
    for row, (units, dumps) in enumerate(zip(*sites.values(), strict=True)):
        moved = CASE.replace(
            generators=[unit.replace(bus=int(k) + 1) for unit, k in zip(CASE.generators, units, strict=True)],
            dump_loads=[
                d.replace(bus=int(k) + 1, p_kw=100) for d, k in zip(CASE.dump_loads, dumps, strict=True)
            ],
        )
        assert flows.magnitude[row] == pytest.approx([bus.v_pu for bus in solve_flow(moved).buses], abs=1e-9)


def test_flows_may_differ_in_topology():
    choices = [["33", "34", "35", "36", "37"], ["7", "9", "14", "32", "37"], ["7", "10", "14", "28", "32"]]
    closed = np.array([[line.id not in opened for line in CASE.lines] for opened in choices])
    order = np.array([0, 1, 1, 2, 0, 2, 2, 2, 2, 2, 2, 2, 2, 2, 1])
    flows = solve_batch(
        GRID, radial_topologies(GRID, closed), GRID.points, tree_of_row=order, detail="magnitudes"
    )
    for magnitudes, choice in zip(flows.magnitude, order, strict=True):
        alone = solve_flow(CASE, open_lines=choices[choice])
        assert magnitudes == pytest.approx([bus.v_pu for bus in alone.buses], abs=1e-9)


def test_a_unit_without_rating_is_out_of_service():
    out = np.array([[1.0, 0, 1, 1, 1]])
    names = ("rating", "p_min", "p_max", "q_min", "q_max", "p0", "q0")
    flows = solve_batch(
        GRID, TOPOLOGY, GRID.points._replace(**{n: getattr(GRID.points, n) * out for n in names})
    )
    without = solve_flow(CASE.replace(generators=CASE.generators[:1] + CASE.generators[2:]))
    assert flows.frequency[0, 0] * 50 == pytest.approx(without.frequency_hz, abs=1e-8)


@pytest.mark.parametrize(
    "wrong",
    [
        {"p0": np.zeros((3, 4))},
        {"unit_bus": np.full((2, 5), 33)},
        {"p0": np.zeros((3, 5)), "q0": np.zeros((2, 5))},
    ],
)
def test_arrays_that_do_not_fit_never_reach_the_kernel(wrong):
    with pytest.raises(ValueError, match=list(wrong)[-1]):
        solve_batch(GRID, TOPOLOGY, GRID.points._replace(**wrong))


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    # A file in the cache's place blocks it even for root.
    copy = shutil.copytree(
        Path(droopflow.__file__).parent, tmp_path / "droopflow", ignore=shutil.ignore_patterns("__pycache__")
    )
    (copy / "physics/kernel/__pycache__").touch()
    (tmp_path / "home").touch()
    blocked = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    script = (
        "import droopflow.physics.batch, droopflow.physics.topology as t, droopflow.model.grid as g;"
        "print(droopflow.__file__, t.topology_of(g.to_grid(droopflow.load_case('island33'))).islands[0].size)"
    )
    ran = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | blocked,
        capture_output=True,
        text=True,
        check=True,
    )
    assert ran.stdout.split() == [str(copy / "__init__.py"), "33"]
    assert not list(tmp_path.rglob("*.nbi"))


def test_no_flow_is_lost_in_the_fold_at_the_steep_end_of_a_rating_circle():
    # A plan that runs G2 near its rating, under a load that takes it there.
    settings = {
        "G1": (208.2253267, 553.5956728, 1.042056, 4.1622751, 1.6979384),
        "G2": (632.0591812, 591.478476, 1.0696034, 0.1, 2.5646013),
        "G3": (980.1643558, 164.1106209, 1.0556945, 4.1622751, 4.3113081),
        "G4": (208.2253267, 130.2229143, 1.0339427, 4.1622751, 2.0627408),
        "G5": (104.1126633, 334.2261056, 1.0393992, 4.1622751, 1.9724198),
    }
    names = ("p0_kw", "q0_kvar", "v0_pu", "p_droop_pct", "q_droop_pct")
    grid = to_grid(
        CASE.replace(
            generators=[
                unit.replace(droop=dict(zip(names, settings[unit.id], strict=True)))
                for unit in CASE.generators
            ],
            renewables=[
                source.replace(p_kw=kw) for source, kw in zip(CASE.renewables, (387.8, 144.8), strict=True)
            ],
        )
    )
    flows = solve_batch(
        grid, TOPOLOGY, grid.points._replace(load_scale=np.linspace(0.8, 0.82, 20_001)[:, None])
    )
    assert flows.converged.all()
    assert set(flows.unit_modes[0][:, 1]) == {0, 1}
