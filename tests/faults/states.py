"""A state of the plant's record, as settings and as a case."""

from droopflow.model.case import leaving_out
from droopflow.model.settings import Settings, apply_settings


def unit_settings(state):
    """A recorded state's settings, by unit, in the form that they have on the wire."""
    if "by_unit" in state:
        return state["by_unit"]
    settings = state["settings"]
    responses, stages = settings.get("renewable_responses", {}), settings.get("standby", {})
    return {
        **{
            unit: {"standby": {"stage": stages[unit], "droop": droop}} if unit in stages else {"droop": droop}
            for unit, droop in settings["droop"].items()
        },
        **{unit: {"dump": dump} for unit, dump in settings["dump_loads"].items()},
        **{
            unit: {"cap": _given(cap_kw=kw, response=responses.get(unit))}
            for unit, kw in settings["renewable_caps_kw"].items()
        },
        **{unit: {"load": {"closed": closed}} for unit, closed in settings.get("loads_closed", {}).items()},
    }


def _given(**fields):
    return {name: value for name, value in fields.items() if value is not None}


def on_settings(case, by_unit):
    def of(kind):
        return {unit: each[kind] for unit, each in by_unit.items() if kind in each and unit in case.agent_ids}

    settings = Settings(
        droop=of("droop") | {unit: each["droop"] for unit, each in of("standby").items()},
        standby={unit: each["stage"] for unit, each in of("standby").items()},
        dump_loads=of("dump"),
        renewable_caps_kw={unit: each.get("cap_kw") for unit, each in of("cap").items()},
        renewable_responses={
            unit: each["response"] for unit, each in of("cap").items() if "response" in each
        },
        loads_closed={unit: each["closed"] for unit, each in of("load").items()},
    )
    case = apply_settings(case, settings)
    return leaving_out(case, (unit.id for unit in case.generators if not unit.running))
