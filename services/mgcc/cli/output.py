"""How every command speaks: tables for people, one JSON object for programs."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

EXIT_BAD_INPUT = 2
EXIT_INFEASIBLE = 3

CaseArgument = Annotated[str, typer.Argument(metavar="CASE", help="A case file, or a built-in case's name.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
LoadScaleOption = Annotated[float | None, typer.Option("--load-scale", help="Replace the case's load_scale.")]
OpenOption = Annotated[
    str | None,
    typer.Option("--open", metavar="IDS", help="The open lines, such as 7,9,14. All others are closed."),
]
NoLimitsOption = Annotated[bool, typer.Option("--no-limits", help="Let units run past their limits.")]


def console(*, stderr: bool = False) -> Console:
    """A console that prints users' text as it is, never as markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(message: str, *, stderr: bool = False) -> None:
    """Print a message without folding its lines."""
    console(stderr=stderr).print(message, soft_wrap=True)


def print_json(document: Mapping[str, Any]) -> None:
    """Print strict JSON: a NaN would break the reader, so it raises here."""
    sys.stdout.write(json.dumps(document, allow_nan=False) + "\n")


def table(title: str, headers: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """A table whose first column names the row and whose others hold figures."""
    result = Table(title=Text(title, style="bold"), title_justify="left", box=None, header_style="dim")
    for column, header in enumerate(headers):
        result.add_column(Text(header), justify="right" if column else "left", overflow="fold")
    for row in rows:
        result.add_row(*(Text(cell) for cell in row))
    return result


def split_list(text: str) -> list[str]:
    """The entries of a comma-separated option."""
    return [entry.strip() for entry in text.split(",") if entry.strip()]
