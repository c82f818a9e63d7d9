"""The droop modes on season33: fuel, time against plain flows, and the gap of mgcc to a full dispatch."""

import time

import numpy as np

from droopflow import dispatch, load_case
from droopflow.errors import InfeasibleError
from droopflow.model.case import Case
from droopflow.model.grid import to_grid
from droopflow.physics.batch import solve_batch
from droopflow.physics.metrics import measure
from droopflow.physics.topology import radial_topologies
from droopflow.studies.reconfigure.modes import DROOP_MODES, droop_mode
from droopflow.studies.reconfigure.states import default_states

OPEN_LINES = [(33, 34, 35, 36, 37), (28, 33, 34, 35, 36), (7, 9, 14, 32, 37), (7, 34, 35, 36, 37)]
SAMPLE_STATES = (0, 29, 58, 87, 116)


def switched(case: Case, opened: tuple[int, ...]) -> Case:
    """The case with these lines open."""
    return case.replace(lines=tuple(line.replace(closed=int(line.id) not in opened) for line in case.lines))


def main() -> None:
    """Print the figures of docs/evidence/benchmarks.md."""
    case, count = load_case("season33"), len(OPEN_LINES)
    grid, states = to_grid(case), default_states(case)
    topology = radial_topologies(
        grid, np.array([to_grid(switched(case, each)).closed for each in OPEN_LINES])
    )
    trees = np.repeat(np.arange(count), len(states))
    for screened in (True, False):
        for name in DROOP_MODES:
            mode, seconds = droop_mode(name, grid, states, screened=screened), []
            for _ in range(5):
                began = time.process_time()
                points = mode.settings(topology, count)
                settled = time.process_time()
                solve_batch(grid, topology, states.points(grid).tiled(count), tree_of_row=trees)
                seconds.append((settled - began, time.process_time() - settled))
            own, plain = np.min(seconds, axis=0) / count
            flows = solve_batch(grid, topology, points, tree_of_row=trees)
            fuel = measure(grid, flows, ["fuel"])["fuel"].reshape(count, -1)
            print(
                f"{name}, {screened=}: fuel {(fuel @ states.probability).round(1)}; {1e3 * own:.1f} ms a "
                f"configuration, {own / plain:.0f} times its flows ({1e6 * plain / len(states):.2f} µs each)"
            )
    for opened, found in zip(OPEN_LINES, fuel, strict=True):
        for state in SAMPLE_STATES:
            try:
                plan = dispatch(states.case_at(switched(case, opened), state), screened=False).chosen
                gap = f"{100 * (found[state] / plan.metrics['fuel'] - 1):+.4f} %"
            except InfeasibleError:
                gap = "dispatch finds no plan"
            print(f"mgcc above dispatch, open {opened}, state {state}: {gap}")


if __name__ == "__main__":
    main()
