"""A case's feeder in other load-flow tools, with a slack bus at its first bus in place of the units."""

from collections.abc import Callable

import numpy as np
import power_grid_model as pgm

from droopflow import Case
from droopflow.model.grid import Floats

TOLERANCE = 1e-8
# Solves every row of loads in kW and kvar, and gives the voltage magnitudes.
Solver = Callable[[], Floats]


def power_grid_model(case: Case, p_kw: Floats, q_kvar: Floats, method: str) -> Solver:
    """Columnar input, and only the voltage magnitudes as output: its fastest way to run a batch."""
    index = {bus.id: k for k, bus in enumerate(case.buses)}
    count, lines = len(index), [line for line in case.lines if line.closed]

    def component(kind: str, first_id: int, size: int, **columns: object) -> np.ndarray:
        array = pgm.initialize_array("input", kind, size)
        for name, values in {"id": first_id + np.arange(size), **columns}.items():
            array[name] = values
        return array

    model = pgm.PowerGridModel(
        {
            "node": component("node", 0, count, u_rated=[1e3 * bus.kv for bus in case.buses]),
            "sym_load": component(
                "sym_load",
                count,
                count,
                node=np.arange(count),
                status=1,
                type=0,
                p_specified=0,
                q_specified=0,
            ),
            "source": component("source", 2 * count, 1, node=0, status=1, u_ref=1.0, sk=1e18),
            "line": component(
                "line",
                2 * count + 1,
                len(lines),
                from_node=[index[line.from_bus] for line in lines],
                to_node=[index[line.to_bus] for line in lines],
                from_status=1,
                to_status=1,
                r1=[line.r_ohm for line in lines],
                x1=[line.x_ohm for line in lines],
                c1=0,
                tan1=0,
            ),
        }
    )
    update = {"sym_load": {"p_specified": 1e3 * p_kw, "q_specified": 1e3 * q_kvar}}
    return lambda: model.calculate_power_flow(
        update_data=update,
        calculation_method=method,
        error_tolerance=TOLERANCE,
        max_iterations=100,
        threading=-1,
        output_component_types={"node": ["u_pu"]},
    )["node"]["u_pu"]
