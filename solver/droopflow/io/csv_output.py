"""The one CSV writer. Text stays text in a spreadsheet, and a missing number is an empty cell."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from droopflow.io.text import write_text
from droopflow.model.grid import Floats

# A heading, and under it an array of numbers or a list of texts.
Column = tuple[str, Floats | Sequence[str]]

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")
_NEEDS_QUOTES = frozenset(',;"\t\r\n')
_NUMBER = "%.10g"
_ROWS_PER_BLOCK = 2048


def csv_blocks(columns: Sequence[Column]) -> Iterator[str]:
    """The header line, then the rows in blocks of whole lines."""
    yield ",".join(_text_cell(heading) for heading, _ in columns) + "\n"
    formats = [_NUMBER if isinstance(values, np.ndarray) else "%s" for _, values in columns]
    line = ",".join(formats) + "\n"
    for first in range(0, len(columns[0][1]), _ROWS_PER_BLOCK):
        pieces = [values[first : first + _ROWS_PER_BLOCK] for _, values in columns]
        whole = np.ones(len(pieces[0]), dtype=np.bool_)
        cells = []
        for piece in pieces:
            if isinstance(piece, np.ndarray):
                whole &= np.isfinite(piece)
                cells.append((piece + 0.0).tolist())  # the sum turns −0 into 0
            else:
                cells.append([_text_cell(text) for text in piece])
        yield "".join(
            line % row if is_whole else _line_with_gaps(row)
            for row, is_whole in zip(zip(*cells, strict=True), whole.tolist(), strict=True)
        )


def write_csv(path: Path, columns: Sequence[Column]) -> None:
    """Write the whole table, or leave the file as it was."""
    text = "".join(csv_blocks(columns))
    # Excel reads UTF-8 without a byte-order mark as a legacy code page.
    write_text(path, text if text.isascii() else "\ufeff" + text)


def _line_with_gaps(row: tuple[str | float, ...]) -> str:
    cells = (cell if isinstance(cell, str) else _NUMBER % cell if math.isfinite(cell) else "" for cell in row)
    return ",".join(cells) + "\n"


def _text_cell(text: str) -> str:
    if text.lstrip().startswith(_FORMULA_STARTS):
        text = "'" + text
    return text if _NEEDS_QUOTES.isdisjoint(text) else '"' + text.replace('"', '""') + '"'
