"""`mgcc backup`."""

from pathlib import Path
from typing import Annotated

import typer

from mgcc.cli.output import JsonOption, print_json, say


def command(
    store: Annotated[Path, typer.Argument(metavar="STORE", help="The controller's SQLite file.")],
    copy: Annotated[Path, typer.Argument(metavar="COPY", help="A new file.")],
    as_json: JsonOption = False,
) -> None:
    """Check a controller's store and copy it, even while it runs."""
    from mgcc.controller.store.database import back_up

    back_up(store, copy)
    if as_json:
        print_json({"file": str(copy), "bytes": copy.expanduser().stat().st_size})
    else:
        say(f"Wrote {copy}. To restore it, stop the controller and put it in the store's place.")
