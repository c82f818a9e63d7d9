"""The constants and functions that a MATPOWER case may use, as MATLAB and MATPOWER define them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from droopflow.io.importers.matpower_columns import OPTIONAL, REQUIRED, RESULTS

# Each is a number by itself, and with a size, as in `ones(2, 3)`, a matrix full of that number.
FILLS = {
    **{"zeros": 0.0, "false": 0.0, "ones": 1.0, "true": 1.0},
    **{"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan},
}
CONSTANTS = {"pi": math.pi, **FILLS}
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
    **{"numel": np.size, "length": lambda matrix: max(matrix.shape) if matrix.size else 0},
}


def _numbered(names: str) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.upper().split(), start=1)}


def _columns(matrix: str, results_before: str = "") -> dict[str, int]:
    """The columns' numbers. The functions return the results of version 1 ahead of what version 2 added."""
    numbers = _numbered(f"{REQUIRED[matrix]} {OPTIONAL[matrix]} {RESULTS[matrix]}")
    return {name: numbers[name] for name in _numbered(f"{REQUIRED[matrix]} {results_before}")} | numbers


# What each of MATPOWER's index functions returns, in order.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE") | _columns("bus"),
    "idx_brch": _columns("branch", "pf qf pt qt mu_sf mu_st"),
    "idx_gen": _columns("gen", RESULTS["gen"]),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
