"""Tables of plain values: how they read on a page, and the same values as a CSV download."""

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from droopflow.io.csv_output import Column, csv_blocks

_UNITS = {
    "kw": "kW",
    "kvar": "kvar",
    "kva": "kVA",
    "kwh": "kWh",
    "hz": "Hz",
    "pu": "pu",
    "pct": "%",
    "a": "A",
}
_DECIMALS = {"hz": 4, "pu": 4, "kw": 2, "kvar": 2, "kva": 1, "pct": 3}
_NAMES = {
    "fuel": "fuel (per hour)",
    "loss_kw": "active loss (kW)",
    "loss_kvar": "reactive loss (kvar)",
    "inverse_vsi": "1 / voltage stability index",
    "voltage_variation": "mean voltage error (pu)",
    "max_voltage_error": "largest voltage error (pu)",
    "voltage_deviation": "first bus's voltage error (pu)",
    "frequency_deviation": "frequency deviation (pu)",
    "decay_per_s": "decay of the slowest mode (1/s)",
    "doubled_decay_per_s": "decay with gains doubled (1/s)",
    "s_max_kva": "rating (kVA)",
    "deadband_hz": "dead band (Hz)",
}


def label_of(key: str) -> str:
    """A JSON key in words, with its unit."""
    overall, _, metric = key.partition("_")
    if overall in ("mean", "worst") and metric in _NAMES:
        return f"{_NAMES[metric]}, {overall} of the scenarios"
    *words, last = key.split("_")
    words = [word.upper() if word in ("p", "q", "v", "p0", "q0", "v0") else word for word in words]
    plain = f"{' '.join(words)} ({_UNITS[last]})" if words and last in _UNITS else " ".join([*words, last])
    return _NAMES.get(key, plain)


def is_number(value: Any) -> bool:
    """Whether a value is a quantity."""
    return isinstance(value, Real) and not isinstance(value, bool)


def shown(value: Any, key: str = "") -> str:
    """A value as a reader wants it. `key` may name its unit."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {shown(each)}" for name, each in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(shown, value)) or "none"
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "–"
    if not isinstance(value, float):
        return str(value)
    unit = key.rpartition("_")[2]
    if unit in _DECIMALS:
        decimals = _DECIMALS[unit]
    elif abs(value) < 5e-9:
        return "0"
    elif value.is_integer():
        decimals = 0
    elif abs(value) < 1e-4:
        return f"{value:.2e}".replace("-", "−")
    else:
        decimals = max(3 - math.floor(math.log10(abs(value))), 0)
    return f"{value:z,.{decimals}f}".replace("-", "−")


@dataclass(frozen=True)
class Table:
    """Rows keyed as in JSON. A row may lack keys. Those at the indices `marked` stand out."""

    title: str
    rows: Sequence[Mapping[str, Any]]
    marked: Sequence[int] = ()

    @property
    def columns(self) -> dict[str, bool]:
        """Each key, and whether it holds only numbers."""
        keys = dict.fromkeys(key for row in self.rows for key in row)
        return {key: all(row.get(key) is None or is_number(row[key]) for row in self.rows) for key in keys}

    def csv_link(self) -> str:
        """The table as a data: address."""
        columns: list[Column] = []
        for key, numeric in self.columns.items():
            values = [row.get(key) for row in self.rows]
            texts = ["" if value is None else shown(value) for value in values]
            columns.append((key, np.array(values, dtype=np.float64) if numeric else texts))
        text = "".join(csv_blocks(columns)) if columns else ""
        # Excel reads UTF-8 without a byte-order mark as a legacy code page.
        content = text.encode("ascii" if text.isascii() else "utf-8-sig")
        return f"data:text/csv;charset=utf-8;base64,{base64.b64encode(content).decode()}"
