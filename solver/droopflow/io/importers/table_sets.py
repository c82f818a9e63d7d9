"""A network from the sheets of a workbook, or from table files that belong together."""

import re
from pathlib import Path

from droopflow.errors import InputError
from droopflow.io.grids import read_grids
from droopflow.io.importers.draft import Draft
from droopflow.io.network_tables import TABLE_READERS

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls")

_TABLE_NAME = re.compile(f"(.*)({'|'.join(TABLE_READERS)})(.*)")


def read_table_set(path: Path) -> Draft:
    """The tables of a workbook or a folder, or those named like one file: a_buses.csv, a_lines.csv."""
    draft = Draft()
    if path.is_dir():
        kind, found = "file", [(file.stem, file) for file in _table_files(path)]
    elif len(sheets := _sheet_names(path)) > 1 or (sheets and not _TABLE_NAME.match(path.stem.casefold())):
        kind, found = "sheet", [(sheet, path) for sheet in sheets]
    else:
        kind, found = "file", _siblings(path)
    files: dict[str, Path] = {}
    for label, file in found:
        table = label.strip().casefold()
        if table in files:
            raise InputError(f"{path}: two {kind}s give the {table}; keep one")
        if table in TABLE_READERS:
            files[table] = file
        else:
            draft.note(f"Not read, as only {', '.join(TABLE_READERS)} are", f"{kind} {label!r}")
    if "buses" not in files or not files.keys() & {"lines", "transformers"}:
        raise InputError(
            f"{path}: no {kind} is named {'lines' if 'buses' in files else 'buses'}; give a workbook with "
            "the sheets buses and lines, or the files buses.csv and lines.csv in one folder"
        )
    for table, file in files.items():
        draft.lists[table] += TABLE_READERS[table](file)
    return draft


def _sheet_names(path: Path) -> list[str]:
    return [grid.sheet for grid in read_grids(path) if grid.sheet]


def _table_files(folder: Path) -> list[Path]:
    try:
        files = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}); check the path") from None
    # Office and macOS leave lock and attribute files beside the real ones.
    return [file for file in files if file.suffix.lower() in TABLE_SUFFIXES and file.name[0] not in "~."]


def _siblings(path: Path) -> list[tuple[str, Path]]:
    own = _TABLE_NAME.match(path.stem.casefold())
    matches = ((_TABLE_NAME.match(file.stem.casefold()), file) for file in _table_files(path.parent))
    return [(name[2], file) for name, file in matches if own and name and name.group(1, 3) == own.group(1, 3)]
