"""The largest load that a microgrid can carry, and what stops it there."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from droopflow.errors import InfeasibleError, InputError
from droopflow.model.case import Case, as_running
from droopflow.model.grid import Grid, Ints, Points, to_grid
from droopflow.physics.continuation import KINDS, LIMITS, NO_EQUILIBRIUM, UNBOUNDED, Continuation, Ends
from droopflow.physics.topology import Topology, topology_of

# Rows are traced in groups of about this many bus states, which bounds the memory.
_BUS_STATES = 100_000
_ENDINGS = {
    "saddle_node": "saddle-node: the network can carry no more",
    "limit_induced": "limit-induced",
    "voltage_limit": "a bus reaches a voltage limit",
    "out_of_range": "the load yields until the voltage falls to 0.1 pu or the frequency to half",
}


@dataclass(frozen=True)
class Loadability:
    """The end of the curve along which every load grows in proportion."""

    load_scale: float
    margin: float  # load_scale less the case's; negative if the case's load is too high
    kind: str  # saddle_node, limit_induced, voltage_limit or out_of_range
    limiting_units: dict[str, str]  # by generator id: p_max, q_max or s_max
    weakest_bus: str
    weakest_v_pu: float
    flows: int

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON."""
        return asdict(self)

    def __str__(self) -> str:
        units = ", ".join(f"{unit} reaches {limit}" for unit, limit in self.limiting_units.items())
        return (
            f"Largest load_scale: {self.load_scale:.5g} (margin {self.margin:+.4g} over the case's)\n"
            f"End: {_ENDINGS[self.kind]}{': ' if units else ''}{units}\n"
            f"Weakest bus: {self.weakest_bus}, at {self.weakest_v_pu:.3f} pu"
        )


def find_loadability(
    case: Case, *, within_voltage_limits: bool = False, enforce_limits: bool = True
) -> Loadability:
    """Find the largest `load_scale` with an equilibrium, whether or not the case's own has one.

    With `within_voltage_limits`, every bus must also hold the case's voltage limits. Without
    `enforce_limits`, units follow their droop past their limits.
    """
    case = as_running(case)
    grid = to_grid(case)
    topology, own = topology_of(grid), grid.points
    if not ((own.load_p != 0) | (own.load_q != 0))[0, topology.island_of_bus >= 0].any():
        raise InputError(f"{case.name} has no load to scale; give p_kw to a bus that a generator reaches")
    ends = trace_loadability(
        grid,
        topology,
        own,
        within_voltage_limits=within_voltage_limits,
        limited=enforce_limits,
        tolerance=1e-6,
    )
    if ends.kind[0] == NO_EQUILIBRIUM:
        within = " within the voltage limits" if within_voltage_limits else ""
        raise InfeasibleError(f"found no load_scale at which {case.name} has an equilibrium{within}")
    if ends.kind[0] == UNBOUNDED:
        raise InputError(f"nothing bounds the load of {case.name}; enforce the units' limits")
    scale, limits = float(ends.load_scale[0]), zip(case.generators, ends.limit[0].tolist(), strict=True)
    return Loadability(
        load_scale=scale,
        margin=scale - case.load_scale,
        kind=KINDS[ends.kind[0]],
        limiting_units={unit.id: LIMITS[limit] for unit, limit in limits if limit >= 0},
        weakest_bus=case.buses[ends.weakest_bus[0]].id,
        weakest_v_pu=float(ends.v_min[0]),
        flows=int(ends.flows[0]),
    )


def trace_loadability(
    grid: Grid,
    topology: Topology,
    points: Points,
    *,
    tree_of_row: Ints | None = None,
    within_voltage_limits: bool = False,
    limited: bool = True,
    tolerance: float = 1e-4,
) -> Ends:
    """The end of each row's curve, from its own `load_scale`, to a relative `tolerance`."""
    if not 1e-9 <= tolerance <= 0.1:
        raise ValueError(f"tolerance is {tolerance}; it must lie in 1e-9 … 0.1")
    lengths = {len(array) for array in points} - {1} | (set() if tree_of_row is None else {len(tree_of_row)})
    if len(lengths) > 1:
        raise ValueError(f"the points and tree_of_row differ in their number of rows: {sorted(lengths)}")
    count, size = max(lengths, default=1), max(_BUS_STATES // len(grid.bus_index), 8)
    parts = [
        Continuation(
            grid,
            topology,
            points.take(slice(first, first + size)),
            None if tree_of_row is None else tree_of_row[first : first + size],
            min(size, count - first),
            limited=limited,
            within_voltage_limits=within_voltage_limits,
            tolerance=tolerance,
        ).run()
        for first in range(0, max(count, 1), size)
    ]
    return Ends(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
