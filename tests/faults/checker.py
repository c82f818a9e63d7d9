"""A history against the five guarantees. Each check yields its breaches in words.

It uses the load flow and the model, and nothing of the controller, the agents or the planner.
"""

from itertools import pairwise

from tests.faults.screened import every_state_was_screened

REPORTS_TO_AN_ALERT = 5
# How far past a limit a meter must be, as the fifth guarantee has it.
_VOLTAGE_ERROR_PU, _FREQUENCY_ERROR = 0.002, 2e-4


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


def agents_converge(history):
    if not history.calms:
        yield "the faults never stopped"
    for calm in history.calms:
        yield from (f"after {calm['after_faults']} faults, {text}" for text in unsettled(calm))


def unsettled(calm):
    """What keeps a view of the controller and the plant from being at rest on the last forecast's plan."""
    if calm["plan"].get("interval_id", 0) < calm["interval_id"]:
        yield "the latest plan is not for the last forecast"
    if calm["queued"] != calm["waiting"]:
        yield f"{calm['queued']} forecasts wait, and {calm['waiting']} should"
    if calm["shown"]:
        yield f"the meters still show a {calm['shown']}"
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


def breaches_are_alerted_and_corrected(history):
    for trial in history.trials:
        if trial["shown"] not in trial["alerts"]:
            yield f"{REPORTS_TO_AN_ALERT} reports of a {trial['shown']} raised only {trial['alerts']}"
    for calm in history.calms:
        if calm["shown"]:
            yield f"after {calm['after_faults']} faults, a {calm['shown']} was not corrected"


def shown_trouble(case, point):
    """The alert that the meters of an operating point call for, if any."""
    if not point["converged"]:
        return "dead_grid"
    (low_hz, high_hz), limits = case.frequency_range_hz, case.limits
    past_hz = max(low_hz - point["frequency_hz"], point["frequency_hz"] - high_hz)
    past_pu = max(
        max(limits.v_min_pu - each["v_pu"], each["v_pu"] - limits.v_max_pu)
        for each in point["units"].values()
    )
    return "measured_breach" * (past_hz > _FREQUENCY_ERROR * case.frequency_hz or past_pu > _VOLTAGE_ERROR_PU)


GUARANTEES = (
    versions_never_go_back,
    acknowledged_survives,
    every_state_was_screened,
    agents_converge,
    breaches_are_alerted_and_corrected,
)


def check(history):
    return {guarantee.__name__: list(guarantee(history)) for guarantee in GUARANTEES}
