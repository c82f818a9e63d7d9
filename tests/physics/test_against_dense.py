"""Harsh random cases, a quarter of them meshed. MGCC_RANDOM_CASES=10000 runs the full campaign."""

import os

import numpy as np
import pytest

from droopflow import solve_flow
from tests.support.dense_solver import solve_dense
from tests.support.equations import assert_is_equilibrium, bus_voltages
from tests.support.random_cases import random_case

CASES = int(os.environ.get("MGCC_RANDOM_CASES", "300"))


def test_we_converge_wherever_the_dense_solver_does_and_to_its_answer():
    compared = saturated = 0
    for seed in range(CASES):
        case = random_case(seed, harsh=True, loops=1 + seed % 3 if seed % 4 == 3 else 0)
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
