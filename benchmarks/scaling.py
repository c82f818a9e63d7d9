"""Time and memory against the size of the network and of the batch: python -m benchmarks.scaling"""

import tracemalloc
from collections.abc import Callable

import numpy as np

from benchmarks.common import best_seconds, print_machine, print_table
from droopflow import Case, load_case, parse_case, solve_series
from droopflow.model.grid import to_grid
from droopflow.physics.batch import Flows, solve_batch
from droopflow.physics.kernel.tables import ITERATIONS
from droopflow.physics.topology import topology_of

FLOWS = 400


def feeder(buses: int, *, meshed: bool) -> Case:
    """A random tree with a unit for every 50 buses and, if meshed, a tie line for every 20."""
    rng = np.random.default_rng(buses)
    ends = [(int(rng.integers(max(0, k - 10), k)), k) for k in range(1, buses)]
    ends += [(k - 15, k) for k in range(20, buses, 20)] if meshed else []
    return parse_case(
        {
            "frequency_hz": 50,
            "buses": [{"id": k, "kv": 20, "p_kw": 20, "q_kvar": 8} for k in range(buses)],
            "lines": [
                {"id": k, "from_bus": a, "to_bus": b, "r_ohm": 0.1, "x_ohm": 0.1}
                for k, (a, b) in enumerate(ends)
            ],
            "generators": [{"id": f"G{k}", "bus": k, "s_max_kva": 1600} for k in range(25, buses, 50)],
        }
    )


def peak_bytes(run: Callable[[], object]) -> int:
    """The kernel allocates nothing, so Python sees all of its memory."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def per_bus(buses: int, *, meshed: bool) -> list[str]:
    grid = to_grid(feeder(buses, meshed=meshed))
    topology, points = (
        topology_of(grid),
        grid.points._replace(load_scale=np.linspace(0.5, 1.1, FLOWS)[:, None]),
    )

    def run() -> Flows:
        return solve_batch(grid, topology, points, tolerance=1e-8)

    flows = run()
    if not flows.converged.all():
        raise SystemExit(f"a flow on {buses} buses did not converge")
    seconds = best_seconds({"run": run}, rounds=5)["run"]
    iterations = flows.total(ITERATIONS).mean()
    return [f"{1e9 * seconds / FLOWS / buses:.0f}", f"{iterations:.1f}", f"{peak_bytes(run) / buses:,.0f}"]


def series(count: int) -> list[str]:
    case, scales = load_case("island33"), np.linspace(0.4, 1.2, count)
    result = solve_series(case, load_scale=scales, voltages=False, threads=1)
    arrays = [*vars(result).values(), *result.metrics.values()]
    kept = sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))

    def run() -> None:
        solve_series(case, load_scale=scales, voltages=False, threads=1)

    seconds = best_seconds({"run": run}, rounds=2)["run"]
    return [f"{count:,}", f"{seconds:.2f}", f"{kept / 1e6:.0f}", f"{(peak_bytes(run) - kept) / 1e6:.0f}"]


if __name__ == "__main__":
    print_machine("numba")
    print_table(
        (
            "buses",
            "radial: ns per bus and flow",
            "iterations",
            "bytes per bus",
            "meshed: ns per bus and flow",
            "iterations",
            "bytes per bus",
        ),
        ([f"{n:,}", *per_bus(n, meshed=False), *per_bus(n, meshed=True)] for n in (100, 1000, 3000, 10_000)),
    )
    print_table(("flows", "seconds", "MB of results", "MB besides"), map(series, (100_000, 1_000_000)))
