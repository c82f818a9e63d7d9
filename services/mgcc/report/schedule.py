"""The report of a schedule: one HTML file that needs no network and no script."""

from collections.abc import Iterable, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from markupsafe import Markup

from droopflow.io.text import write_text
from droopflow.model.devices import Generator
from droopflow.model.grid import Floats
from droopflow.studies.schedule.result import Schedule, ScheduleStep, Switching
from mgcc.report import svg
from mgcc.report.chart import Sample, Series, chart
from mgcc.report.page import render

_X_LABEL = "hours from the start"
_RENEWABLE_HUES = {"wind": svg.SKY, "solar": svg.ORANGE, "constant": svg.BLUE}


def write_schedule_report(result: Schedule, path: Path) -> None:
    """Write the report of a schedule."""
    charts = {"Dispatch": _dispatch(result)}
    if result.steps[0].soc_pct:
        charts["Charge"] = _charge(result)
    if sets := [unit for unit in result.case.generators if not unit.storage]:
        charts["Running sets"] = _running(result, sets)
    commands = [(_when(each), each.unit, "start" if each.starts else "stop") for each in result.switchings]
    tables = {"Commands": (("when", "unit", "command"), commands), "Steps": step_table(result)}
    write_text(path, render("schedule.html", result=result, charts=charts, tables=tables))


def step_table(result: Schedule) -> tuple[list[str], list[list[str]]]:
    """The headings, and a row for each step. Columns that would be all zero are left out."""
    case, steps = result.case, result.steps
    sets = [unit.id for unit in case.generators if not unit.storage]
    figures = {
        "load kW": np.array([step.load_kw for step in steps]),
        "sets kW": _total(steps, sets),
        "renewable kW": _total(steps, (source.id for source in case.renewables)),
        "battery kW": _total(steps, steps[0].soc_pct),
        **{f"{unit} %": np.array([step.soc_pct[unit] for step in steps]) for unit in steps[0].soc_pct},
        "spilt kW": _total(steps, (load.id for load in case.dump_loads))
        + [step.curtailed_kw for step in steps],
        "shed kW": np.array([step.shed_kw for step in steps]),
    }
    columns = {
        "step": [
            f"{number}" + (f", {_when(step)}" if step.time else "")
            for number, step in enumerate(steps, start=1)
        ],
        "running": [", ".join(unit for unit in step.running if unit in sets) or "none" for step in steps],
        **{
            name: [f"{kw:z,.1f}" for kw in values]
            for name, values in figures.items()
            if values.round(1).any()
        },
    }
    if result.safe is not None:
        columns["safe"] = ["yes" if step.safe else "no" for step in steps]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def _when(entry: ScheduleStep | Switching) -> str:
    if entry.time is None:
        return f"{entry.elapsed_h:.3f} h"
    return format(entry.time, "%d %b %H:%M:%S" if entry.time.second else "%d %b %H:%M")


def _total(steps: Sequence[ScheduleStep], unit_ids: Iterable[str]) -> Floats:
    ids = list(unit_ids)
    return np.array([sum(step.p_kw[unit] for unit in ids) for step in steps], dtype=np.float64)


def _stairs(steps: Sequence[ScheduleStep], values: Iterable[float]) -> list[Sample]:
    return [
        Sample(step.elapsed_h + lasted_h, float(value))
        for step, value in zip(steps, values, strict=True)
        for lasted_h in (0.0, step.hours)
    ]


def _dispatch(result: Schedule) -> Markup:
    case, steps = result.case, result.steps
    batteries = [unit.id for unit in case.generators if unit.p_min_kw < 0 or unit.storage]
    battery_kw = np.array([[step.p_kw[unit] for unit in batteries] for step in steps])
    above = [
        ("sets", svg.GREY, _total(steps, (unit.id for unit in case.generators if unit.id not in batteries))),
        *(
            (kind, hue, _total(steps, (source.id for source in case.renewables if source.kind == kind)))
            for kind, hue in _RENEWABLE_HUES.items()
        ),
        ("batteries", svg.GREEN, battery_kw.clip(min=0).sum(axis=1)),
        ("shed", svg.VERMILION, np.array([step.shed_kw for step in steps])),
    ]
    below = [
        ("charging", svg.GREEN, battery_kw.clip(max=0).sum(axis=1)),
        ("dump loads", svg.PURPLE, -_total(steps, (load.id for load in case.dump_loads))),
    ]
    series = []
    for layers in (above, below):
        tops = np.cumsum([kw for *_, kw in layers], axis=0)
        for (name, hue, kw), top in reversed(list(zip(layers, tops, strict=True))):
            if kw.round(1).any():
                series.append(Series(name, _stairs(steps, top), hue, "area"))
    series.append(Series("load", _stairs(steps, (step.load_kw for step in steps)), svg.INK, "plain"))
    return chart(series, x_label=_X_LABEL, y_label="P (kW)", y_span=(0.0,))


def _charge(result: Schedule) -> Markup:
    stores = {unit.id: unit.storage for unit in result.case.generators if unit.storage}
    series = [
        Series(
            svg.shortened(unit),
            [
                Sample(0.0, store.soc_pct),
                *(Sample(s.elapsed_h + s.hours, s.soc_pct[unit]) for s in result.steps),
            ],
            hue,
            "plain",
        )
        for (unit, store), hue in zip(stores.items(), cycle(svg.HUES))
    ]
    limits = {(store.soc_min_pct, store.soc_max_pct) for store in stores.values()}
    shared = limits.pop() if len(limits) == 1 else ()
    return chart(series, x_label=_X_LABEL, y_label="charge (%)", y_limits=shared, size=(1080, 240))


def _running(result: Schedule, sets: list[Generator]) -> Markup:
    """Each set is a band as high as its most power, so the stack is the running capacity."""
    steps, names = result.steps, [unit.id for unit in sets]
    tops = np.cumsum(
        [[unit.p_range_kw[1] * (unit.id in step.running) for step in steps] for unit in sets], axis=0
    )
    bands = [
        Series(svg.shortened(name), _stairs(steps, top), hue, "area")
        for name, top, hue in zip(names, tops, cycle(svg.HUES[:-1]))
    ]
    given = Series("their power", _stairs(steps, _total(steps, names)), svg.INK, "plain")
    return chart(
        [*bands[::-1], given], x_label=_X_LABEL, y_label="most power (kW)", y_span=(0.0,), size=(1080, 240)
    )
