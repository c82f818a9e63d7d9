"""The one table reader: a CSV file or an xlsx sheet as rows of values under known column names."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import chain, islice, pairwise, zip_longest
from pathlib import Path

from droopflow.errors import InputError
from droopflow.io.grids import Cell, Grid, NumberedCells, read_grids
from droopflow.io.numerals import NumberReader
from droopflow.io.validation import shown, suggest

# The header may stand under a title of up to this many rows.
MAX_TITLE_ROWS = 20

_NOTE_COLUMNS = frozenset({"note", "notes", "comment", "comments", "remark", "remarks"})
# A column's unit -> the units that a header may have instead, with their powers of ten.
_OTHER_UNITS = {"kw": {"mw": 3}, "kvar": {"mvar": 3}, "ohm": {"ohms": 0, "ω": 0}, "pct": {"percent": 0}}
# What a row of units under the header may hold, folded: units, and what stands under a time or a name.
_UNIT = re.compile(r"[km]?(?:w|wh|var|va|v|a|ohms?|ω)|pct|percent|pu|hz|[uμ]s|deg|utc")
_NO_UNIT = re.compile(r"|units?|text|local|(?:yy|mm|dd|hh|ss|t){2,}")


@dataclass(frozen=True)
class Row:
    """The cells of a row that are not empty. `where` names the file and the row, for messages."""

    where: str
    texts: dict[str, str]
    numbers: dict[str, float]


@dataclass(frozen=True)
class Table:
    """The known columns that a file has, and at least one row."""

    where: str
    columns: tuple[str, ...]
    rows: list[Row]


@dataclass(frozen=True)
class _Column:
    name: str
    power_of_ten: int = 0


class _Names:
    """Finds the column that a heading means, whatever its case, spacing, brackets and unit."""

    def __init__(self, names: Iterable[str]) -> None:
        self.exact = dict.fromkeys(names)
        self._loose: dict[str, list[_Column]] = {}
        for name in self.exact:
            self._loose.setdefault(_fold(name), []).append(_Column(name))
            stem, _, unit = name.rpartition("_")
            for other, power_of_ten in _OTHER_UNITS.get(unit, {}).items():
                self._loose.setdefault(_fold(f"{stem}_{other}"), []).append(_Column(name, power_of_ten))

    def matches(self, heading: Cell) -> list[_Column]:
        if isinstance(heading, str) and heading in self.exact:
            return [_Column(heading)]
        return self._loose.get(_fold(str(heading)), [])


def read_table(path: Path, *, name: str, texts: Collection[str], numbers: Collection[str]) -> Table:
    """The table whose columns are among `texts` and `numbers`. In a workbook, a sheet called `name` wins."""
    names = _Names([*texts, *numbers])
    grid, header, body = _find_header(read_grids(path), names, name, str(path))
    rows = [(number, cells) for number, cells in body if cells != header[1]]
    if rows and _is_units(units := rows[0][1]):
        headings = _with_units(header[1], units, names)
        # Under texts alone, such a row is data: a unit may well be called A.
        filled = [heading for heading, unit in zip(headings, units, strict=False) if unit != ""]
        is_numeric = any(column.name not in texts for heading in filled for column in names.matches(heading))
        # A lone dash is a missing value.
        if is_numeric and (len(filled) > 1 or any(_fold(str(unit)) for unit in units)):
            _require_same_units(headings, units, names, f"{grid.where}, row {rows[0][0]}")
            header, rows = (header[0], headings), [row for row in rows if row[1] != units]
    columns = _read_header(header, names, grid.where)
    if not rows:
        raise InputError(f"{grid.where}: no rows under the header; add at least one")
    numeric = {index for index, column in columns.items() if column and column.name not in texts}
    reader = NumberReader(
        (
            cell
            for _, cells in rows
            for at, cell in enumerate(cells)
            if at in numeric and isinstance(cell, str)
        ),
        grid.delimiter,
    )
    read = [
        _read_row(f"{grid.where}, row {number}", cells, columns, numeric, reader) for number, cells in rows
    ]
    return Table(grid.where, tuple(column.name for column in columns.values() if column), read)


def _fold(heading: str) -> str:
    # Marks between digits stay, so that bus 1.1 is not bus 11.
    spaced = re.sub(r"[\W_]+", " ", heading.casefold().replace("%", "pct"))
    return re.sub(r"(?<!\d) | (?!\d)", "", spaced)


def _is_units(cells: list[Cell]) -> bool:
    folded = [_fold(str(cell)) for cell in cells]
    return all(_UNIT.fullmatch(text) or _NO_UNIT.fullmatch(text) for text in folded)


def _with_units(headings: list[Cell], units: list[Cell], names: _Names) -> list[Cell]:
    """Each heading, joined to the unit below it where the two together name a column."""
    return [
        f"{heading} {unit}" if heading and unit and names.matches(f"{heading} {unit}") else heading
        for heading, unit in zip_longest(headings, units, fillvalue="")
    ]


def _require_same_units(headings: list[Cell], units: list[Cell], names: _Names, where: str) -> None:
    for heading, unit in zip(headings, units, strict=False):
        folded = _fold(str(unit))
        for column in names.matches(heading) if _UNIT.fullmatch(folded) else ():
            own = column.name.rpartition("_")[2]
            powers = {own: 0, **_OTHER_UNITS.get(own, {})}
            if own == "scale":
                powers = {"pu": 0}
            if powers.get(folded) != column.power_of_ten:
                raise InputError(
                    f"{where}: the unit {shown(unit)} does not fit the heading {shown(heading)}; "
                    "give the unit once, in the heading or under it"
                )


def _find_header(
    grids: list[Grid], names: _Names, name: str, where: str
) -> tuple[Grid, NumberedCells, Iterable[NumberedCells]]:
    """The grid and the row that hold the most known column names, and the rows below."""
    grids = [grid for grid in grids if grid.sheet and _fold(grid.sheet) == name] or grids
    found = []
    for grid in grids:
        top = list(islice(grid.rows, MAX_TITLE_ROWS + 1))
        known = [sum(bool(names.matches(cell)) for cell in cells) for _, cells in top]
        if top:
            for at, ((_, cells), (_, below)) in enumerate(pairwise(top)):
                if _is_units(below):
                    known[at] = sum(bool(names.matches(cell)) for cell in _with_units(cells, below, names))
            at = known.index(max(known))
            found.append(((known[at], len(top[at][1])), grid, top[at], chain(top[at + 1 :], grid.rows)))
    if not found:
        raise InputError(f"{where}: the table is empty; give a header and at least one row")
    (best, _), grid, header, body = max(found, key=lambda candidate: candidate[0])
    rivals = [repr(other.sheet) for (known_count, _), other, *_ in found if known_count == best]
    if grid.sheet and best and len(rivals) > 1:
        raise InputError(f"{where}: the sheets {', '.join(rivals)} all fit; name the right one {name!r}")
    return grid, header, body


def _read_header(header: NumberedCells, names: _Names, where: str) -> dict[int, _Column | None]:
    """The column at each position that has a heading; None for a column of notes."""
    number, headings = header
    where = f"{where}, row {number}"
    columns: dict[int, _Column | None] = {}
    seen: set[str] = set()
    for index, heading in enumerate(headings):
        matches = names.matches(heading)
        if len(matches) > 1:
            options = " or ".join(repr(column.name) for column in matches)
            raise InputError(f"{where}: the column {shown(heading)} is ambiguous; write exactly {options}")
        if matches:
            if matches[0].name in seen:
                raise InputError(f"{where}: two columns give {matches[0].name}; keep one")
            seen.add(matches[0].name)
            columns[index] = matches[0]
        elif _fold(str(heading)) in _NOTE_COLUMNS:
            columns[index] = None
        elif heading != "":
            raise InputError(
                f"{where}: unknown column {shown(heading)}; {suggest(str(heading), names.exact)}"
            )
    if not seen:
        raise InputError(f"{where}: the header names no column to read; {suggest('', names.exact)}")
    return columns


def _read_row(
    where: str, cells: list[Cell], columns: dict[int, _Column | None], numeric: set[int], reader: NumberReader
) -> Row:
    row = Row(where, {}, {})
    for index, cell in enumerate(cells):
        if cell == "":
            continue
        if index not in columns:
            raise InputError(
                f"{where}: {shown(cell)} stands in column {index + 1}, which has no heading; name or remove "
                "the column, and put quotes round a value that holds the delimiter"
            )
        column = columns[index]
        if column is None:
            continue
        if index not in numeric:
            # Spreadsheets store the id 7 as 7.0.
            row.texts[column.name] = cell if isinstance(cell, str) else repr(cell).removesuffix(".0")
            continue
        try:
            row.numbers[column.name] = _read_number(cell, column, reader)
        except ValueError as error:
            raise InputError(f"{where}: {column.name} is {shown(cell)}; {error}") from None
    return row


def _read_number(cell: Cell, column: _Column, reader: NumberReader) -> float:
    power_of_ten = column.power_of_ten
    if not isinstance(cell, str):
        # The exponent keeps 1.234 from looking like a number with a thousands mark.
        cell = repr(cell) if "e" in repr(cell) else f"{cell!r}e0"
    elif cell.endswith("%") and not column.name.endswith("_pct"):
        if not column.name.endswith("_scale"):
            raise ValueError("give it in the column's unit, not in percent")
        power_of_ten -= 2
    return reader.read(cell, power_of_ten=power_of_ten)
