"""`mgcc history`: what the controller has stored."""

from pathlib import Path
from typing import Annotated

import typer

from mgcc.cli.actions import open_client
from mgcc.cli.output import JsonOption, print_json, say, split_list
from mgcc.cli.service_options import (
    CONTROLLER_ADDRESS,
    ControllerOption,
    CredentialsOption,
    MicrogridOption,
)

LISTED = 30


def command(
    controller: ControllerOption = CONTROLLER_ADDRESS,
    microgrid: MicrogridOption = "",
    kinds: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Of interval, plan, step, answer, action and alert. A list leaves out steps and answers.",
        ),
    ] = None,
    last: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help=f"Only the last entries. A list has {LISTED}, an export all."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Export to a .csv, .json or .jsonl file.")
    ] = None,
    credentials: CredentialsOption = None,
    as_json: JsonOption = False,
) -> None:
    """List or export forecasts, plans, steps, answers, operators' actions and alerts."""
    from collections import deque

    from mgcc.client.history_export import describe_entry, entry_to_dict, export_history

    if out is None and not as_json:
        kinds, last = kinds or "interval,plan,action,alert", last or LISTED
    with open_client(controller, microgrid, credentials) as client:
        stored = client.history(split_list(kinds or ""))
        entries = deque(stored, maxlen=last) if last else stored
        if out is not None:
            count = export_history(entries, out)
            if as_json:
                print_json({"file": str(out), "entries": count})
            else:
                say(f"Wrote {count} entries to {out}")
        elif as_json:
            print_json({"entries": [entry_to_dict(entry) for entry in entries]})
        else:
            say("\n".join(map(describe_entry, entries)) or "Nothing is stored yet.")
