"""The schedule ahead on the operator page."""

from markupsafe import Markup

from droopflow.model.case import Case
from mgcc.report.schedule_charts import Drawn, schedule_charts
from mgcc.v1 import controller_pb2 as api


def ahead_charts(case: Case, status: api.GetStatusResponse, plan: api.Plan | None) -> dict[str, Markup]:
    """The latest plan's schedule, from the charges that are measured now."""
    if plan is None or not plan.schedule:
        return {}
    soc_pct = {unit.unit_id: unit.soc_pct for unit in status.units if unit.HasField("soc_pct")}
    generators = tuple(
        unit.replace(storage=unit.storage.replace(soc_pct=soc_pct[unit.id]))
        if unit.storage and unit.id in soc_pct
        else unit
        for unit in case.generators
    )
    shares = {load.id: load.p_kw / (case.unscaled_load_kw or 1.0) for load in case.switchable_loads}
    steps = [
        Drawn(
            elapsed_h=period.begins_s / 3600,
            hours=(period.ends_s - period.begins_s) / 3600,
            running=period.running,
            p_kw=dict(period.p_kw),
            soc_pct=dict(period.soc_pct),
            load_kw=period.load_kw,
            shed_kw=period.load_kw * sum(shares.get(load, 0.0) for load in period.shed),
        )
        for period in plan.schedule
    ]
    return schedule_charts(case.model_copy(update={"generators": generators}), steps, "hours after the plan")
