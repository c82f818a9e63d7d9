"""`mgcc flow`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from droopflow.errors import InputError
from mgcc.cli.flags import reads_series, refuse_series_flags
from mgcc.cli.output import (
    EXIT_INFEASIBLE,
    CaseArgument,
    JsonOption,
    LoadScaleOption,
    NoLimitsOption,
    OpenOption,
    console,
    print_json,
    say,
    split_list,
    table,
)

if TYPE_CHECKING:
    from droopflow.physics.flow_result import FlowResult

MOST_ROWS = 150


@reads_series(after="out")
def command(
    case_source: CaseArgument,
    load_scale: LoadScaleOption = None,
    open_lines: OpenOption = None,
    no_limits: NoLimitsOption = False,
    method: Annotated[
        str, typer.Option(help="newton, or sbfs for the special backward/forward sweep.")
    ] = "newton",
    loadability: Annotated[
        bool, typer.Option("--loadability", help="Also find the largest load scale.")
    ] = False,
    forecast: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Solve each row of this table, and print CSV.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --forecast: write the CSV here.")
    ] = None,
    as_json: JsonOption = False,
    **reading: Any,
) -> None:
    """Solve the load flow: every voltage, the frequency, and each unit's share."""
    from droopflow.io.case_file import load_case
    from droopflow.model.case import as_running
    from droopflow.physics.flow import adjusted, solve_flow

    case = adjusted(
        load_case(case_source), load_scale, None if open_lines is None else split_list(open_lines)
    )
    if forecast is not None:
        from mgcc.cli.flow_series import run_series

        if loadability or method != "newton":
            raise InputError("--forecast goes with neither --loadability nor --method; run them apart")
        run_series(case, forecast, out=out, enforce_limits=not no_limits, as_json=as_json, **reading)
        return
    if out is not None:
        raise InputError("--out belongs to --forecast; add it, or redirect --json to a file")
    refuse_series_flags(reading, without="--forecast")

    case = as_running(case)
    result = solve_flow(case, enforce_limits=not no_limits, method=method)
    most_load = None
    if loadability:
        from droopflow.physics.loadability import find_loadability

        most_load = find_loadability(case, enforce_limits=not no_limits)
    if as_json:
        print_json(result.to_dict() | ({"loadability": most_load.to_dict()} if most_load else {}))
    else:
        if result.buses:
            show_flow(case.name, result)
        if most_load:
            say(str(most_load))
    if not result.converged:
        say(f"{case.name}: {result.message}", stderr=True)
        raise typer.Exit(EXIT_INFEASIBLE)


def show_flow(name: str, result: "FlowResult") -> None:
    """Print an operating point, with the summary last, where the eye lands."""
    screen = console()
    buses, title = list(result.buses), "Buses"
    if len(buses) > MOST_ROWS:
        buses = sorted(buses, key=lambda bus: -abs(1 - bus.v_pu))[:20]
        title = f"Buses: the 20 of {len(result.buses)} farthest from 1 pu"
    bus_rows = [
        (bus.id, "dead", "") if bus.island is None else (bus.id, f"{bus.v_pu:.4f}", f"{bus.angle_deg:.3f}")
        for bus in buses
    ]
    unit_rows = [
        (unit.id, f"{unit.p_kw:,.1f}", f"{unit.q_kvar:,.1f}", f"{unit.v_pu:.4f}", " ".join(unit.limited))
        for unit in result.generators
    ]
    metric_rows = [(metric, f"{value:.6g}") for metric, value in result.metrics.items()]
    screen.print(table(title, ("bus", "V pu", "angle °"), bus_rows), "")
    screen.print(table("Generators", ("unit", "P kW", "Q kvar", "V pu", "at limit"), unit_rows), "")
    for title, kind in (("Renewables", "renewable"), ("Dump loads", "dump_load")):
        devices = [each for each in result.devices if each.kind == kind]
        if rows := [(each.id, f"{each.p_kw:z,.1f}", f"{each.q_kvar:z,.1f}") for each in devices]:
            screen.print(table(title, ("unit", "P kW", "Q kvar"), rows), "")
    if metric_rows:
        screen.print(table("Metrics", ("metric", "value"), metric_rows), "")
    for violation in result.violations[:MOST_ROWS]:
        say(f"violation: {violation}")
    for island in result.islands:
        if island.converged:
            where = f", island of bus {island.first_bus}" if len(result.islands) > 1 else ""
            say(f"{name}{where}: {island.frequency_hz:.4f} Hz")
    if result.converged:
        say(f"violations: {len(result.violations)}")
