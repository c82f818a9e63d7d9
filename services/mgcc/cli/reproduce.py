"""`mgcc reproduce`."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated

import typer

from droopflow.errors import InputError
from mgcc.cli.output import EXIT_INFEASIBLE, JsonOption, console, print_json, say, table
from mgcc.cli.study import WorkersOption

if TYPE_CHECKING:
    from droopflow.papers.reproduction import Comparison

_HEADERS = ("metric", "paper", "target", "unscreened", "met", "screened")
_EXIT_INTERRUPTED = 130


def command(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Starts of names, such as dispatch.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="Unscreened runs of each experiment.")] = 3,
    screened_seeds: Annotated[int, typer.Option(min=0, help="Screened runs of each experiment.")] = 1,
    algorithm: Annotated[str, typer.Option(help="As for a study.")] = "islands",
    workers: WorkersOption = None,
    markdown: Annotated[bool, typer.Option("--markdown", help="Print one Markdown table.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Run the papers' experiments, and print their figures beside our medians."""
    from droopflow.papers.reproduction import experiments_named, reproduce
    from mgcc.cluster import open_executor

    if markdown and as_json:
        raise InputError("--markdown and --json each take the whole output; give one of them")
    experiments, done = experiments_named(names or ()), []
    try:
        with open_executor(workers=workers, address=None) as executor:
            for number, experiment in enumerate(experiments, 1):
                say(f"running {experiment.name} ({number} of {len(experiments)})", stderr=True)
                done.append(
                    reproduce(
                        experiment,
                        seeds=seeds,
                        screened_seeds=screened_seeds,
                        algorithm=algorithm,
                        executor=executor,
                    )
                )
                if not (markdown or as_json):
                    _show(done[-1])
    except KeyboardInterrupt:
        say(f"interrupted after {len(done)} of {len(experiments)} experiments", stderr=True)
    met, mismatches = sum(each.met for each in done), sum(len(each.mismatches) for each in done)
    interrupted = len(done) < len(experiments)
    if as_json:
        print_json({"experiments": [each.to_dict() for each in done], "interrupted": interrupted})
    else:
        if markdown:
            say("\n".join(_markdown(done)))
        again = f"{mismatches} metrics differ" if mismatches else "all gave the reported metrics"
        say(
            f"{met} of {len(done)} experiments meet their targets (seeds: {seeds} unscreened, "
            f"{screened_seeds} screened; algorithm: {algorithm}). Chosen plans, solved again: {again}."
        )
    if interrupted or mismatches or met < len(done):
        raise typer.Exit(_EXIT_INTERRUPTED if interrupted else EXIT_INFEASIBLE)


def _figure(values: Mapping[str, float], name: str, absent: str = "") -> str:
    return f"{values[name]:,.6g}" if name in values else absent


def _rows(comparison: "Comparison") -> Iterator[tuple[str, ...]]:
    experiment, screened, variant = comparison.experiment, comparison.screened, comparison.variant
    for name in {**experiment.printed, **experiment.at_most}:
        safe = _figure(screened.medians, name, "no safe plan") if screened else ""
        yield (
            name,
            _figure(experiment.printed, name),
            _figure(experiment.at_most, name),
            _figure(comparison.unscreened.medians, name, "no plan"),
            ("yes" if comparison.meets(name) else "NO") if name in experiment.at_most else "",
            f"{_figure(variant.medians, name)} (variant)" if variant and variant.medians else safe,
        )


def _notes(comparison: "Comparison") -> Iterator[str]:
    if comparison.seeds_met < (seeds := len(comparison.unscreened.metrics)):
        yield f"{comparison.seeds_met} of {seeds} unscreened seeds meet every target."
    change = (comparison.experiment.screened_variant or [""])[0]
    for what, runs in (
        ("Unscreened, no plan", comparison.unscreened),
        ("Screened, no safe plan", comparison.screened),
        ("The variant has no safe plan", comparison.variant),
    ):
        if runs and runs.reason:
            reason = runs.reason.removeprefix("no feasible plan; ")
            yield f"{what} on {runs.metrics.count(None)} of {len(runs.metrics)} seeds: {reason}."
    if comparison.variant:
        yield f"The variant has {change}."
    yield from (f"Mismatch on {mismatch}." for mismatch in comparison.mismatches)


def _show(comparison: "Comparison") -> None:
    say(f"{comparison.experiment.name}: {comparison.experiment.description}")
    console().print(table("", _HEADERS, _rows(comparison)))
    say("".join(f"{note}\n" for note in _notes(comparison)))


def _markdown(comparisons: list["Comparison"]) -> Iterator[str]:
    yield f"| experiment | {' | '.join(_HEADERS)} |"
    yield "|---|---|--:|--:|--:|---|--:|"
    for comparison in comparisons:
        for row, (metric, *cells) in enumerate(_rows(comparison)):
            name = "" if row else f"`{comparison.experiment.name}`"
            yield f"| {name} | `{metric}` | {' | '.join(cells)} |"
    yield ""
    for comparison in comparisons:
        experiment = comparison.experiment
        yield " ".join([f"- `{experiment.name}`: {experiment.description}.", *_notes(comparison)])
    yield ""
