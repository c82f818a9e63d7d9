"""What the study commands share: their options, the progress bar and the output."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from droopflow.errors import InputError
from mgcc.cli.output import console, print_json, say, table

if TYPE_CHECKING:
    from droopflow.search.run import Progress
    from droopflow.studies.result import StudyResult

Objectives = Annotated[str, typer.Option(metavar="A,B", help="Metrics to minimise.")]
Caps = Annotated[
    list[str] | None, typer.Option("--max", metavar="METRIC=VALUE", help="Cap a metric. Repeatable.")
]
Algorithm = Annotated[str, typer.Option(help="islands, nevergrad:NAME or islands+nevergrad:NAME.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same plan.")]
Budget = Annotated[int | None, typer.Option(help="Most candidates to evaluate.")]
TimeLimit = Annotated[
    float | None, typer.Option("--time-limit", metavar="SECONDS", help="Stop searching then.")
]
Workers = Annotated[int | None, typer.Option(help="Ray actors to search on. In-process if left out.")]
RayAddress = Annotated[
    str | None, typer.Option("--ray", metavar="ADDRESS", help="Search on this Ray cluster.")
]
Unscreened = Annotated[
    bool, typer.Option("--unscreened", help="Hold limits at the forecast only, with any gains.")
]
Out = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the chosen plan as a whole case.")]


def parse_caps(entries: list[str] | None) -> dict[str, float]:
    """The values of `--max`."""
    caps = {}
    for entry in entries or ():
        name, _, value = entry.partition("=")
        try:
            caps[name.strip()] = float(value)
        except ValueError:
            raise InputError(f"--max {entry!r} is not METRIC=VALUE; write, say, --max loss_kw=40") from None
    return caps


def require_writable(path: Path | None) -> None:
    """Refuse an output path before the search, not after it."""
    if path is not None and (path.is_dir() or not path.parent.is_dir()):
        raise InputError(f"cannot write {path}: give a file name in a folder that exists")


@contextmanager
def progress_bar() -> Iterator[Callable[["Progress"], None]]:
    """A bar on standard error, shown only on a terminal."""
    from rich.progress import Progress as Bar

    screen = console(stderr=True)
    with Bar(console=screen, transient=True, disable=not screen.is_terminal, redirect_stdout=False) as bar:
        task = bar.add_task("searching", total=None)
        yield lambda progress: bar.update(task, completed=progress.evaluations, total=progress.budget)


def deliver(result: "StudyResult", *, out: Path | None, as_json: bool) -> None:
    """Print a study's result, then write its chosen plan."""
    from droopflow.io.case_file import save_case

    if as_json:
        print_json(result.to_dict())
    else:
        _show(result)
    if out is not None:
        save_case(result.chosen.case, out)


def _show(result: "StudyResult") -> None:
    screen, plan = console(), result.chosen
    units = [
        (
            name,
            f"{droop.p0_kw:,.1f}",
            f"{droop.q0_kvar:,.1f}",
            f"{droop.f0_hz:.4f}",
            f"{droop.v0_pu:.4f}",
            f"{droop.p_droop_pct:.3f}",
            f"{droop.q_droop_pct:.3f}",
        )
        for name, droop in plan.settings.droop.items()
    ]
    screen.print(
        table(
            "Droop settings", ("unit", "p0 kW", "q0 kvar", "f0 Hz", "v0 pu", "P droop %", "Q droop %"), units
        ),
        "",
    )
    if plan.case.dump_loads:
        loads = [
            (load.id, load.bus, f"{load.p_kw:,.1f}", f"{load.q_kvar:,.1f}") for load in plan.case.dump_loads
        ]
        screen.print(table("Dump loads", ("load", "bus", "P kW", "Q kvar"), loads), "")
    saved = {name: f"{value:.6g}" for name, value in (plan.savings or {}).items()}
    metrics = [(name, f"{value:.6g}", saved.get(name, "")) for name, value in plan.metrics.items()]
    screen.print(table("Metrics", ("metric", "value", "saved"), metrics), "")
    screening = plan.screening
    margins = [(name, f"{value:.4g}") for name, value in screening.margins.items()]
    screen.print(table("Least margins", ("limit", "margin"), margins), "")
    for limit in screening.binding:
        say(f"binding: {limit}")
    for fault in screening.faults:
        say(f"not safe to send: {fault}")
    effort = f"{result.evaluations:,} evaluations in {result.search_seconds:.2f} s"
    say(f"plans on the front: {len(result.front)}; {effort}{', interrupted' if result.interrupted else ''}")
