"""The tables in a file from `pandapower.to_json`, read as plain data.

pandapower's own reader imports and builds the classes that a file names, so it is not used.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from droopflow.errors import InputError
from droopflow.io.validation import shown

_SAVE_AGAIN = "load the network in pandapower 2 or later and write it with pandapower.to_json"


@dataclass(frozen=True)
class Element:
    """A row of a table."""

    where: str
    table: str
    index: str
    cells: Mapping[str, Any]

    @property
    def id(self) -> str:
        """The table and the index, such as `trafo3`."""
        return f"{self.table}{self.index}"

    @property
    def in_service(self) -> bool:
        """The row's own flag."""
        return bool(self.cells.get("in_service", True))

    def has(self, column: str) -> bool:
        """Whether a cell is filled."""
        value = self.cells.get(column)
        return value is not None and not (isinstance(value, float) and math.isnan(value))

    def number(self, column: str, default: float | None = None) -> float:
        """A cell that must be a number, unless it is empty and has a default."""
        value = self.cells.get(column) if self.has(column) else default
        if not isinstance(value, int | float) or not abs(value) < 1e15:
            raise self.error(column, "give a finite number")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        """A cell that must be above 0."""
        if (value := self.number(column, default)) < 1e-15:
            raise self.error(column, "give a value above 0")
        return value

    def reference(self, column: str) -> str:
        """The index of the element that a cell names."""
        value = self.cells.get(column)
        return value if isinstance(value, str) else str(int(self.number(column)))

    def error(self, column: str, remedy: str) -> InputError:
        """A refusal of one cell."""
        value = shown(self.cells.get(column))
        return InputError(f"{self.where}: {self.table} {self.index}: {column} is {value}; {remedy}")


def is_pandapower(document: object) -> bool:
    """Whether a JSON document is a pandapower network."""
    return isinstance(document, Mapping) and document.get("_class") == "pandapowerNet"


def read_net(document: Any, where: str) -> tuple[dict[str, Any], dict[str, list[Element]]]:
    """The entries of the network, and those of them that are tables with rows. Results are skipped."""
    if not is_pandapower(document):
        raise InputError(f"{where}: not a pandapower network; {_SAVE_AGAIN}. A case file needs no import")
    name = "the network"
    try:
        entries = dict(_unwrapped(document))
        tables = {}
        for name, entry in entries.items():
            is_table = isinstance(entry, Mapping) and str(entry.get("_class")).endswith("DataFrame")
            if is_table and not name.lstrip("_").startswith(("res_", "empty_res_")):
                tables[name] = _elements(_unwrapped(entry), name, where)
    except (KeyError, TypeError, ValueError, RecursionError):
        raise InputError(f"{where}: {name[:60]} is damaged; {_SAVE_AGAIN}") from None
    if not tables.get("bus"):
        raise InputError(f"{where}: the network has no buses; {_SAVE_AGAIN}")
    return entries, {name: rows for name, rows in tables.items() if rows}


def _unwrapped(entry: Mapping[str, Any]) -> Any:
    content = entry["_object"]
    return json.loads(content) if isinstance(content, str) else content


def _elements(frame: Any, name: str, where: str) -> list[Element]:
    if "columns" not in frame:  # a table with a compound index holds nothing that we convert
        return [Element(where, name, "", {})] if frame else []
    columns = [str(column) for column in frame["columns"]]
    return [
        Element(where, name, str(index), dict(zip(columns, row, strict=True)))
        for index, row in zip(frame["index"], frame["data"], strict=True)
    ]
