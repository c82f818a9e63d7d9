"""`mgcc site`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from mgcc.cli.output import console, split_list, table
from mgcc.cli.study import study_command

if TYPE_CHECKING:
    from droopflow import Case, StudyResult

_UNITS = {"generator": "kVA", "renewable": "kW", "capacitor": "kvar"}


def _show_sites(result: "StudyResult") -> None:
    rows = [
        (
            site["id"],
            site["kind"],
            site["bus"],
            site["previous_bus"],
            *(f"{site[key]:,.1f} {_UNITS[site['kind']]}" for key in ("size", "previous_size")),
        )
        for site in result.chosen.details["sites"]
    ]
    console().print(table("Sites", ("unit", "kind", "bus", "was at", "size", "was"), rows), "")


@study_command(_show_sites)
def command(
    case: "Case",
    common: dict[str, Any],
    units: Annotated[
        str | None,
        typer.Option(metavar="IDS", help="What may move. All generators and capacitors if left out."),
    ] = None,
    candidates: Annotated[
        str | None, typer.Option(metavar="BUSES", help="The buses that they may move to. All if left out.")
    ] = None,
    sizes: Annotated[bool, typer.Option("--sizes", help="Also share out each kind's total size.")] = False,
) -> "StudyResult":
    """Optimise the buses and settings of units and capacitors, by default for fuel."""
    from droopflow.studies.siting.study import site

    return site(
        case,
        units=None if units is None else split_list(units),
        candidates=None if candidates is None else split_list(candidates),
        sizes=sizes,
        **common,
    )
