"""`mgcc flow --forecast`: a load flow for each row of a table."""

import math
import os
import sys
from collections import Counter
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import typer

from droopflow.errors import InputError
from droopflow.io.csv_output import Column, csv_blocks, write_csv
from droopflow.io.forecast_file import read_forecast_series
from droopflow.io.series.options import SeriesOptions
from droopflow.io.series.timeline import Timeline
from droopflow.model.case import Case
from droopflow.physics.series import SeriesResult, solve_series
from mgcc.cli.output import EXIT_INFEASIBLE, print_json, say


def run_series(
    case: Case,
    forecast_path: str | os.PathLike[str],
    *,
    out: Path | None,
    enforce_limits: bool,
    as_json: bool,
    **reading: Unpack[SeriesOptions],
) -> None:
    """Solve every row and give every result; then exit as infeasible if a row had no equilibrium."""
    source = Path(os.path.expanduser(forecast_path))
    timeline, arrays = read_forecast_series(source, case, **reading)
    if out is not None:
        out = Path(os.path.expanduser(out))
        if os.path.exists(out) and out.samefile(source):
            raise InputError(f"--out {out} is the forecast itself; choose another name")
        if out.suffix.lower() in (".xlsx", ".xls", ".json", ".yaml", ".yml"):
            raise InputError(f"--out {out}: the results are CSV; end the name in .csv")
    result = solve_series(case, **arrays, enforce_limits=enforce_limits)
    columns = _columns(case, timeline, result)
    causes = Counter(result.cause[~result.converged].tolist())
    violating = int((result.converged & ~result.within_limits).sum())
    if out is not None:
        write_csv(out, columns)
    if as_json:
        summary = {"rows": len(result.converged), "causes": dict(causes), "rows_with_violations": violating}
        print_json(summary if out else summary | {"columns": _as_lists(columns, result)})
    else:
        if out is None:
            sys.stdout.writelines(csv_blocks(columns))
        why = ", ".join(f"{cause} {count:,}" for cause, count in causes.items())
        say(
            f"{case.name}: rows: {len(result.converged):,}, with violations: {violating:,}, "
            f"without equilibrium: {causes.total():,}{f' ({why})' if why else ''}",
            stderr=out is None,
        )
    if causes:
        raise typer.Exit(EXIT_INFEASIBLE)


def _columns(case: Case, timeline: Timeline | None, result: SeriesResult) -> list[Column]:
    columns: list[Column] = [("row", np.arange(1.0, len(result.converged) + 1))]
    if timeline is not None:
        columns.append(("time", timeline.texts()))
    # Each row's violations as the bits of a number, so that each set of them is worded once.
    broken = sum(rows.astype(np.intp) << bit for bit, rows in enumerate(result.violations.values()))
    worded = [
        " ".join(kind for bit, kind in enumerate(result.violations) if bits >> bit & 1)
        for bits in range(2 ** len(result.violations))
    ]
    kinds = [worded[bits] for bits in np.asarray(broken).tolist()]
    columns += [
        ("converged", ["true" if flag else "false" for flag in result.converged.tolist()]),
        ("cause", result.cause.tolist()),
        ("violations", kinds),
        ("frequency_hz", result.frequency_hz),
        *((f"island_{k}_frequency_hz", hz) for k, hz in enumerate(result.island_frequency_hz.T[1:], start=2)),
        ("v_min_pu", result.v_min_pu),
        ("v_max_pu", result.v_max_pu),
        *result.metrics.items(),
    ]
    for unit, p_kw, q_kvar in zip(case.generators, result.p_kw.T, result.q_kvar.T, strict=True):
        columns += [(f"{unit.id}_p_kw", p_kw), (f"{unit.id}_q_kvar", q_kvar)]
    if result.v_pu is not None:
        columns += [(f"bus_{bus.id}_v_pu", v_pu) for bus, v_pu in zip(case.buses, result.v_pu.T, strict=True)]
    return columns


def _as_lists(columns: list[Column], result: SeriesResult) -> dict[str, list[Any]]:
    lists: dict[str, list[Any]] = {
        heading: [value if math.isfinite(value) else None for value in values.tolist()]
        if isinstance(values, np.ndarray)
        else [text or None for text in values]
        for heading, values in columns
    }
    return lists | {"row": list(range(1, len(result.converged) + 1)), "converged": result.converged.tolist()}
