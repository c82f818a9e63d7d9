"""The `mgcc` command. A command's module is imported only when it runs, so each starts quickly."""

import io
import sys
import warnings
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from droopflow.errors import DroopflowError, InputError
from mgcc.cli.output import EXIT_BAD_INPUT, EXIT_INFEASIBLE, print_json, say

# Command name -> module in this package whose `command` is a function, or a group of commands.
COMMANDS = {
    "flow": "flow",
    "import": "import_",
    "stability": "stability",
    "dispatch": "dispatch",
    "site": "site",
    "dump-load": "dump_load",
    "partition": "partition",
    "reconfigure": "reconfigure",
    "reproduce": "reproduce",
    "demo": "demo",
    "serve": "serve",
    "agent": "agent",
    "plant": "plant",
    "forecast": "forecast",
    "status": "status",
    "history": "history",
    "pause": "pause",
    "resume": "resume",
    "rollback": "rollback",
    "adopt": "adopt",
    "study": "study_service",
    "credentials": "credentials",
}


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"mgcc {version('mgcc')}")
        raise typer.Exit


def _root(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Control and plan islanded AC microgrids whose generators share load by droop."""


def main(arguments: list[str] | None = None) -> None:
    """Run one command and exit with its status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An id that the terminal's encoding lacks must not end the command.
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: say(f"note: {message}", stderr=True)
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name in arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS:
        command = import_module(f"mgcc.cli.{COMMANDS[name]}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    try:
        app(args=arguments, prog_name="mgcc")
    except DroopflowError as error:
        say(f"error: {error}", stderr=True)
        if "--json" in arguments:
            print_json({"error": str(error)})
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_INFEASIBLE)
