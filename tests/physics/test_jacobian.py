"""The kernel never forms its Jacobian, so one of its steps is compared with a finite-difference step."""

import numpy as np
import pytest

from droopflow.model.grid import to_grid
from droopflow.physics.batch import solve_batch
from droopflow.physics.topology import topology_of
from tests.support.equations import Equations, at_frequency
from tests.support.random_cases import random_case


def newton_step(equations, state, root):
    """The state after one dense Newton step. Its complex entries are v, J, e, unit J, S and f."""
    stops = np.cumsum([len(part) for part in state])

    def residuals(x):
        v, line_current, e, unit_current, power, f = np.split(x.view(complex), stops[:-1])
        network = equations.network_residuals(v, line_current, e, unit_current, power, f.real)
        droop = (power - equations.law(v, e, f.real)) / equations.rating
        return np.concatenate([network, droop, v[[root]].imag + 1j * f.imag]).view(float)

    x = np.concatenate(state).view(float)
    steps = np.diag(1e-5 * np.maximum(np.abs(x), 1))
    jacobian = np.column_stack([(residuals(x + h) - residuals(x - h)) / (2 * h.max()) for h in steps])
    return np.split((x - np.linalg.solve(jacobian, residuals(x))).view(complex), stops[:-1])


@pytest.mark.parametrize("seed", range(40))
def test_a_step_from_a_disturbed_state_is_newtons(seed):
    case = random_case(seed, loops=seed % 4)
    grid, equations, rng = to_grid(case), Equations(case), np.random.default_rng(seed)
    topology, root = topology_of(grid), grid.signal_bus or 0
    exact = solve_batch(grid, topology, grid.points, limited=False, detail="phasors").as_start()
    disturbed = ("frequency", "voltage", "current", "unit_p", "unit_q")
    start = exact._replace(
        **{
            name: np.array(getattr(exact, name), order="C") + rng.normal(0, 0.02, getattr(exact, name).shape)
            for name in disturbed
        }
    )

    stepped = solve_batch(
        grid, topology, grid.points, start=start, limited=False, detail="phasors", tolerance=1e9
    )

    v, current = start.voltage[0].view(complex), start.current[0].view(complex) * grid.base_kva
    turn = np.exp(-1j * np.angle(v[root]))
    power = (start.unit_p[0] + 1j * start.unit_q[0]) * grid.base_kva
    e = turn * v[equations.site]
    for _ in range(20):
        e = turn * v[equations.site] + at_frequency(equations.unit_z, start.frequency[0]) * np.conj(power / e)
    state = [turn * v, turn * current, e, np.conj(power / e), power, start.frequency[0] + 0j]
    v, current, e, _, power, f = newton_step(equations, state, root)
    turn = np.exp(-1j * np.angle(v[0]))
    assert np.abs(stepped.as_start().voltage - exact.voltage).max() > 1e-7, (
        "one step must not be the solution"
    )
    assert stepped.voltage[0] == pytest.approx(turn * v, abs=1e-8)
    assert stepped.current[0] == pytest.approx(turn * current / grid.base_kva, abs=1e-7)
    assert stepped.unit_v[0] == pytest.approx(np.abs(e), abs=1e-8)
    assert stepped.unit_p[0] + 1j * stepped.unit_q[0] == pytest.approx(power / grid.base_kva, abs=1e-7)
    assert stepped.frequency[0] == pytest.approx(f.real, abs=1e-8)
