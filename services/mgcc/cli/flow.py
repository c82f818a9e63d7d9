"""`mgcc flow`."""

from typing import TYPE_CHECKING, Annotated

import typer

from mgcc.cli.output import (
    EXIT_INFEASIBLE,
    CaseArgument,
    JsonOption,
    console,
    print_json,
    say,
    split_list,
    table,
)

if TYPE_CHECKING:
    from droopflow.physics.flow_result import FlowResult

MOST_ROWS = 150


def command(
    case_source: CaseArgument,
    load_scale: Annotated[float | None, typer.Option(help="Replace the case's load_scale.")] = None,
    open_lines: Annotated[
        str | None,
        typer.Option("--open", metavar="IDS", help="The open lines, such as 7,9,14. All others are closed."),
    ] = None,
    no_limits: Annotated[bool, typer.Option("--no-limits", help="Let units run past their limits.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Solve the load flow: every voltage, the frequency, and each unit's share."""
    from droopflow.io.case_file import load_case
    from droopflow.physics.flow import solve_flow

    case = load_case(case_source)
    result = solve_flow(
        case,
        load_scale=load_scale,
        open_lines=None if open_lines is None else split_list(open_lines),
        enforce_limits=not no_limits,
    )
    if as_json:
        print_json(result.to_dict())
    elif result.converged:
        show_flow(case.name, result)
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
    bus_rows = [(bus.id, f"{bus.v_pu:.4f}", f"{bus.angle_deg:.3f}") for bus in buses]
    unit_rows = [
        (unit.id, f"{unit.p_kw:,.1f}", f"{unit.q_kvar:,.1f}", f"{unit.v_pu:.4f}", " ".join(unit.limited))
        for unit in result.generators
    ]
    metric_rows = [(metric, f"{value:.6g}") for metric, value in result.metrics.items()]
    screen.print(table(title, ("bus", "V pu", "angle °"), bus_rows), "")
    screen.print(table("Generators", ("unit", "P kW", "Q kvar", "V pu", "at limit"), unit_rows), "")
    screen.print(table("Metrics", ("metric", "value"), metric_rows), "")
    for violation in result.violations[:MOST_ROWS]:
        say(f"violation: {violation}")
    say(f"{name}: {result.frequency_hz:.4f} Hz, violations: {len(result.violations)}")
