"""`mgcc transient`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from droopflow.errors import InputError
from mgcc.cli.output import CaseArgument, JsonOption, console, print_json, say, table

if TYPE_CHECKING:
    from droopflow.physics.transient.simulate import TransientResult


def command(
    case_source: CaseArgument,
    trip: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Lose this generator, renewable or dump load.")
    ] = None,
    step: Annotated[
        list[str] | None, typer.Option(metavar="BUS=KW", help="Add this load; a negative one drops it.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="By default until settled, and at most 120.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the traces.")] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a report that works offline.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate the loss of a unit, or a step of load, in time."""
    import numpy as np

    from droopflow.io.case_file import load_case
    from droopflow.io.csv_output import write_csv
    from droopflow.physics.transient.simulate import simulate_transient
    from mgcc.cli.study import require_writable

    if not trip and not step:
        raise InputError("nothing happens; give --trip ID, or --step BUS=KW")
    require_writable(out, (".csv",))
    require_writable(report, (".html", ".htm"))
    step_kw, case = _steps_kw(step or []), load_case(case_source)
    result = simulate_transient(case, trip=trip, step_kw=step_kw, duration_s=duration)
    if out is not None:
        write_csv(out, list(result.traces.items()) or [("time_s", np.zeros(0))])
    if report is not None:
        from mgcc.report.transient import write_transient_report

        write_transient_report(case, result, report)
    if as_json:
        print_json(result.to_dict())
    else:
        _show(case.name, result)


def _steps_kw(steps: list[str]) -> dict[str, float]:
    total_kw: dict[str, float] = {}
    for step in steps:
        bus, _, kw = (part.strip() for part in step.rpartition("="))
        try:
            total_kw[bus] = total_kw.get(bus, 0.0) + float(kw if bus else "")
        except ValueError:
            raise InputError(f"--step is {step[:200]!r}; write BUS=KW, such as 4=200") from None
    return total_kw


def _show(name: str, result: "TransientResult") -> None:
    figures = {
        "lowest frequency, Hz": result.nadir_hz,
        "highest frequency, Hz": result.zenith_hz,
        "rate of change in the first 100 ms, Hz/s": result.rocof_hz_s,
        "lowest voltage, pu": result.v_min_pu,
        f"settled frequency{'' if result.settled else ' by the load flow'}, Hz": result.settled_hz,
    }
    if result.traces:
        rows = [(label, f"{value:.3f}") for label, value in figures.items() if value is not None]
        console().print(table(f"The {result.duration_s:g} s after the event", ("figure", "value"), rows), "")
    for assumption in result.assumptions:
        say(f"assumed: {assumption}")
    say(f"{name}, {result.event}: {'survives' if result.survives else f'does not survive: {result.reason}'}")
