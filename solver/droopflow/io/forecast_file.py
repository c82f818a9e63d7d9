"""Reads forecasts from a table, one interval a row."""

import os
import re
from collections.abc import Collection
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from droopflow.errors import InputError
from droopflow.io.tables import Row, Table, read_table
from droopflow.io.timestamps import TimeReader, join_date_and_time
from droopflow.io.validation import shown, validate
from droopflow.model.base import LARGEST
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast, check_forecast

_TIME_COLUMNS = ("time", "time_utc", "timestamp", "datetime", "datetime_utc", "timestamp_utc")
_DATE_COLUMN = "date"
_TOTAL_COLUMNS = ("load_kw", "load_scale")
_BAND_COLUMNS = {"load_error_pct": "load_pct", "renewable_error_pct": "renewable_pct"}


class TimedForecast(NamedTuple):
    """A forecast and the start of its interval, with a UTC offset; None if the table has no times."""

    start: datetime | None
    forecast: Forecast


def read_forecasts(
    path: str | os.PathLike[str], case: Case, *, timezone: tzinfo | None = None
) -> list[TimedForecast]:
    """The forecasts in a CSV or xlsx table, each checked against the case.

    Times without an offset are in `timezone`, or else in that of this computer.
    """
    table, targets = _read(path, case)
    return [
        TimedForecast(start, _forecast(row, table.columns, targets, case))
        for start, row in zip(_starts(table, timezone), table.rows, strict=True)
    ]


def read_forecast_series(
    path: str | os.PathLike[str], case: Case, *, timezone: tzinfo | None = None
) -> tuple[list[datetime | None], dict[str, Any]]:
    """The same table by columns: each row's start, and the arrays that `solve_series` takes."""
    table, targets = _read(path, case)
    starts = _starts(table, timezone)
    arrays: dict[str, Any] = {}
    # Only rows in doubt are built one by one, which gives each error the words of `read_forecasts`.
    doubtful = np.zeros(len(starts), dtype=np.bool_)
    doubtful[0] = True
    known = set(case.unit_ids)
    listed = [row.texts.get("unavailable", "") for row in table.rows]
    ids_in = {text: _unit_ids(text, case) for text in set(listed)}
    doubtful |= [not known.issuperset(ids_in[text]) for text in listed]
    out = known & {unit_id for ids in ids_in.values() for unit_id in ids}
    available = {unit_id: np.array([unit_id not in ids_in[text] for text in listed]) for unit_id in out}
    rated_kw = {source.id: source.rated_kw for source in case.renewables}
    for name in table.columns:
        field, element = targets.get(name, (name, ""))
        if not element and name not in (*_TOTAL_COLUMNS, *_BAND_COLUMNS):
            continue
        gap = 0.0 if name in _BAND_COLUMNS else np.nan
        values = np.array([row.numbers.get(name, gap) for row in table.rows])
        low, high = -LARGEST if field.startswith("bus_") else 0.0, 100 if name in _BAND_COLUMNS else LARGEST
        if field == "renewable_kw":
            high = rated_kw[element]
            if element in available:
                values[np.isnan(values) & ~available[element]] = 0.0
        doubtful |= ~((values >= low) & (values <= high))
        if element:
            arrays.setdefault(field, {})[element] = values
        elif name in _TOTAL_COLUMNS:
            arrays[name] = values
    for index in np.flatnonzero(doubtful):
        _forecast(table.rows[index], table.columns, targets, case)
    if "load_kw" not in arrays:
        arrays.setdefault("load_scale", np.full(len(starts), case.load_scale))
    return starts, arrays | {"available": available}


def _read(path: str | os.PathLike[str], case: Case) -> tuple[Table, dict[str, tuple[str, str]]]:
    """The table, and the field and the id that each column of an element gives."""
    by_element = _element_columns(case)
    table = read_table(
        Path(os.path.expanduser(path)),
        name="forecast",
        texts=[*_TIME_COLUMNS, _DATE_COLUMN, "unavailable"],
        numbers=[*_TOTAL_COLUMNS, *_BAND_COLUMNS, *by_element],
    )
    if set(table.columns) <= {*_TIME_COLUMNS, _DATE_COLUMN}:
        raise InputError(f"{table.where}: the table has times only; add a column such as load_kw")
    present = {name: by_element[name] for name in table.columns if name in by_element}
    for name, meanings in present.items():
        if len(meanings) > 1 or name in _TOTAL_COLUMNS:
            raise InputError(
                f"{table.where}: the column {name} also fits the renewable {meanings[-1][1]!r}; "
                "give that renewable another id"
            )
    return table, {name: meanings[0] for name, meanings in present.items()}


def _element_columns(case: Case) -> dict[str, list[tuple[str, str]]]:
    """Column name -> each field of Forecast, with the id in it, that the name can mean."""
    columns: dict[str, list[tuple[str, str]]] = {}
    for bus in case.buses:
        columns[f"bus_{bus.id}_kw"] = [("bus_load_kw", bus.id)]
        columns[f"bus_{bus.id}_kvar"] = [("bus_load_kvar", bus.id)]
    renewables = {f"{source.id}_kw": [("renewable_kw", source.id)] for source in case.renewables}
    return {name: columns.get(name, []) + renewables.get(name, []) for name in renewables | columns}


def _starts(table: Table, zone: tzinfo | None) -> list[datetime | None]:
    columns = [name for name in table.columns if name in _TIME_COLUMNS]
    has_date = _DATE_COLUMN in table.columns
    if not columns and not has_date:
        return [None] * len(table.rows)
    if len(columns) > 1:
        raise InputError(f"{table.where}: {' and '.join(columns)} each give the time; keep one")
    name = columns[0] if columns else _DATE_COLUMN
    texts = [row.texts.get(name, "") for row in table.rows]
    zone = UTC if name.endswith("_utc") else zone
    if columns and has_date:
        for index, row in enumerate(table.rows):
            if not texts[index] or _DATE_COLUMN not in row.texts:
                empty = _DATE_COLUMN if texts[index] else name
                raise InputError(f"{row.where}: {empty} is empty; give it in every row")
            texts[index] = join_date_and_time(row.texts[_DATE_COLUMN], texts[index])
        name = f"{_DATE_COLUMN} with {name}"
    reader = TimeReader(texts, zone)
    starts: list[datetime | None] = []
    for row, text in zip(table.rows, texts, strict=True):
        try:
            starts.append(reader.read(text))
        except ValueError as error:
            raise InputError(f"{row.where}: {name} is {shown(text)}; {error}") from None
    return starts


def _forecast(
    row: Row, columns: Collection[str], targets: dict[str, tuple[str, str]], case: Case
) -> Forecast:
    unavailable = _unit_ids(row.texts.get("unavailable", ""), case)
    fields: dict[str, Any] = {"unavailable": unavailable}
    for name in columns:
        field, element = targets.get(name, (name, None))
        if name not in row.numbers:
            # A gap in a series must not turn into the case's own value unnoticed.
            is_out = field == "renewable_kw" and element in unavailable
            if (element is not None or name in _TOTAL_COLUMNS) and not is_out:
                raise InputError(
                    f"{row.where}: {name} is empty; give a value in every row, 0 if there is none"
                )
        elif element is not None:
            fields.setdefault(field, {})[element] = row.numbers[name]
        elif name in _BAND_COLUMNS:
            if not 0 <= row.numbers[name] <= 100:
                raise InputError(f"{row.where}: {name} is {row.numbers[name]:g}; give a value from 0 to 100")
            fields.setdefault("error_band", case.error_band.model_dump())[_BAND_COLUMNS[name]] = row.numbers[
                name
            ]
        else:
            fields[name] = row.numbers[name]
    forecast = validate(Forecast, fields, row.where)
    try:
        check_forecast(case, forecast)
    except InputError as error:
        raise InputError(f"{row.where}: {error}") from None
    return forecast


def _unit_ids(text: str, case: Case) -> list[str]:
    """The ids in a cell. An id of the case may itself hold a space or a comma."""
    known = set(case.unit_ids)
    parts = [text] if text in known else [part.strip() for part in re.split(r"[,;|]", text)]
    ids = [unit_id for part in parts for unit_id in ([part] if part in known else part.split())]
    return list(dict.fromkeys(ids))
