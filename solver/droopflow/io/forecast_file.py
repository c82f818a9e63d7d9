"""Reads forecasts from a table, one interval a row."""

import os
import re
from collections.abc import Collection
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, NamedTuple

from droopflow.errors import InputError
from droopflow.io.tables import Row, Table, read_table
from droopflow.io.timestamps import TimeReader
from droopflow.io.validation import shown, validate
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast, check_forecast

_TIME_COLUMNS = ("time", "time_utc", "timestamp", "datetime")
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
    by_element = _element_columns(case)
    table = read_table(
        Path(os.path.expanduser(path)),
        name="forecast",
        texts=[*_TIME_COLUMNS, "unavailable"],
        numbers=[*_TOTAL_COLUMNS, *_BAND_COLUMNS, *by_element],
    )
    if set(table.columns) <= set(_TIME_COLUMNS):
        raise InputError(f"{table.where}: the table has times only; add a column such as load_kw")
    present = {name: by_element[name] for name in table.columns if name in by_element}
    for name, meanings in present.items():
        if len(meanings) > 1 or name in _TOTAL_COLUMNS:
            raise InputError(
                f"{table.where}: the column {name} also fits the renewable {meanings[-1][1]!r}; "
                "give that renewable another id"
            )
    targets = {name: meanings[0] for name, meanings in present.items()}
    return [
        TimedForecast(start, _forecast(row, table.columns, targets, case))
        for start, row in zip(_starts(table, timezone), table.rows, strict=True)
    ]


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
    if not columns:
        return [None] * len(table.rows)
    if len(columns) > 1:
        raise InputError(f"{table.where}: {' and '.join(columns)} each give the time; keep one")
    texts = [row.texts.get(columns[0], "") for row in table.rows]
    reader = TimeReader(texts, UTC if columns == ["time_utc"] else zone)
    starts: list[datetime | None] = []
    for row, text in zip(table.rows, texts, strict=True):
        try:
            starts.append(reader.read(text))
        except ValueError as error:
            raise InputError(f"{row.where}: {columns[0]} is {shown(text)}; {error}") from None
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
