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
_FLAGS = {"true": True, "1": True, "false": False, "0": False}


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
        return self.flag("in_service", default=True)

    def flag(self, column: str, *, default: bool = False) -> bool:
        """A cell that must be true or false. An empty one is false; `default` is for a missing column."""
        if column in self.cells and not self.has(column):
            return False
        value = self.cells.get(column, default)
        if (meaning := _FLAGS.get(str(value).strip().casefold().removesuffix(".0"))) is None:
            raise self.error(column, "give true or false")
        return meaning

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
    """Whether a JSON document is a pandapower network, of any version."""
    if not isinstance(document, Mapping):
        return False
    # Up to version 1.5 the tables stood at the top, with no class around them.
    buses = document.get("bus")
    return document.get("_class") == "pandapowerNet" or (isinstance(buses, Mapping) and "vn_kv" in buses)


def read_net(document: Any, where: str) -> tuple[dict[str, Any], dict[str, list[Element]]]:
    """The entries of the network, and those of them that are tables with rows. Results are skipped."""
    if not is_pandapower(document):
        raise InputError(f"{where}: not a pandapower network; {_SAVE_AGAIN}. A case file needs no import")
    name = "the network"
    try:
        entries = dict(_unwrapped(document) if "_class" in document else document)
        tables = {}
        for name, entry in entries.items():
            is_table = isinstance(entry, Mapping) and str(entry.get("_class")).endswith("DataFrame")
            if is_table and not name.lstrip("_").startswith(("res_", "empty_res_")):
                tables[name] = _elements(_unwrapped(entry), name, where)
    except (KeyError, TypeError, ValueError, RecursionError):
        raise InputError(f"{where}: {name[:60]} is damaged; {_SAVE_AGAIN}") from None
    if "_class" not in document or _is_version_1(entries, tables):
        raise InputError(
            f"{where}: written by pandapower 1.x, which has other units and signs; "
            f"save it again: {_SAVE_AGAIN}"
        )
    if not tables.get("bus"):
        raise InputError(f"{where}: the network has no buses; {_SAVE_AGAIN}")
    return entries, {name: rows for name, rows in tables.items() if rows}


def _is_version_1(entries: Mapping[str, Any], tables: Mapping[str, list[Element]]) -> bool:
    columns = (rows[0].cells for name in ("load", "sgen", "gen") if (rows := tables.get(name)))
    in_kw = any("p_kw" in names and "p_mw" not in names for names in columns)
    return in_kw or str(entries.get("version")).partition(".")[0] == "1"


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
