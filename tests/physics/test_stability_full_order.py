"""The reduced model against the whole nonlinear one, written from the case in kV, A and ohms."""

import numpy as np
import pytest

from droopflow import assess_stability, builtin_case_names, parse_case, solve_flow
from droopflow.model.grid import to_grid
from droopflow.physics.batch import solve_batch
from droopflow.physics.stability.model import linearise
from droopflow.physics.topology import topology_of
from tests.support.machines import ideal_case
from tests.support.random_cases import random_case


def full_order(case):
    """A function from factors on the P and Q gains to the worst mode, with a state for every current."""
    flow = solve_flow(case, enforce_limits=False)
    f, omega = flow.frequency_hz / case.frequency_hz, 2 * np.pi * case.frequency_hz
    at = {bus.id: k for k, bus in enumerate(case.buses)}
    kv = np.array([bus.kv for bus in case.buses])
    v0 = kv * [bus.v_pu * np.exp(1j * np.radians(bus.angle_deg)) for bus in flow.buses]
    taken, fed = np.zeros((2, len(kv)), complex)  # MVA
    for k, (bus, solved) in enumerate(zip(case.buses, flow.buses, strict=True)):
        law, v = bus.load_model or case.load_model, solved.v_pu
        loads = [bus, *(load for load in case.switchable_loads if load.bus == bus.id)]
        p_kw, q_kvar = sum(load.p_kw for load in loads), sum(load.q_kvar for load in loads)
        p = p_kw * v**law.p_voltage_exponent * (1 + law.p_frequency_factor * (f - 1))
        q = q_kvar * v**law.q_voltage_exponent * (1 + law.q_frequency_factor * (f - 1))
        (taken if p >= 0 else fed)[k] += np.copysign(case.load_scale, p) * (p + 1j * q) / 1e3
    for dump in case.dump_loads:
        taken[at[dump.bus]] += (dump.p_kw + 1j * dump.q_kvar) / 1e3
    for source in case.renewables:
        fed[at[source.bus]] += source.p_kw * (1 + 1j * np.tan(np.arccos(source.power_factor))) / 1e3
    y = taken.conj() / abs(v0) ** 2

    def add_shunt(bus, kw, kvar):
        y[at[bus]] += (kw - 1j * kvar * (1 / f if kvar > 0 else f)) / 1e3 / kv[at[bus]] ** 2

    for capacitor in case.capacitors:
        add_shunt(capacitor.bus, 0, -capacitor.q_kvar)
    for shunt in case.shunts:
        add_shunt(shunt.bus, shunt.p_kw, shunt.q_kvar)
    units, n = case.generators, len(case.generators)
    home = [at[unit.bus] for unit in units]
    rating = np.array([unit.s_max_kva for unit in units]) / 1e3
    z = list(np.array([u.output_r_pct + 1j * u.output_x_pct for u in units]) / 100 * kv[home] ** 2 / rating)
    eye = np.eye(len(kv), dtype=complex)
    across = [-eye[k] for k in home]
    for line in (line for line in case.lines if line.closed):
        z.append(line.r_ohm + 1j * line.x_ohm)
        across.append(eye[at[line.from_bus]] - eye[at[line.to_bus]])
        y[[at[line.from_bus], at[line.to_bus]]] += (line.g_us + 1j * line.b_us * f) / 2e6
    for t in case.transformers:
        high, low = at[t.from_bus], at[t.to_bus]
        z.append((t.r_pct + 1j * t.x_pct) * 10 * kv[low] ** 2 / t.s_rated_kva)
        turns = kv[low] / kv[high] / t.tap_ratio * np.exp(-1j * np.radians(t.shift_deg))
        across.append(turns * eye[high] - eye[low])
        add_shunt(t.to_bus, t.iron_loss_kw / 2, t.magnetizing_kvar / 2)
        add_shunt(t.from_bus, t.iron_loss_kw / 2 / t.tap_ratio**2, t.magnetizing_kvar / 2 / t.tap_ratio**2)
    across, z = np.array(across), np.array(z)
    inductance, z = z.imag / omega, z.real + 1j * f * z.imag

    s0 = np.array([unit.p_kw + 1j * unit.q_kvar for unit in flow.generators]) / 1e3
    e0 = v0[home]
    for _ in range(60):
        e0 = v0[home] + z[:n] * (s0 / e0).conj()
    injected = (fed / v0).conj()
    drops = np.concatenate([e0, np.zeros(len(z) - n)]) + across @ v0
    laws = np.vstack([np.diag(z), across.conj().T, np.eye(n, len(z))])
    i0 = np.linalg.lstsq(laws, np.concatenate([drops, injected - y * v0, (s0 / e0).conj()]))[0]
    corner = np.array([unit.power_filter_rad_s for unit in units])
    p_slope = omega * np.array([case.droop_of(unit).p_droop_pct for unit in units]) / 100 / rating
    q_slope = np.array([case.droop_of(unit).q_droop_pct for unit in units]) / 100 * kv[home] / rating

    def rates(state, p_factor, q_factor):
        angle, rest = state[:, :n], state[:, n::2] + 1j * state[:, n + 1 :: 2]
        s, i, v = np.split(rest, [n, n + len(z)], axis=1)
        e = (abs(e0) - q_factor * q_slope * (s - s0).imag) * np.exp(1j * (np.angle(e0) + angle))
        across_inductor = v @ across.T - z * i
        across_inductor[:, :n] += e
        unbalance = injected * np.exp(1j * angle.mean(axis=1, keepdims=True)) - y * v - i @ across.conj()
        rest = np.hstack([corner * (e * i[:, :n].conj() - s), across_inductor, unbalance])
        return np.hstack([-p_factor * p_slope * (s - s0).real, np.ascontiguousarray(rest).view(float)])

    state = np.concatenate([np.zeros(n), np.concatenate([s0, i0, v0]).view(float)])
    mass = np.diag(np.concatenate([np.ones(3 * n), np.repeat(inductance, 2), np.zeros(2 * len(kv))]))
    assert abs(rates(state[np.newaxis], 1, 1)).max() < 1e-6

    def worst_mode(p_factor=1, q_factor=1):
        steps = 1e-4 * np.eye(len(state))
        jacobian = (rates(state + steps, p_factor, q_factor) - rates(state - steps, p_factor, q_factor)).T
        # Inverted about a shift, the algebraic equations give eigenvalues of zero.
        inverted = np.linalg.eigvals(np.linalg.solve(jacobian / 2e-4 - 7 * mass, mass))
        modes = 7 + 1 / inverted[abs(inverted) > 1e-5]
        modes = modes[np.argsort(abs(modes))[max(1, (p_slope == 0).sum()) :]]
        worst = modes[modes.real.argmax()]
        return complex(worst.real, abs(worst.imag))

    return worst_mode


def assert_models_agree(case, factors):
    grid, full = to_grid(case), full_order(case)
    topology = topology_of(grid)
    flows = solve_batch(grid, topology, grid.points, limited=False, detail="phasors")
    model = linearise(grid, topology, flows)
    for p_factor, q_factor in factors:
        gains = p_factor * grid.points.p_gain[0], q_factor * grid.points.q_gain[0]
        expected = full(p_factor, q_factor)
        assert model.worst_mode(*gains) == pytest.approx(expected, rel=1e-3)
        assert model.is_stable(*gains) == (expected.real < 0)


def varied_case(seed, loops=0):
    """A random case with the elements that make a circuit's equations degenerate."""
    rng, data = np.random.default_rng(seed), random_case(seed, loops=loops).model_dump(mode="json")
    data["voltage_signal_bus"] = None
    for bus in data["buses"][1:]:
        scale = rng.choice([1, 0, -0.1], p=[0.65, 0.3, 0.05])
        bus.update(p_kw=scale * bus["p_kw"], q_kvar=scale * bus["q_kvar"])
    for k, line in enumerate(data["lines"]):
        kinds = [{}, {"x_ohm": 0}, {"b_us": 100, "g_us": 2}, {"r_ohm": 0, "x_ohm": 0} if k == 0 else {}]
        line.update(kinds[rng.integers(4)])
    for k, unit in enumerate(data["generators"]):
        unit["power_filter_rad_s"] = rng.uniform(10, 60)
        if k:
            unit.update(output_r_pct=rng.uniform(0.2, 3), output_x_pct=rng.uniform(1, 15))
    if rng.random() < 0.3:
        data["generators"][0]["droop"][rng.choice(["p_droop_pct", "q_droop_pct"])] = 0
    data["buses"].append({"id": "lv", "kv": 0.4, "p_kw": 20, "q_kvar": 5})
    data["shunts"] = [{"id": "S", "bus": "1", "p_kw": 2, "q_kvar": rng.uniform(-20, 20)}]
    windings = {"r_pct": 1, "x_pct": 5, "tap_ratio": 1.02, "shift_deg": 150, "s_rated_kva": 400}
    core = {"iron_loss_kw": 1, "magnetizing_kvar": 2}
    data["transformers"] = [{"id": "T", "from_bus": "0", "to_bus": "lv", **windings, **core}]
    data["generators"][-1]["bus"] = "lv"
    return parse_case(data)


@pytest.mark.parametrize("name", builtin_case_names())
def test_built_in_cases(name):
    assert_models_agree(ideal_case(name), [(1, 1)])


@pytest.mark.parametrize("seed", range(40))
def test_random_cases(seed):
    assert_models_agree(varied_case(seed, loops=seed % 4), [(0.1, 0.2), (1, 1), (2, 2), (10, 1)])


@pytest.mark.parametrize("name", ["three-inverters", "season33"])
def test_the_full_model_loses_stability_at_each_margin(name):
    case = ideal_case(name)
    result, full = assess_stability(case, enforce_limits=False), full_order(case)
    for margin, powers in (
        (result.gain_margin, np.array([1, 1])),
        (result.p_gain_margin, np.array([1, 0])),
        (result.q_gain_margin, np.array([0, 1])),
    ):
        assert full(*(0.998 * margin) ** powers).real < 0 < full(*(1.002 * margin) ** powers).real
