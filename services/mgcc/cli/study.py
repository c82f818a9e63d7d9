"""What the study commands share: their options, the executor, the progress bar and the output."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

from droopflow.errors import InputError
from mgcc.cli.output import CaseArgument, JsonOption, console, print_json, split_list
from mgcc.cli.study_output import show_study

if TYPE_CHECKING:
    from droopflow.search.run import Progress
    from droopflow.studies.common.result import StudyResult


@dataclass(frozen=True)
class SharedOptions:
    """The options of every study."""

    objectives: Annotated[str | None, typer.Option(metavar="A,B", help="Metrics to minimise.")] = None
    caps: Annotated[
        list[str] | None, typer.Option("--max", metavar="METRIC=VALUE", help="Cap a metric. Repeatable.")
    ] = None
    choose: Annotated[
        str | None, typer.Option(metavar="RULE", help="Choose from the front by fuzzy or balance.")
    ] = None
    weights: Annotated[str | None, typer.Option(metavar="1,2", help="For that rule, one an objective.")] = (
        None
    )
    algorithm: Annotated[
        str, typer.Option(help="islands, nsga2, hs-ga, ica-ga, aco, nevergrad:NAME, or islands+NAME.")
    ] = "islands"
    seed: Annotated[int, typer.Option(help="The same seed gives the same plan.")] = 0
    budget: Annotated[int | None, typer.Option(help="Most candidates to evaluate.")] = None
    time_limit_s: Annotated[
        float | None, typer.Option("--time-limit", metavar="SECONDS", help="Stop searching then.")
    ] = None
    workers: Annotated[int | None, typer.Option(help="Ray actors to search on. In-process if left out.")] = (
        None
    )
    ray_address: Annotated[
        str | None, typer.Option("--ray", metavar="ADDRESS", help="Search on this Ray cluster.")
    ] = None
    unscreened: Annotated[
        bool, typer.Option("--unscreened", help="Hold limits at the forecast only, with any gains.")
    ] = False
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a report that works offline.")
    ] = None
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the chosen plan as a whole case.")
    ] = None
    as_json: JsonOption = False


def study_command(
    show_details: Callable[["StudyResult"], None] | None = None,
) -> Callable[[Callable[..., "StudyResult"]], Callable[..., None]]:
    """Make a command of `solve(case, common, own options…)`, which passes `**common` to its study."""

    def decorate(solve: Callable[..., "StudyResult"]) -> Callable[..., None]:
        def command(case_source: str, **values: Any) -> None:
            shared = SharedOptions(**{field.name: values.pop(field.name) for field in fields(SharedOptions)})
            result = _solve(case_source, shared, lambda case, common: solve(case, common, **values))
            try:
                _write(result, shared)
            finally:
                # Neither a closed pipe nor a full disk may cost the other its result.
                if shared.as_json:
                    print_json(result.to_dict())
                else:
                    if show_details:
                        show_details(result)
                    show_study(result)

        case = inspect.Parameter(
            "case_source", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=CaseArgument
        )
        options = [
            *list(inspect.signature(solve).parameters.values())[2:],
            *inspect.signature(SharedOptions).parameters.values(),
        ]
        parameters = [case, *(option.replace(kind=option.KEYWORD_ONLY) for option in options)]
        # typer reads a command's options from its signature.
        vars(command)["__signature__"] = inspect.Signature(parameters)
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        command.__doc__ = solve.__doc__
        return command

    return decorate


class _ReadyToSearch(Exception):
    """A study has accepted its input, and asks for an executor."""


class _NoExecutor:
    def open(self, problem: object, islands: object) -> NoReturn:
        raise _ReadyToSearch


def _solve(case_source: str, shared: SharedOptions, solve: Callable[..., "StudyResult"]) -> "StudyResult":
    from droopflow.io.case_file import load_case
    from droopflow.search.options import SearchOptions
    from mgcc.cluster import open_executor

    case = load_case(case_source)
    common: dict[str, Any] = {
        "caps": _parse_caps(shared.caps),
        "screened": not shared.unscreened,
        "choose": shared.choose,
        "weights": _parse_weights(shared.weights),
        "options": SearchOptions(
            algorithm=shared.algorithm,
            seed=shared.seed,
            budget=shared.budget,
            time_limit_s=shared.time_limit_s,
        ),
    }
    if shared.objectives is not None:
        common["objectives"] = split_list(shared.objectives)
    require_writable(shared.out, (".yaml", ".yml", ".json"))
    require_writable(shared.report, (".html", ".htm"))
    if shared.workers or shared.ray_address:
        # Ray takes seconds to start, so the study first checks its input without it.
        with suppress(_ReadyToSearch):
            solve(case, common | {"executor": _NoExecutor()})
    with (
        open_executor(workers=shared.workers, address=shared.ray_address) as executor,
        progress_bar() as progress,
    ):
        return solve(case, common | {"executor": executor, "progress": progress})


def _write(result: "StudyResult", shared: SharedOptions) -> None:
    if shared.out is not None:
        from droopflow.io.case_file import save_case

        save_case(result.chosen.case, shared.out)
    if shared.report is not None:
        from mgcc.report.study import write_report

        write_report(result, shared.report)


def _parse_weights(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(weight) for weight in split_list(text)]
    except ValueError:
        raise InputError(
            f"--weights {text!r} is not a list of numbers; write, say, --weights 2,1,1"
        ) from None


def require_writable(path: Path | None, suffixes: tuple[str, ...]) -> None:
    """Refuse an output path before the search, not after it."""
    if path is not None and (
        path.is_dir() or not path.parent.is_dir() or path.suffix.lower() not in suffixes
    ):
        raise InputError(f"cannot write {path}: give a {' or '.join(suffixes)} file in a folder that exists")


def _parse_caps(entries: list[str] | None) -> dict[str, float]:
    """The values of `--max`."""
    caps = {}
    for entry in entries or ():
        name, _, value = entry.partition("=")
        try:
            caps[name.strip()] = float(value)
        except ValueError:
            raise InputError(f"--max {entry!r} is not METRIC=VALUE; write, say, --max loss_kw=40") from None
    return caps


@contextmanager
def progress_bar() -> Iterator[Callable[["Progress"], None]]:
    """A bar on standard error, shown only on a terminal."""
    from rich.progress import Progress as Bar

    screen = console(stderr=True)
    with Bar(console=screen, transient=True, disable=not screen.is_terminal, redirect_stdout=False) as bar:
        task = bar.add_task("searching", total=None)

        def show(progress: "Progress") -> None:
            checked = f", {progress.checked:,} checked for stability" if progress.checked else ""
            bar.update(
                task, completed=progress.evaluations, total=progress.budget, description=f"searching{checked}"
            )

        yield show
