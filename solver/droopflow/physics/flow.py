"""One load flow of a case."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from droopflow.errors import InputError
from droopflow.model.case import Case, unknown_id
from droopflow.model.grid import Grid, R, X, to_grid
from droopflow.physics.batch import Flows, solve_batch
from droopflow.physics.flow_result import BusResult, Cause, FlowResult, GeneratorResult, LineResult
from droopflow.physics.kernel import tables
from droopflow.physics.metrics import measure
from droopflow.physics.topology import topology_of
from droopflow.physics.violations import find_violations

# For each status: its cause, what happened, the unit of the imbalance, and the remedy.
FAILURES: dict[int, tuple[Cause, str, str, str]] = {
    tables.SHORTAGE: ("shortage", "too little generation", "kW", "shed load or add a generator"),
    tables.SURPLUS: ("surplus", "a surplus of generation", "kW", "curtail renewables or use a dump load"),
    tables.REACTIVE_SHORTAGE: (
        "voltage_collapse",
        "voltage collapse for lack of reactive power",
        "kvar",
        "shed load, or add a capacitor or a generator",
    ),
    tables.REACTIVE_SURPLUS: (
        "surplus",
        "a surplus of reactive power",
        "kvar",
        "take out capacitors or lower the units' q_min_kvar",
    ),
    tables.COLLAPSE: ("voltage_collapse", "voltage collapse", "", "shed load or strengthen the network"),
}


def solve_flow(
    case: Case,
    *,
    load_scale: float | None = None,
    open_lines: Iterable[str] | None = None,
    enforce_limits: bool = True,
) -> FlowResult:
    """Find the voltages and the frequency at which the units' droop laws meet the load.

    `load_scale` replaces the case's. `open_lines` names every line that is open; all others are closed.
    Without `enforce_limits`, units follow their droop past their limits, which shows as violations.
    """
    grid = to_grid(adjusted(case, load_scale, open_lines))
    return describe(
        grid, solve_batch(grid, topology_of(grid), grid.points, limited=enforce_limits, detail="phasors")
    )


def adjusted(case: Case, load_scale: float | None, open_lines: Iterable[str] | None) -> Case:
    """The case with another load scale, or another set of open lines."""
    if load_scale is not None:
        if not 0 <= load_scale <= 1e12:
            raise InputError(f"load_scale is {load_scale}; give a number from 0 up, such as 0.8")
        case = case.model_copy(update={"load_scale": float(load_scale)})
    if open_lines is not None:
        names = {str(name) for name in ([open_lines] if isinstance(open_lines, str) else open_lines)}
        known = [line.id for line in case.lines]
        for name in sorted(names.difference(known)):
            raise InputError(f"open lines: {unknown_id(name, 'line', known)}")
        lines = tuple(line.model_copy(update={"closed": line.id not in names}) for line in case.lines)
        case = case.model_copy(update={"lines": lines})
    return case


def explain(status: int, imbalance_kva: float) -> tuple[Cause, str]:
    """The cause of a failed flow, and a sentence for the user."""
    cause, what, unit, remedy = FAILURES[status]
    amount = (
        f" (about {imbalance_kva:,.{0 if imbalance_kva >= 10 else 2}f} {unit})"
        if unit and imbalance_kva
        else ""
    )
    return cause, f"no equilibrium: {what}{amount}; {remedy}"


def describe(grid: Grid, flows: Flows) -> FlowResult:
    """The first flow of a batch that was solved with phasors."""
    case, iterations = grid.case, int(flows.most(tables.ITERATIONS)[0])
    if not flows.converged[0]:
        cause, message = explain(int(flows.status[0]), grid.base_kva * flows.total(tables.IMBALANCE)[0])
        return FlowResult(converged=False, cause=cause, message=message, iterations=iterations, metrics={})
    voltages = zip(flows.magnitude[0].tolist(), np.angle(flows.voltage[0], deg=True).tolist(), strict=True)
    result = FlowResult(
        converged=True,
        iterations=iterations,
        frequency_hz=float(flows.frequency[0, 0]) * case.frequency_hz,
        buses=tuple(BusResult(bus.id, *voltage) for bus, voltage in zip(case.buses, voltages, strict=True)),
        generators=_generator_results(grid, flows),
        lines=_line_results(grid, flows),
        metrics={name: float(values[0]) for name, values in measure(grid, flows).items()},
    )
    return replace(result, violations=tuple(find_violations(case, result)))


def _generator_results(grid: Grid, flows: Flows) -> tuple[GeneratorResult, ...]:
    modes = dict(zip("pq", flows.unit_modes, strict=True))
    return tuple(
        GeneratorResult(
            id=unit.id,
            p_kw=float(flows.unit_p[0, k]) * grid.base_kva,
            q_kvar=float(flows.unit_q[0, k]) * grid.base_kva,
            v_pu=float(flows.unit_v[0, k]),
            limited=tuple(
                f"{axis}_{'max' if mode[0, k] > 0 else 'min'}" for axis, mode in modes.items() if mode[0, k]
            ),
        )
        for k, unit in enumerate(grid.case.generators)
    )


def _line_results(grid: Grid, flows: Flows) -> tuple[LineResult, ...]:
    forward, to_bus = grid.network.branches[0::2], grid.network.far_bus[0::2]
    current = flows.current[0]
    loss = grid.base_kva * (forward[:, R] + 1j * forward[:, X] * flows.frequency[0, 0]) * np.abs(current) ** 2
    entering = grid.base_kva * flows.voltage[0, to_bus] * current.conj() + loss
    kv = np.array([bus.kv for bus in grid.case.buses])[to_bus]
    amperes = np.abs(current) * grid.base_kva / (math.sqrt(3) * kv)
    figures = np.column_stack([entering.real, entering.imag, amperes, loss.real, loss.imag]).tolist()
    figures = figures[: len(grid.case.lines)]
    return tuple(
        LineResult(line.id, line.from_bus, line.to_bus, line.closed, *row)
        for line, row in zip(grid.case.lines, figures, strict=True)
    )
