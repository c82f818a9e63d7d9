"""The report of the demo's day: one HTML file that needs no network and no script."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import cycle
from pathlib import Path
from typing import Any

from markupsafe import Markup

from droopflow.io.text import write_text
from droopflow.model.case import Case
from mgcc.report.chart import Sample, Series, chart, clock_seconds
from mgcc.report.page import render
from mgcc.report.svg import BLUE, GREEN, GREY, HUES, INK, ORANGE, SKY
from mgcc.report.tables import Table

_LISTED = ("version", "state", "load_kw", "wind_kw", "dumped_kwh", "frequency_hz", "v_min_pu", "v_max_pu")


def write_day_report(case: Case, day: Mapping[str, Any], path: Path, *, interval_hours: float) -> None:
    """Write the report of `day`, which is what `mgcc demo --json` prints."""
    rows = [
        {"time": each["time"][:16].replace("T", " ")}
        | {key: each[key] for key in (*_LISTED, "fuel")}
        | {"fixed_droop_fuel": each["fixed_droop"]["fuel"]}
        | {"loss_not_survived": _fatal(each), "fixed_droop_loss_not_survived": _fatal(each["fixed_droop"])}
        | {
            key: each[key]
            for key in (*("running", "events") * case.needs_schedule, "inside_band", "violations")
        }
        for each in day["intervals"]
    ]
    table = Table("Intervals", rows, [k for k, row in enumerate(rows) if row["violations"]])
    charts = _charts(case, day["intervals"], interval_hours)
    losses = _losses_table(day["intervals"])
    write_text(path, render("day.html", case=case, day=day, charts=charts, intervals=table, losses=losses))


def _fatal(outcome: Mapping[str, Any]) -> list[str] | None:
    """The units whose loss would not be survived; None where none was checked."""
    losses = outcome["losses"]
    return [loss["unit"] for loss in losses if not loss["survives"]] if losses else None


def _losses_table(intervals: Sequence[Mapping[str, Any]]) -> Table:
    """For each unit, the intervals in which its loss would not be survived, of those that both sides hold."""
    compared = [each for each in intervals if each["converged"] and each["fixed_droop"]["converged"]]
    rows = [
        {
            "loss_of": unit,
            "controller": sum(unit in (_fatal(each) or ()) for each in compared),
            "fixed_droop": sum(unit in (_fatal(each["fixed_droop"]) or ()) for each in compared),
        }
        for unit in dict.fromkeys(loss["unit"] for each in compared for loss in each["losses"])
    ]
    return Table("Intervals in which it would not be survived", rows)


def _charts(case: Case, intervals: Sequence[Mapping[str, Any]], hours: float) -> dict[str, Markup]:
    times = [clock_seconds(datetime.fromisoformat(each["time"])) for each in intervals]
    fixed = [each["fixed_droop"] for each in intervals]

    def line(
        name: str, colour: str, key: str, rows: Sequence[Mapping[str, Any]] = intervals, scale: float = 1
    ) -> Series:
        values = [math.nan if row[key] is None else scale * row[key] for row in rows]
        samples = [Sample(x, y, f"{name}: {y:,.6g}") for x, y in zip(times, values, strict=True)]
        return Series(name, samples, colour, "dashed" if rows is fixed else "line")

    def draw(label: str, *series: Series, limits: Sequence[float] = ()) -> Markup:
        return chart(series, x_label="time", y_label=label, y_limits=limits, x_clock=True, size=(1080, 260))

    def compared(key: str, scale: float = 1) -> tuple[Series, Series]:
        return line("fixed droop", GREY, key, fixed, scale), line("controller", BLUE, key, scale=scale)

    stores = {unit.id: unit.storage for unit in case.generators if unit.storage}
    charges = [
        line(unit, hue, "soc_pct", [{"soc_pct": each["soc_pct"].get(unit)} for each in intervals])
        for unit, hue in zip(stores, cycle(HUES))
    ]
    return {
        "Load, renewables and dump load": draw(
            "P (kW)",
            line("load", INK, "load_kw"),
            line("renewables", GREEN, "wind_kw"),
            line("dump load", ORANGE, "dumped_kwh", scale=1 / hours),
        ),
        **({"Charge": draw("charge (%)", *charges)} if charges else {}),
        "Fuel": draw("fuel (per hour)", *compared("fuel", 1 / hours)),
        "Frequency": draw("frequency (Hz)", *compared("frequency_hz"), limits=case.frequency_range_hz),
        "Voltage under the controller": draw(
            "voltage (pu)",
            line("highest bus", BLUE, "v_max_pu"),
            line("lowest bus", SKY, "v_min_pu"),
            limits=(case.limits.v_min_pu, case.limits.v_max_pu),
        ),
    }
