"""Harsh random cases, a quarter of them meshed. MGCC_RANDOM_CASES=10000 runs the full campaign."""

import os

import numpy as np
import pytest

from droopflow import solve_flow
from tests.support.dense_solver import solve_dense
from tests.support.equations import assert_is_equilibrium, bus_voltages
from tests.support.random_cases import random_case

CASES = int(os.environ.get("MGCC_RANDOM_CASES", "300"))
# Seeds on which units on their rating circles make Newton cycle unless the voltage level is guarded.
HARD = (2930, 3057, 3228, 3237, 6065, 7581)
# Its two units pull Q against each other, so the equations have a root with either one at its limit.
BISTABLE = 7296


def harsh_case(seed):
    return random_case(seed, harsh=True, loops=1 + seed % 3 if seed % 4 == 3 else 0)


def test_of_two_equilibria_we_find_the_higher():
    case = harsh_case(BISTABLE)
    flow = solve_flow(case)
    assert_is_equilibrium(case, flow)
    assert (np.abs(bus_voltages(flow)) > np.abs(solve_dense(case)[0]) + 1e-3).all()


def test_we_converge_wherever_the_dense_solver_does_and_to_its_answer():
    compared = saturated = 0
    for seed in sorted({*range(CASES), *HARD} - {BISTABLE}):
        case = harsh_case(seed)
        dense, flow = solve_dense(case), solve_flow(case)
        if flow.converged:
            assert_is_equilibrium(case, flow)
        if dense is not None:
            assert flow.converged, f"seed {seed}: {flow.message}"
            v, power, f = dense
            ours = np.array([complex(unit.p_kw, unit.q_kvar) for unit in flow.generators])
            assert bus_voltages(flow) == pytest.approx(v, abs=1e-6), seed
            assert flow.frequency_hz / case.frequency_hz == pytest.approx(f, abs=1e-6), seed
            assert ours == pytest.approx(power, abs=1e-6 * sum(u.s_max_kva for u in case.generators)), seed
            compared += 1
            saturated += any(unit.limited for unit in flow.generators)
    print(f"{compared} of {CASES} compared, {saturated} of them with a unit at a limit")
    assert compared > 0.9 * CASES
    assert saturated > 0.5 * CASES
