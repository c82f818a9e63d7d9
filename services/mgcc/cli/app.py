"""The `mgcc` command. A command's module is imported only when it runs, so each starts quickly."""

import io
import sys
import warnings
from functools import cache
from importlib import import_module
from importlib.metadata import version
from typing import Annotated, Any

import typer

from droopflow.errors import DroopflowError, InputError
from droopflow.studies import STUDIES
from mgcc.cli.help import SummarisedGroup
from mgcc.cli.output import EXIT_BAD_INPUT, EXIT_INFEASIBLE, print_json, say

_GROUPS = {
    "Analyse a network": ("flow", "import", "stability", "transient"),
    "Plan a microgrid": (*STUDIES, "schedule", "simulate", "reproduce"),
    "Run a site": ("demo", "serve", "agent", "probe", "plant", "credentials", "backup", "node"),
    "Use a controller": (
        "forecast",
        "status",
        "history",
        "pause",
        "resume",
        "rollback",
        "force",
        "adopt",
        "study",
    ),
}
COMMANDS = {name: heading for heading, names in _GROUPS.items() for name in names}
# A module is named after its command, and has it as `command`. These, and the studies, are the exceptions.
_MODULES = {"import": "import_", "study": "study_service"}
_ACTIONS = ("pause", "resume", "rollback", "force")


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"mgcc {version('mgcc')}")
        raise typer.Exit


def _root(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Control and plan islanded AC microgrids whose generators share load by droop."""


def _load(name: str, *, may_run: bool) -> tuple[Any, str | None]:
    """A function or a group of commands, and its summary unless it has its own."""
    if name in STUDIES:
        # A study's flags need the solver, which is too slow to import for a list of commands.
        command = import_module("mgcc.cli.study").study_command(name) if may_run else lambda: None
        return command, STUDIES[name][1]
    if name in _ACTIONS:
        return getattr(import_module("mgcc.cli.actions"), name), None
    return import_module(f"mgcc.cli.{_MODULES.get(name, name)}").command, None


def main(arguments: list[str] | None = None) -> None:
    """Run one command and exit with its status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An id that the terminal's encoding lacks must not end the command.
        sys.stdout.reconfigure(errors="backslashreplace")
    # A command may read one file several times, as when two cases name the same network.
    say_once = cache(lambda note: say(note, stderr=True))
    warnings.showwarning = lambda message, *_, **__: say_once(f"note: {message}")
    app = typer.Typer(
        cls=SummarisedGroup,
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name in arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS:
        command, summary = _load(name, may_run=name in arguments)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, rich_help_panel=COMMANDS[name])
        else:
            app.command(name, help=summary, rich_help_panel=COMMANDS[name])(command)
    try:
        app(args=arguments, prog_name="mgcc")
    except DroopflowError as error:
        say(f"error: {error}", stderr=True)
        if "--json" in arguments:
            print_json({"error": str(error)})
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_INFEASIBLE)
