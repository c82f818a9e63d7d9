"""The cost of screening a plan, beside the eigenvalues of a matrix of the unreduced order."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import best_seconds, print_machine, print_table
from droopflow import load_case
from droopflow.model.grid import to_grid
from droopflow.physics.batch import solve_batch
from droopflow.physics.stability.model import linearise
from droopflow.physics.topology import topology_of


def measure(name: str) -> list[object]:
    """One row of the table."""
    grid = to_grid(load_case(name))
    topology = topology_of(grid)
    flows = solve_batch(grid, topology, grid.points, limited=False, detail="phasors")
    model, gains = linearise(grid, topology, flows), (grid.points.p_gain[0], grid.points.q_gain[0])
    units = len(grid.case.generators)
    # The peer is a dense matrix of the unreduced order, which costs nothing to build here.
    order = (
        3 * units - 1 + 2 * (int(grid.closed.sum()) + np.count_nonzero(grid.network.output_impedance[:, 1]))
    )
    dense = np.random.default_rng(0).normal(size=(order, order))
    contenders = {
        "linearise": partial(linearise, grid, topology, flows),
        "modes": partial(model.worst_mode, *gains),
        "dense": partial(np.linalg.eigvals, dense),
    }
    with threadpool_limits(1):
        seconds = best_seconds(contenders, rounds=50)
    times = [f"{1e3 * value:.2f}" for value in seconds.values()]
    ratio = f"{seconds['dense'] / seconds['modes']:.1f}"
    return [name, len(grid.bus_index), units, f"{len(model.modes(*gains))} of {order}", *times, ratio]


if __name__ == "__main__":
    print_machine("numpy", "scipy")
    print_table(
        ("case", "buses", "units", "states", "linearise ms", "worst mode ms", "unreduced ms", "ratio"),
        map(measure, ("island33", "cluster69", "dump118-bus73")),
    )
