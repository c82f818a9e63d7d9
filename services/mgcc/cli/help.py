"""The list of commands in `--help`."""

from itertools import groupby
from typing import Any

from typer.core import TyperGroup


class SummarisedGroup(TyperGroup):
    """Lists each command under its heading, if it has one, and folds a long summary instead of cutting it."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        formatter.write("\nCommands:\n")
        for heading, group in groupby(self.commands.items(), lambda entry: vars(entry[1])["rich_help_panel"]):
            formatter.write(f"\n{heading}:\n" if heading else "")
            with formatter.indentation():
                formatter.write_dl([(name.ljust(width), command.help) for name, command in group])
