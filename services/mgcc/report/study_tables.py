"""A study's result as tables."""

from collections.abc import Mapping
from typing import Any

from droopflow.studies.result import Plan, StudyResult
from mgcc.report.tables import Table, label_of


def change_pct(plan: Plan, metric: str) -> float | None:
    """How far the plan moves a metric, of its value before; None if that is unknown or zero."""
    saved = (plan.savings or {}).get(metric)
    if saved is None or abs(before := plan.metrics[metric] + saved) < 1e-9:
        return None
    return -100 * saved / abs(before)


def value_before(plan: Plan, metric: str) -> float | None:
    """A metric on the settings in force, if they have it."""
    saved = (plan.savings or {}).get(metric)
    return None if saved is None else plan.metrics[metric] + saved


def metrics_table(result: StudyResult) -> Table:
    """Every metric before and after, the objectives first."""
    plan = result.chosen
    rows = []
    for name in dict.fromkeys((*result.objectives, *plan.metrics)):
        change = change_pct(plan, name)
        rows.append(
            {
                "metric": label_of(name),
                "before": value_before(plan, name),
                "plan": plan.metrics[name],
                "saved": (plan.savings or {}).get(name),
                "change_pct": change,
            }
        )
    return Table("Metrics and savings", rows, range(len(result.objectives)))


def margins_table(plan: Plan) -> Table:
    """The least room left to each kind of limit."""
    rows = [{"limit": label_of(name), "margin": value} for name, value in plan.screening.margins.items()]
    return Table("Least margins", rows)


def settings_tables(plan: Plan) -> list[Table]:
    """A table for each kind of device that the plan has."""
    case, outputs = plan.case, {output.id: output for output in plan.flow.generators}
    generators = [
        {"id": unit.id, "bus": unit.bus, "s_max_kva": unit.s_max_kva}
        | case.droop_of(unit).model_dump()
        | {key: getattr(outputs.get(unit.id), key, None) for key in ("p_kw", "q_kvar")}
        for unit in case.generators
    ]
    renewables = [
        {"id": source.id, "bus": source.bus, "p_kw": source.output_kw, "cap_kw": source.cap_kw}
        for source in case.renewables
    ]
    tables = [
        Table("Generators", generators),
        Table("Dump loads", [load.model_dump() for load in case.dump_loads]),
        Table("Capacitors", [capacitor.model_dump() for capacitor in case.capacitors]),
        Table("Renewables", renewables),
    ]
    return [table for table in tables if table.rows]


def all_settings(tables: list[Table]) -> Table:
    """The devices of every kind in one table."""
    kinds = [(table.title.lower().removesuffix("s").replace(" ", "_"), table.rows) for table in tables]
    return Table("Settings", [{"kind": kind, **row} for kind, rows in kinds for row in rows])


def front_table(result: StudyResult, *, in_full: bool = False) -> Table:
    """A row for each plan, with its objectives or, in full, all its metrics."""
    rows = []
    for number, plan in enumerate(result.front, 1):
        names = (*result.objectives, *(plan.metrics if in_full else ()))
        rows.append(
            {"plan": number, "chosen": plan is result.chosen, "safe": plan.screening.safe}
            | {name: plan.metrics[name] for name in names}
            | {key: value for key, value in plan.details.items() if not _is_table(value)}
        )
    return Table("Plans on the front", rows, [k for k, row in enumerate(rows) if row["chosen"]])


def detail_tables(plan: Plan) -> list[Table]:
    """What only this study has: a table for each list of records, and one for all the rest."""
    rest = [
        {"item": label_of(key), "value": value} for key, value in plan.details.items() if not _is_table(value)
    ]
    tables = [Table("Particulars", rest)] if rest else []
    for key, records in plan.details.items():
        if _is_table(records):
            rows = [{"#": number, **_flattened(record)} for number, record in enumerate(records, 1)]
            tables.append(Table(key.replace("_", " ").capitalize(), rows))
    return tables


def _is_table(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(row, Mapping) for row in value)


def _flattened(record: Mapping[str, Any]) -> dict[str, Any]:
    """A record with its `metrics`, if it has any, as columns of their own."""
    metrics = record.get("metrics")
    if not isinstance(metrics, Mapping):
        return dict(record)
    return {key: value for key, value in record.items() if key != "metrics"} | dict(metrics)
