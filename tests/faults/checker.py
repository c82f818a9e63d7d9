"""A history against the four guarantees. Each check yields its breaches in words.

It uses the load flow and the model, and nothing of the controller, the agents or the planner.
"""

import math
from itertools import pairwise

from droopflow.io.case_file import load_case
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.model.settings import Settings, apply_settings
from droopflow.physics.flow import solve_flow

# In unit ratings or half-widths of a band: 2 W on the largest unit of island33.
TOLERANCE = 1e-6


def versions_never_go_back(history):
    for before, after in pairwise(history.states):
        for unit, version in after["versions"].items():
            if (version, unit in after["expired"]) < (before["versions"][unit], unit in before["expired"]):
                yield f"{unit} went from version {before['versions'][unit]} back to {version}"
    for who, messages in (("was sent", history.offers), ("announced", history.claims)):
        highest = {}
        for each in messages:
            unit, version = each["unit"], each["version"]
            if version < highest.get(unit, 0):
                yield f"{unit} {who} version {version} after {highest[unit]}"
            highest[unit] = max(version, highest.get(unit, 0))
    for before, after in pairwise(history.entries("step")):
        if after["version"] <= before["version"]:
            yield f"step {after['version']} was released after step {before['version']}"


def acknowledged_survives(history):
    intervals = {each["id"]: each for each in history.entries("interval")}
    ids = {}
    for each in history.accepted:
        if intervals.get(each["id"], {}).get("forecast") != each["forecast"]:
            yield f"the forecast of interval {each['id']} was accepted and is not stored"
        if ids.setdefault(each["request_id"], each["id"]) != each["id"]:
            yield f"request {each['request_id']} was accepted twice"
    answers = {(each["unit_id"], each["running_version"]) for each in history.entries("answer")}
    steps = {each["version"]: each for each in history.entries("step")}
    for each in history.outcomes:
        if any(intervals.get(each["id"], {}).get(key) != each[key] for key in ("state", "plan_version")):
            yield f"interval {each['id']} was reported as {each['state']} and is not stored so"
        for unit in each["acknowledged_unit_ids"]:
            sent = [
                v
                for v, s in steps.items()
                if s["plan_version"] == each["plan_version"] and unit in s["settings"]
            ]
            if sent and (unit, max(sent)) not in answers:
                yield f"the acknowledgement of version {max(sent)} by {unit} was reported and is not stored"
    for each in history.actions:
        if (count := history.entries("action").count(each)) != 1:
            yield f"the confirmed action {each['reason']!r} is stored {count} times"
    for each in history.offers:
        if steps.get(each["version"], {}).get("settings", {}).get(each["unit"]) != each["setting"]:
            yield f"version {each['version']} was sent to {each['unit']} and is not stored so"
    ran = {pair for state in history.states for pair in state["versions"].items()}
    for each in history.claims:
        if (each["unit"], each["version"]) not in ran:
            yield f"{each['unit']} acknowledged version {each['version']} and never ran it"


def every_state_was_screened(history):
    """Each state is judged at the forecast of the newest roll-out that has changed a setting.

    Its start is the same state without that roll-out's settings. A late setting of an earlier roll-out
    counts as part of the start, and must be one that the newer plan allowed for.
    """
    case = load_case(history.case)
    steps = {each["version"]: each for each in history.entries("step")}
    yield from _steps_for_other_forecasts(history)
    plans = {each["version"]: each for each in history.entries("plan")}
    before_plan, solved, newest = {}, {}, {"version": 0}

    def excess(plan, forecast, settings):
        key = (plan, repr(settings))
        if key not in solved:
            solved[key] = limit_excess(apply_forecast(case, Forecast(**forecast)), settings)
        return solved[key]

    for before, state in pairwise(history.states):
        if state["cause"] not in ("setting", "expiry"):
            continue
        unit, versions, now = state["unit"], state["versions"], unit_settings(state)
        step = steps.get(versions[unit], {})
        sent = step.get("fallbacks" if unit in state["expired"] else "settings", {})
        if sent.get(unit) != now[unit]:
            yield f"{unit} ran a setting as version {versions[unit]} that no step holds"
            continue
        if now[unit] == unit_settings(before)[unit]:
            continue
        before_plan.setdefault((step["plan_version"], unit), unit_settings(before)[unit])
        newest = max(newest, step, key=lambda each: each["version"])
        plan = newest["plan_version"]
        allowed = plans.get(plan, {}).get("held", {}).get(unit, {}).get("settings", [])
        if step["plan_version"] != plan and now[unit] not in allowed:
            yield f"{unit} took version {step['version']} late, and plan {plan} had not allowed for that"
        start = {each: before_plan.get((plan, each), setting) for each, setting in now.items()}
        if fault := _worsened(*(excess(plan, newest["forecast"], each) for each in (start, now))):
            yield f"with versions {versions}, {fault}"


def agents_converge(history):
    if not history.calms:
        yield "the faults never stopped"
    for calm in history.calms:
        yield from (f"after {calm['after_faults']} faults, {text}" for text in unsettled(calm))


def unsettled(calm):
    """What keeps a view of the controller and the plant from being at rest on the last forecast's plan."""
    if calm["plan"].get("forecast", {}).get("load_kw") != calm["load_kw"]:
        yield "the latest plan is not for the last forecast"
    if calm["plan"].get("held"):
        yield f"the latest plan still goes round {sorted(calm['plan']['held'])}"
    told = {unit["unit_id"]: unit for unit in calm["units"]}
    for unit, version in calm["plant_versions"].items():
        if not told.get(unit, {}).get("connected"):
            yield f"{unit} is not connected"
        elif not version == told[unit]["desired_version"] == told[unit]["running_version"]:
            yield f"{unit} runs version {version}, and the controller has {told[unit]}"
        elif calm["plant_settings"][unit] != calm["plan"].get("settings", {}).get(unit):
            yield f"{unit} does not run the latest plan's setting"


GUARANTEES = (versions_never_go_back, acknowledged_survives, every_state_was_screened, agents_converge)


def check(history):
    return {guarantee.__name__: list(guarantee(history)) for guarantee in GUARANTEES}


def unit_settings(state):
    """A recorded state's settings, by unit, in the form that they have on the wire."""
    settings = state["settings"]
    caps = settings["renewable_caps_kw"]
    return {
        **{unit: {"droop": droop} for unit, droop in settings["droop"].items()},
        **{unit: {"dump": dump} for unit, dump in settings["dump_loads"].items()},
        **{unit: {"cap": {} if kw is None else {"cap_kw": kw}} for unit, kw in caps.items()},
    }


def limit_excess(case, by_unit):
    """How far past each limit the droop laws go, negative within it; None without an equilibrium."""
    here = {unit: setting for unit, setting in by_unit.items() if unit in case.unit_ids}
    settings = Settings(
        droop={unit: each["droop"] for unit, each in here.items() if "droop" in each},
        dump_loads={unit: each["dump"] for unit, each in here.items() if "dump" in each},
        renewable_caps_kw={unit: each["cap"].get("cap_kw") for unit, each in here.items() if "cap" in each},
    )
    flow = solve_flow(apply_settings(case, settings), enforce_limits=False)
    if not flow.converged:
        return None

    def past(value, low, high, scale=None):
        return max(low - value, value - high) / (scale or (high - low) / 2)

    excess = {"frequency": past(flow.frequency_hz, *case.frequency_range_hz)}
    for bus in flow.buses:
        excess[f"voltage of bus {bus.id}"] = past(bus.v_pu, case.limits.v_min_pu, case.limits.v_max_pu)
    for unit, out in zip(case.generators, flow.generators, strict=True):
        excess[f"P of {unit.id}"] = past(out.p_kw, *unit.p_range_kw, unit.s_max_kva)
        excess[f"Q of {unit.id}"] = past(out.q_kvar, *unit.q_range_kvar, unit.s_max_kva)
        excess[f"S of {unit.id}"] = math.hypot(out.p_kw, out.q_kvar) / unit.s_max_kva - 1
    ampacities = {line.id: line.i_max_a for line in case.lines if line.i_max_a}
    if ampacities:
        excess["current"] = max(
            line.i_a / ampacities[line.id] - 1 for line in flow.lines if line.id in ampacities
        )
    return excess


def _worsened(start, now):
    if start is None:
        return None
    if now is None:
        return "the grid has no equilibrium"
    broken = [limit for limit, excess in start.items() if excess > TOLERANCE / 10]
    for limit, excess in now.items():
        if limit not in broken and excess > TOLERANCE:
            return f"the {limit} held at the start and is {excess:.3g} past its limit"
    grown = sum(max(now[limit], 0) - start[limit] for limit in broken)
    return f"the breaches of the start grew by {grown:.3g}" if grown > TOLERANCE else None


def _steps_for_other_forecasts(history):
    """A step is for its interval's forecast. A renewal of settings keeps the one that they were made for."""
    submitted = {each["id"]: each["forecast"] for each in history.accepted}
    plans = {each["version"]: each for each in history.entries("plan")}
    for step in history.entries("step"):
        plan, forecast = plans.get(step["plan_version"], {}), step.get("forecast", {})
        own = None if plan.get("renewal") else submitted.get(plan.get("interval_id"))
        if not any(
            all(forecast.get(key) == each[key] for key in ("load_kw", "renewable_kw"))
            for each in ([own] if own else submitted.values())
        ):
            yield f"step {step['version']} was screened for another forecast than its interval's"
