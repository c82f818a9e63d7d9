"""The third guarantee: each state that a setting led to, solved anew against the roll-out rule."""

import math
from collections import defaultdict
from itertools import pairwise

from droopflow.model.case import open_lines_of, with_open_lines
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.physics.flow import solve_flow
from tests.faults.forecasts import steps_for_other_forecasts
from tests.faults.grids import GRIDS
from tests.faults.history import time_of
from tests.faults.states import on_settings, unit_settings

# In unit ratings or half-widths of a band: 2 W on the largest unit of island33.
TOLERANCE = 1e-6
_OPEN = {"load": {"closed": False}}


def every_state_was_screened(history):
    """Each state is judged at the forecast and topology of the newest roll-out that has changed the grid.

    Its start is the same state without that roll-out's settings. A late setting of an earlier roll-out
    counts as part of the start, and must be one that the newer plan allowed for. A set that joins must
    worsen nothing in the state that the units' limits leave, and the rule then counts from there. As
    with any unit, a load that the plan has as tripped is out, even if it returns during the roll-out.
    """
    case = GRIDS[history.case].case
    steps = _steps_in_context(case, history)
    yield from steps_for_other_forecasts(case, history, steps)
    plans = {each["version"]: each for each in history.entries("plan")}
    before_plan, solved, newest, unloaded = {}, {}, {"version": 0}, defaultdict(set)
    for version, settings in (
        *((each["plan_version"], each["settings"]) for each in steps.values()),
        *((each["version"], each.get("settings", {})) for each in plans.values()),
    ):
        unloaded[version] |= {unit for unit, setting in settings.items() if "standby" in setting}
    tripped = {each["plan"]["version"]: _tripped(history, each) for each in history.stored if "plan" in each}

    def excess(step, settings, *, limited=False):
        settings = settings | dict.fromkeys(tripped.get(step["plan_version"], ()), _OPEN)
        key = (step["plan_version"], limited, repr(settings))
        if key not in solved:
            present = with_open_lines(apply_forecast(case, Forecast(**step["forecast"])), step["open_lines"])
            solved[key] = limit_excess(
                _with_idle_sets(present, unloaded[step["plan_version"]]), settings, limited=limited
            )
        return solved[key]

    def expiries(step, unit, now):
        """Real ones are rare, so a fallback is judged when it arrives: alone, and with the others."""
        plan = step["plan_version"]
        start = {each: before_plan.get((plan, each), setting) for each, setting in now.items()}
        armed = {each for each, setting in step["settings"].items() if now[each] == setting}
        for units in ({unit}, armed):
            reverted = now | {each: step["fallbacks"][each] for each in units}
            if fault := worsened(excess(step, start), excess(step, reverted)):
                yield f"if version {step['version']} expired on {sorted(units)}, {fault}"

    def told(step):
        """The evidence of a run in CI is gone with its machine."""
        plan = plans.get(step["plan_version"], {})
        return (
            f"step {step['version']} of {'renewal' if plan.get('renewal') else 'plan'} {plan.get('version')} "
            f"sets {sorted(step['settings'])} for {step['forecast']}, "
            f"with {step['open_lines']} open and {sorted(plan.get('held', ()))} held"
        )

    for before, state in pairwise(history.states):
        if state["cause"] not in ("setting", "expiry"):
            continue
        unit, versions, now = state["unit"], state["versions"], unit_settings(state)
        step, was = steps.get(versions[unit], {}), unit_settings(before)[unit]
        sent = step.get("fallbacks" if unit in state["expired"] else "settings", {})
        if sent.get(unit) != now[unit]:
            yield f"{unit} ran a setting as version {versions[unit]} that no step holds"
            continue
        is_armed = step["fallbacks"][unit] != now[unit] and step["version"] >= newest["version"]
        if is_armed and unit not in step["forecast"].get("unavailable", ()):
            yield from expiries(step, unit, now)
        stays_off_the_bus = {_stage(was), _stage(now[unit])} <= {"stopped", "warming"}
        if now[unit] == was or stays_off_the_bus or (state["cause"] == "setting" and step["repeats"]):
            continue
        before_plan.setdefault((step["plan_version"], unit), was)
        newest = max(newest, step, key=lambda each: each["version"])
        plan = newest["plan_version"]
        if unit in newest["forecast"].get("unavailable", ()):
            continue
        allowed = plans.get(plan, {}).get("held", {}).get(unit, {}).get("settings", [])
        allowed = [*allowed, plans.get(plan, {}).get("fallbacks", {}).get(unit)]
        if step["plan_version"] != plan and now[unit] not in allowed:
            yield f"{unit} took version {step['version']} late, and plan {plan} had not allowed for that"
        start = {each: before_plan.get((plan, each), setting) for each, setting in now.items()}
        if joins := _stage(was) == "warming" and _stage(now[unit]) == "unloaded":
            start = now | {unit: was}
            before_plan = {key: setting for key, setting in before_plan.items() if key[0] != plan}
        if fault := worsened(*(excess(newest, each, limited=joins) for each in (start, now))):
            yield f"after the {state['cause']} of {unit}, with versions {versions}, {fault}; {told(newest)}"


def _tripped(history, entry):
    """The loads that a plan holds as open, and that had tripped when it was made.

    A return takes time to be heard. The controller has heard it once it gives the load a step again.
    """
    made, loads = time_of(entry), []
    for unit, possible in entry["plan"].get("held", {}).items():
        if possible != {"settings": [_OPEN]}:
            continue
        moves = (each for each in history.states if each["cause"] == "breaker" and each["unit"] == unit)
        moved = [time for time in map(time_of, moves) if time < made]  # each trip is followed by its return
        given = (time_of(each) for each in history.stored if unit in each.get("step", {}).get("settings", ()))
        if len(moved) % 2 or (moved and not any(moved[-1] < time < made for time in given)):
            loads.append(unit)
    return loads


def _stage(setting):
    return setting.get("standby", {}).get("stage")


def _with_idle_sets(case, unit_ids):
    """A roll-out does not ask its least power of a set that joins or leaves in it."""
    idle = [
        unit.model_copy(update={"p_min_kw": min(unit.p_min_kw, 0)}) if unit.id in unit_ids else unit
        for unit in case.generators
    ]
    return case.model_copy(update={"generators": tuple(idle)})


def _steps_in_context(case, history):
    """By version. A step `repeats` if it is its plan's first, and only has what its units may be on."""
    steps, open_lines, answered, plan_version = {}, open_lines_of(case), {}, 0
    offers = {unit: [] for unit in case.agent_ids}
    for entry in history.stored:
        if "topology" in entry.get("action", {}):
            open_lines = entry["action"]["topology"]["open_lines"]
        elif answer := entry.get("answer"):
            answered[answer["unit_id"]] = answer["running_version"]
        elif step := entry.get("step"):
            for unit in step["settings"]:
                offers[unit] = [each for each in offers[unit] if each["version"] >= answered.get(unit, 0)]
            repeats = step["plan_version"] != plan_version and all(
                any(setting in (each["settings"][unit], each["fallbacks"][unit]) for each in offers[unit])
                for unit, setting in step["settings"].items()
            )
            steps[step["version"]] = step | {"open_lines": open_lines, "repeats": repeats}
            plan_version = step["plan_version"]
            for unit in step["settings"]:
                offers[unit].append(step)
    return steps


def limit_excess(case, by_unit, *, limited=False):
    """How far past each limit the droop laws go, negative within it; None without an equilibrium."""
    case = on_settings(case, by_unit)
    if not case.generators:
        return None
    flow = solve_flow(case, enforce_limits=limited)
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


def worsened(start, now):
    if start is None:
        return None
    if now is None:
        return "the grid has no equilibrium"
    broken = [limit for limit, excess in start.items() if excess > TOLERANCE / 10]
    for limit, excess in now.items():
        if limit not in broken and excess > TOLERANCE:
            return f"the {limit} held at the start and is {excess:.3g} past its limit"
    grown = sum(max(now.get(limit, 0), 0) - start[limit] for limit in broken)
    return f"the breaches of the start grew by {grown:.3g}" if grown > TOLERANCE else None
