"""`mgcc partition`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from mgcc.cli.output import console, say, table
from mgcc.cli.study import study_command

if TYPE_CHECKING:
    from droopflow import Case, StudyResult


def _show_parts(result: "StudyResult") -> None:
    screen, plan = console(), result.chosen
    flows = {line.id: line for line in plan.flow.lines}
    cuts = [
        (line.id, line.from_bus, line.to_bus, f"{line.p_kw:,.1f}", f"{line.q_kvar:,.1f}")
        for line in map(flows.__getitem__, plan.details["cut_lines"])
    ]
    screen.print(table("Cut lines", ("line", "from", "to", "P kW", "Q kvar"), cuts), "")
    sites = plan.details.get("sites", ())
    if others := [(site["id"], site["bus"]) for site in sites if site["kind"] != "generator"]:
        screen.print(table("Other sites", ("device", "bus"), others), "")
    parts = dict(enumerate(plan.details["parts"], 1))
    rows = [
        (
            str(number),
            str(len(part["buses"])),
            ", ".join(part["generators"]),
            f"{part['load_kw']:,.1f}",
            "yes" if part["holds_limits"] else "no",
            "no use" if part["shed_kw"] is None else f"{part['shed_kw']:,.1f}",
        )
        for number, part in parts.items()
    ]
    screen.print(
        table("Each part alone", ("part", "buses", "units", "load kW", "holds", "shed kW"), rows), ""
    )
    for number, part in parts.items():
        if part["fault"]:
            say(f"part {number} alone: {part['fault']}")


@study_command(_show_parts)
def command(
    case: "Case",
    common: dict[str, Any],
    parts: Annotated[int, typer.Option(metavar="K", help="How many parts, each with a droop unit.")],
    alpha: Annotated[float, typer.Option(help="The weight of a kW in cut_flow.")] = 0.5,
    beta: Annotated[float, typer.Option(help="The weight of a kvar in cut_flow.")] = 0.5,
    keep_sites: Annotated[bool, typer.Option("--keep-sites", help="Leave every device on its bus.")] = False,
) -> "StudyResult":
    """Split a radial microgrid into parts that can stand alone, by default for loss, VSI and cut flow."""
    from droopflow.studies.partition.study import partition

    return partition(case, parts=parts, alpha=alpha, beta=beta, keep_sites=keep_sites, **common)
