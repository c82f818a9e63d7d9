"""Tells a network file's format, and turns what it holds into a case."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from droopflow.errors import InputError
from droopflow.io.documents import read_document
from droopflow.io.importers.draft import Draft
from droopflow.io.importers.matpower import read_matpower
from droopflow.io.importers.pandapower_net import read_pandapower
from droopflow.io.importers.table_sets import TABLE_SUFFIXES, read_table_set
from droopflow.io.validation import validate
from droopflow.model.case import Case

MATPOWER_SUFFIXES = (".m", ".mat")
ASSUMED_FREQUENCY_HZ = 50.0


class NetworkWarning(UserWarning):
    """Something in a network file was left out, assumed or approximated."""


@dataclass(frozen=True)
class ImportResult:
    """An imported network, and a line for each thing that was left out, assumed or approximated."""

    case: Case
    notes: tuple[str, ...]


def import_network(
    path: str | os.PathLike[str],
    *,
    frequency_hz: float | None = None,
    generators: bool = False,
    per_phase: bool | None = None,
) -> ImportResult:
    """The network in a MATPOWER file, a pandapower JSON file, or tables.

    `generators` makes droop units of the file's sources. `per_phase` says whether a MATPOWER file gives
    one phase's powers and line-to-neutral voltages; by default its voltages tell.
    """
    file = Path(os.path.expanduser(path))
    draft = read_network(file, per_phase=per_phase)
    if generators:
        draft.convert_sources()
    else:
        draft.leave_out_sources()
    if frequency_hz is None and draft.frequency_hz is None:
        draft.note(f"The file gives no frequency, so frequency_hz is {ASSUMED_FREQUENCY_HZ:g}")
    elif frequency_hz is not None:
        note_other_frequency(draft, frequency_hz)
    if frequency_hz is None:
        frequency_hz = ASSUMED_FREQUENCY_HZ if draft.frequency_hz is None else draft.frequency_hz
    name = " ".join(file.resolve().stem.split())[:200] or "case"
    fields = {"name": name, "description": draft.description, "frequency_hz": frequency_hz}
    return ImportResult(validate(Case, fields | draft.lists, str(file)), draft.notes)


def read_network(path: Path, *, per_phase: bool | None = None) -> Draft:
    """What a file holds, read by its suffix."""
    suffix = path.suffix.lower()
    if not os.path.exists(path):
        raise InputError(f"{path}: no such file; check the path")
    if os.path.isfile(path) and not os.path.getsize(path):
        raise InputError(f"{path}: the file is empty; save or copy it again")
    if suffix in MATPOWER_SUFFIXES:
        return read_matpower(path, per_phase=per_phase)
    if per_phase:
        raise InputError(f"{path}: only a MATPOWER file can be read per phase; leave the option out")
    if suffix in TABLE_SUFFIXES or path.is_dir():
        return read_table_set(path)
    if suffix == ".json":
        return read_pandapower(read_document(path), str(path))
    raise InputError(
        f"{path}: cannot tell the network's format from the name; give a MATPOWER .m or .mat file, "
        "a .json file from pandapower.to_json, an .xlsx workbook, or a folder with buses.csv and lines.csv"
    )


def note_other_frequency(draft: Draft, frequency_hz: float) -> None:
    """Tell the user if the case runs at another frequency than the file."""
    if draft.frequency_hz not in (None, frequency_hz):
        draft.note(
            f"The file is for {draft.frequency_hz:g} Hz; its reactances and susceptances "
            f"are used unchanged at {frequency_hz:g} Hz"
        )


def warn_of(notes: Iterable[str], path: Path) -> None:
    """Issue each note as a warning about the file, not about a line of Python."""
    for note in notes:
        warnings.warn_explicit(note, NetworkWarning, str(path), 0, module="droopflow")
