"""A plan's ride-through and its notes on the terminal, for `mgcc status` and the studies."""

from collections.abc import Mapping, Sequence
from typing import Any

from mgcc.cli.output import console, say, table


def show_ride_through(losses: Sequence[Mapping[str, Any]], cost: Mapping[str, float]) -> None:
    """Print each loss, then the verdict. Nothing is printed if no loss was checked."""
    from mgcc.report.ride_through import RideThroughView
    from mgcc.report.tables import label_of, shown

    if not losses:
        return
    view = RideThroughView(losses, cost)
    data = view.table
    rows = [[shown(value, key) for key, value in row.items()] for row in data.rows]
    console().print(table(data.title, list(map(label_of, data.columns)), rows), "")
    say("\n".join([view.summary, *view.failures]))


def show_remarks(assumptions: Sequence[str], notes: Sequence[str]) -> None:
    """Print what the screen had to assume, and what the engineer must be told."""
    for assumption in assumptions:
        say(f"assumed: {assumption}")
    for note in notes:
        say(f"note: {note}")
