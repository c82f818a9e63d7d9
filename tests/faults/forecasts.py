"""Which forecast a step may have been screened for."""

import math
from datetime import datetime

from droopflow.model.case import with_open_lines
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.physics.flow import solve_flow
from tests.faults.history import time_of
from tests.faults.states import on_settings, unit_settings

# How far an estimate, with meters that are bad or missing, may be from the loads that the plant had.
ESTIMATE_ERROR = 0.05
# The manual's time constant, with which an error fades in the forecasts that were waiting.
FADING_S = 2 * 3600
_RECENT = 3


def steps_for_other_forecasts(case, history, steps):
    """A step is for a forecast that was in force, or for what the meters showed since the one before that.

    A renewal that sheds no load keeps the forecast that its settings were made for.
    """
    submitted = {each["id"]: each["forecast"] for each in history.accepted}
    plans = {entry["plan"]["version"]: entry for entry in history.stored if "plan" in entry}
    changes = [
        (index, time_of(each)) for index, each in enumerate(history.states) if each["cause"] == "conditions"
    ]
    for step in steps.values():
        entry, forecast = plans.get(step["plan_version"], {}), step.get("forecast", {})
        plan = entry.get("plan", {})
        if plan.get("renewal") and any(
            each["plan"].get("forecast") == forecast for each in plans.values() if each is not entry
        ):
            continue
        own = submitted.get(plan.get("interval_id"))
        if any(
            all(forecast.get(key) == each[key] for key in ("load_kw", "renewable_kw"))
            for each in ([own] if own else submitted.values())
        ):
            continue
        made = time_of(entry)
        recent = [index for index, time in changes if time < made][-_RECENT:]
        actuals = [history.states[index]["actual"] for index in recent]
        states = (each for each in history.states[recent[0] :] if time_of(each) < made) if recent else ()
        earlier = [each for each in history.accepted if each["id"] <= plan.get("interval_id", 0)]
        if not (
            _is_an_estimate(case, forecast, actuals)
            or _is_a_waiting_one_corrected(case, forecast, made, earlier, actuals)
            or any(_looks_the_same(case, forecast, state) for state in states)
        ):
            yield (
                f"step {step['version']} was screened for another forecast than its interval's: "
                f"for {forecast}, where the interval had {own} and the plant {actuals}"
            )


def _under(case, forecast, unavailable=()):
    return apply_forecast(case, Forecast(**forecast).replace(unavailable=unavailable))


def _is_an_estimate(case, forecast, actuals):
    """Where a renewable has no meter, only the load less the output can be known."""
    present, *seen = (_under(case, each) for each in (forecast, *actuals))
    for measure in (
        lambda each: each.load_kw,
        lambda each: each.load_kw - sum(one.p_kw for one in each.renewables),
    ):
        seen_kw, error_kw = list(map(measure, seen)), ESTIMATE_ERROR * present.load_kw
        if seen and min(seen_kw) - error_kw < measure(present) < max(seen_kw) + error_kw:
            return True
    return False


def _looks_the_same(case, forecast, state):
    """If that renewable is capped or answers the frequency, only what the generators give can be known."""
    if "open_lines" not in state:
        return False
    case, out, given_kw = (
        with_open_lines(case, state["open_lines"]),
        state["actual"].get("unavailable", ()),
        [],
    )
    for each in (forecast, state["actual"]):
        present = on_settings(_under(case, each, out), unit_settings(state))
        if not (present.generators and (flow := solve_flow(present)).converged):
            return False
        given_kw.append(sum(unit.p_kw for unit in flow.generators))
    return abs(given_kw[0] - given_kw[1]) < ESTIMATE_ERROR * _under(case, forecast).load_kw


def _is_a_waiting_one_corrected(case, forecast, made, accepted, actuals):
    """A jump of the clock brings such a forecast into force, with what is left of an error that was seen."""
    expected_kw = [each["forecast"]["load_kw"] for each in accepted if not each.get("start_time")][-_RECENT:]
    errors = [_under(case, actual).load_kw / kw - 1 for actual in actuals for kw in expected_kw]
    for waiting in (each for each in accepted if each.get("start_time") and errors):
        share = math.exp(-(datetime.fromisoformat(waiting["start_time"]) - made).total_seconds() / FADING_S)
        error = (_under(case, forecast).load_kw / waiting["forecast"]["load_kw"] - 1) / share
        if min(0, *errors) - ESTIMATE_ERROR < error < max(0, *errors) + ESTIMATE_ERROR:
            return True
    return False
