"""`mgcc import`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from droopflow.errors import InputError
from mgcc.cli.output import JsonOption, print_json, say

COUNTED = ("buses", "lines", "transformers", "shunts", "renewables", "generators")


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="MATPOWER .m or .mat, pandapower .json, or tables.")
    ],
    out: Annotated[Path, typer.Option(metavar="CASE", help="The case to write, .yaml or .json.")],
    frequency_hz: Annotated[
        float | None, typer.Option(help="Nominal frequency. Default: the file's, else 50.")
    ] = None,
    generators: Annotated[
        bool, typer.Option("--generators", help="Make droop units of the file's slack and generators.")
    ] = False,
    per_phase: Annotated[
        bool | None,
        typer.Option(
            "--per-phase/--three-phase",
            help="Whether a MATPOWER file gives one phase, line to neutral. Default: told by its voltages.",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Write another program's network as a case, and say what was left out."""
    from droopflow.io.case_file import save_case
    from droopflow.io.importers.network import import_network

    paths = [os.path.expanduser(path) for path in (file, out)]
    if all(map(os.path.exists, paths)) and os.path.samefile(*paths):
        raise InputError(f"--out {out} is the file to import; choose another name")
    result = import_network(file, frequency_hz=frequency_hz, generators=generators, per_phase=per_phase)
    case = result.case
    save_case(case, out)
    counts = {table: len(getattr(case, table)) for table in COUNTED}
    if as_json:
        print_json({"out": str(out), **counts, "load_kw": case.load_kw, "notes": result.notes})
        return
    for note in result.notes:
        say(f"note: {note}")
    listed = ", ".join(f"{table}: {count:,}" for table, count in counts.items() if count)
    say(f"Wrote {out} ({listed}, load: {case.load_kw:,.1f} kW)")
