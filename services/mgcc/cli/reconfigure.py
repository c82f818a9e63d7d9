"""`mgcc reconfigure`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from droopflow.errors import InputError
from mgcc.cli.output import console, say, split_list, table
from mgcc.cli.study import study_command

if TYPE_CHECKING:
    from droopflow import Case, SeasonResult, StateModel, StudyResult


def _show_switching(result: "StudyResult") -> None:
    details = result.chosen.details
    say(cast("SeasonResult", result).summary)
    say(f"open lines: {', '.join(details['open_lines']) or 'none'}")
    rows = [
        (
            str(k),
            step["action"],
            step["line"],
            step["from_bus"],
            step["to_bus"],
            "yes" if step["holds_limits"] else "no",
        )
        for k, step in enumerate(details["switching_order"], 1)
    ]
    if rows:
        console().print(
            "", table("Switching order", ("step", "action", "line", "from", "to", "limits hold"), rows), ""
        )


def _state_model(entries: list[str] | None) -> "StateModel | None":
    from droopflow.io.validation import validate
    from droopflow.studies.reconfigure.states import StateModel

    fields: dict[str, object] = {}
    for entry in entries or ():
        name, equals, value = (part.strip() for part in entry.partition("="))
        if not equals:
            raise InputError(f"--state {entry!r} is not NAME=VALUE; write, say, --state weibull_scale_m_s=7")
        fields[name] = split_list(value) if name.startswith("load_") else value
    return validate(StateModel, fields, "--state") if fields else None


@study_command(_show_switching)
def command(
    case: "Case",
    common: dict[str, Any],
    *,
    droop: Annotated[str, typer.Option(metavar="MODE", help="capacity, decentralized or mgcc.")] = "capacity",
    states: Annotated[
        str, typer.Option(metavar="SOURCE", help="default, none, or a forecast table to bin.")
    ] = "default",
    parameters: Annotated[
        list[str] | None,
        typer.Option("--state", metavar="NAME=VALUE", help="Set a parameter of the states. Repeatable."),
    ] = None,
    within_voltage_limits: Annotated[
        bool, typer.Option("--within-voltage-limits", help="End loadability at a voltage limit too.")
    ] = False,
    exhaustive: Annotated[
        bool | None,
        typer.Option(
            "--exhaustive/--no-exhaustive", help="Try every configuration. By default, if they are few."
        ),
    ] = None,
    checkpoint: Annotated[Path | None, typer.Option(metavar="FILE", help="Save progress here.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint.")] = False,
) -> "StudyResult":
    """Choose the open lines for a season, by default for fuel, loadability and switchings."""
    from droopflow.studies.reconfigure.study import reconfigure

    return reconfigure(
        case,
        droop=droop,
        states=states,
        state_model=_state_model(parameters),
        within_voltage_limits=within_voltage_limits,
        exhaustive=exhaustive,
        checkpoint=checkpoint,
        resume=resume,
        **common,
    )
