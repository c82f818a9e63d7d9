"""`mgcc dump-load`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from droopflow.errors import InputError
from mgcc.cli.output import console, say, split_list, table
from mgcc.cli.study import study_command

if TYPE_CHECKING:
    from droopflow import Case, Forecast, StudyResult


def _show_details(result: "StudyResult") -> None:
    details = result.chosen.details
    load = details["dump_load"]
    size = f"{load['p_max_kw']:,.1f} kW and {load['q_max_kvar']:,.1f} kvar"
    say(f"{load['id']} at bus {load['bus']}, rated {size}\n")
    if "scenarios" in details:
        rows = [
            (
                str(number),
                *(f"{plan['dump_loads'][-1][name]:,.1f}" for name in ("p_kw", "q_kvar")),
                f"{plan['frequency_hz']:.4f}",
                f"{plan['metrics']['voltage_deviation']:.5f}",
                f"{plan['metrics']['loss_kw']:,.2f}",
                "yes" if plan["screening"]["safe"] else "no",
            )
            for number, plan in enumerate(details["scenarios"], 1)
        ]
        headers = ("scenario", "dump kW", "dump kvar", "Hz", "voltage deviation", "loss kW", "safe")
        console().print(table("Scenarios", headers, rows), "")
        say("The settings below are those of scenario 1; --json has those of each.\n")


def _parse_range(flag: str, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        least, most = map(float, split_list(text))
    except ValueError:
        raise InputError(f"{flag} {text!r} is not LEAST,MOST; write, say, {flag} 0,200") from None
    return least, most


def _scenarios(case: "Case", numbers: str | None, path: Path | None) -> "list[Forecast | int] | None":
    if numbers is not None and path is not None:
        raise InputError("--paper-scenarios and --scenarios both give the scenarios; keep one of them")
    if path is not None:
        from droopflow.io.forecast_file import read_forecasts

        return [row.forecast for row in read_forecasts(path, case)]
    try:
        return None if numbers is None else [int(number) for number in split_list(numbers)]
    except ValueError:
        raise InputError(
            f"--paper-scenarios {numbers!r} is not a list of numbers; write 2, or 1,2,3,4"
        ) from None


@study_command(_show_details)
def command(
    case: "Case",
    common: dict[str, Any],
    *,
    candidates: Annotated[
        str | None, typer.Option(metavar="BUSES", help="Where it may go, such as 6,30.")
    ] = None,
    p_range_kw: Annotated[str | None, typer.Option(metavar="LEAST,MOST", help="Its active power.")] = None,
    q_range_kvar: Annotated[
        str | None, typer.Option(metavar="LEAST,MOST", help="Its reactive power.")
    ] = None,
    droop: Annotated[
        str, typer.Option(help="common (one gain), fixed (the case's settings) or free (each unit's own).")
    ] = "common",
    load_model: Annotated[
        str | None, typer.Option(help="constant, or dependent on voltage and frequency. Else the case's.")
    ] = None,
    scenarios: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A forecast table: one site and size serve all its rows."),
    ] = None,
    paper_scenarios: Annotated[
        str | None, typer.Option(metavar="1,2,3,4", help="Kreishan & Zobaa's, on their two feeders.")
    ] = None,
    load_id: Annotated[
        str | None, typer.Option(metavar="ID", help="The dump load to move, or a new id.")
    ] = None,
) -> "StudyResult":
    """Site and size a dump load, by default for voltage, frequency and losses."""
    from droopflow.studies.dump_load.scenarios import LOAD_MODELS
    from droopflow.studies.dump_load.study import place_dump_load

    if load_model is not None and load_model not in LOAD_MODELS:
        raise InputError(f"--load-model is {load_model!r}; use {' or '.join(LOAD_MODELS)}")
    return place_dump_load(
        case,
        candidates=None if candidates is None else split_list(candidates),
        p_range_kw=_parse_range("--p-range-kw", p_range_kw),
        q_range_kvar=_parse_range("--q-range-kvar", q_range_kvar),
        droop=droop,
        load_model=None if load_model is None else LOAD_MODELS[load_model],
        scenarios=_scenarios(case, paper_scenarios, scenarios),
        load_id=load_id,
        **common,
    )
