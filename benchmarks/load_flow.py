"""Microseconds per flow beside other tools: python -m benchmarks.load_flow"""

import numpy as np

from benchmarks import peers
from benchmarks.common import best_seconds, print_machine, print_table
from droopflow import Case, load_case
from droopflow.model.grid import Floats, to_grid
from droopflow.physics.batch import Flows, solve_batch
from droopflow.physics.topology import topology_of

FLOWS = 10_000
PANDAPOWER_FLOWS = 100
CASES = ("island33", "cluster69", "dump118-bus73")


def random_loads(case: Case, count: int) -> tuple[Floats, Floats]:
    """Each flow has its own load level, and each of its buses its own deviation."""
    rng = np.random.default_rng(0)
    factors = (
        case.load_scale * rng.uniform(0.6, 0.95, (count, 1)) * rng.uniform(0.9, 1.1, (count, len(case.buses)))
    )
    return factors * [bus.p_kw for bus in case.buses], factors * [bus.q_kvar for bus in case.buses]


def compare(name: str) -> list[object]:
    case = load_case(name)
    p_kw, q_kvar = random_loads(case, FLOWS)
    grid = to_grid(case.replace(load_scale=1))
    topology = topology_of(grid)
    points = grid.points._replace(load_p=p_kw / grid.base_kva, load_q=q_kvar / grid.base_kva)

    def ours(tolerance: float = peers.TOLERANCE, threads: int = 1) -> Flows:
        return solve_batch(grid, topology, points, detail="magnitudes", tolerance=tolerance, threads=threads)

    flows = ours()
    error = np.abs(flows.magnitude - ours(1e-14).magnitude).max()
    if not flows.converged.all() or error > peers.TOLERANCE:
        raise SystemExit(f"{name}: not every flow converged to the tolerance")
    methods = {
        m: peers.power_grid_model(case, p_kw, q_kvar, m) for m in ("iterative_current", "newton_raphson")
    }
    others = {
        "lightsim2grid": peers.lightsim2grid(case, p_kw, q_kvar),
        "pandapower": peers.pandapower(case, p_kw[:PANDAPOWER_FLOWS], q_kvar[:PANDAPOWER_FLOWS]),
    }
    seconds = best_seconds({"ours": ours, **methods, **others}, rounds=4)
    threaded = best_seconds({"one": ours, "two": lambda: ours(threads=2)}, rounds=30)
    peer_seconds = (
        min(seconds[m] for m in methods),
        seconds["lightsim2grid"],
        seconds["pandapower"] * FLOWS / PANDAPOWER_FLOWS,
    )
    return [
        name,
        f"{np.any(flows.unit_modes, axis=(0, 2)).mean():.0%}",
        f"{1e6 * seconds['ours'] / FLOWS:.2f}",
        *(f"{1e6 * each / FLOWS:,.1f} ({each / seconds['ours']:,.1f}×)" for each in peer_seconds),
        f"{threaded['one'] / threaded['two']:.2f}×",
    ]


if __name__ == "__main__":
    print_machine("numba", "power-grid-model", "lightsim2grid", "pandapower")
    print_table(
        (
            "case",
            "flows at a limit",
            "mgcc",
            "power-grid-model",
            "lightsim2grid",
            "pandapower",
            "two threads",
        ),
        map(compare, CASES),
    )
