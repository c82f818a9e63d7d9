"""The checker passes a sound history, and catches a planted breach of each guarantee."""

from copy import deepcopy
from types import SimpleNamespace

import pytest

from droopflow.io.case_file import load_case
from droopflow.model.case import open_lines_of
from droopflow.model.settings import settings_of
from tests.faults import screened
from tests.faults.checker import check
from tests.faults.history import History
from tests.faults.registers import with_versions
from tests.faults.states import unit_settings

NOON = "2026-01-01T12:00:00Z"
CASE = load_case("island33")


def history(*moves, load_kw=3000):
    """One roll-out with a step for each (generator, p0_kw), with all going well."""
    forecast = {"load_kw": load_kw, "renewable_kw": {"W1": 300, "W2": 300}}
    versions, last = dict.fromkeys(CASE.unit_ids, 0), len(moves)
    state = {
        "cause": "start",
        "versions": versions,
        "expired": [],
        "settings": settings_of(CASE).model_dump(),
    }
    made = History("island33", states=[state], actions=[{"kind": "pause", "reason": "test"}])
    made.stored += [{"action": made.actions[0]}, {"plan": {"version": last, "interval_id": 1}, "time": NOON}]
    for version, (unit, p0_kw) in enumerate(moves, 1):
        state = deepcopy(state) | {"cause": "setting", "unit": unit}
        state["versions"][unit], state["settings"]["droop"][unit]["p0_kw"] = version, p0_kw
        setting = deepcopy(unit_settings(state)[unit])
        step = {
            "version": version,
            "plan_version": last,
            "settings": {unit: setting},
            "fallbacks": {unit: setting},
            "forecast": dict(forecast),
        }
        made.states.append(state)
        made.offers.append({"unit": unit, "version": version, "setting": deepcopy(setting)})
        made.claims.append({"unit": unit, "version": version})
        made.stored += [{"step": step}, {"answer": {"unit_id": unit, "running_version": version}}]
    interval = {"id": 1, "forecast": forecast, "state": "ACKNOWLEDGED", "plan_version": last}
    made.stored.append({"interval": interval})
    made.accepted.append({"id": 1, "request_id": "a", "forecast": dict(forecast)})
    made.outcomes.append(interval | {"acknowledged_unit_ids": CASE.unit_ids})
    units = [
        {"unit_id": unit, "connected": True, "desired_version": version, "running_version": version}
        for unit, version in state["versions"].items()
    ]
    made.calms.append(
        {
            "after_faults": 0,
            "interval_id": 1,
            "queued": 1,
            "waiting": 1,
            "shown": "",
            "plan": {"interval_id": 1, "settings": unit_settings(state)},
            "units": units,
            "plant_versions": dict(state["versions"]),
            "plant_settings": deepcopy(unit_settings(state)),
        }
    )
    return made


def sound():
    return history(("G2", 50), ("G3", 50), ("G2", 100))


def test_a_sound_history_passes():
    assert not any(check(sound()).values())


def overtaken(planted):
    """G3's step becomes part of a newer plan, so that G2's last arrives after it."""
    planted.entries("step")[1].update(version=9, plan_version=9)
    for state in planted.states[2:]:
        state["versions"]["G3"] = 9


BACK, LOST, UNSCREENED, APART, UNSEEN = check(sound())


@pytest.mark.parametrize(
    ("guarantee", "words", "plant"),
    [
        (BACK, "back to 1", lambda h: h.states.append(h.states[1])),
        (BACK, "was sent version 1", lambda h: h.offers.append(h.offers[0])),
        (BACK, "announced version 0", lambda h: h.claims.append({"unit": "G2", "version": 0})),
        (BACK, "released after", lambda h: h.stored.append({"step": h.entries("step")[-1]})),
        (LOST, "was accepted and", lambda h: h.stored.pop()),
        (LOST, "accepted twice", lambda h: h.accepted.append(h.accepted[0] | {"id": 2})),
        (LOST, "was reported as", lambda h: h.entries("interval")[0].update(state="FAILED")),
        (LOST, "acknowledgement of version 3", lambda h: h.stored.pop(-2)),
        (LOST, "stored 0 times", lambda h: h.stored.pop(0)),
        (LOST, "was sent to G2", lambda h: h.stored.pop(2)),
        (LOST, "never ran it", lambda h: h.claims.append({"unit": "G1", "version": 3})),
        (UNSCREENED, "no step holds", lambda h: h.states[1]["settings"]["droop"]["G2"].update(p0_kw=51)),
        (UNSCREENED, "another forecast", lambda h: h.entries("step")[0]["forecast"].update(load_kw=2999)),
        (UNSCREENED, "had not allowed", overtaken),
        (APART, "never stopped", lambda h: h.calms.clear()),
        (APART, "not for the last", lambda h: h.calms[0].update(interval_id=2)),
        (APART, "0 forecasts wait", lambda h: h.calms[0].update(queued=0)),
        (UNSEEN, "raised only", lambda h: h.trials.append({"shown": "dead_grid", "alerts": ["unit_held"]})),
        (UNSEEN, "not corrected", lambda h: h.calms[0].update(shown="measured_breach")),
        (APART, "goes round", lambda h: h.calms[0]["plan"].update(held={"G1": {}})),
        (APART, "not connected", lambda h: h.calms[0]["units"][0].update(connected=False)),
        (APART, "runs version 1", lambda h: h.calms[0]["plant_versions"].update(G2=1)),
        (APART, "plan's setting", lambda h: h.calms[0]["plant_settings"]["G2"]["droop"].update(p0_kw=0)),
    ],
)
def test_a_planted_breach_is_caught(guarantee, words, plant):
    planted = sound()
    plant(planted)
    assert words in " ".join(check(planted)[guarantee])


@pytest.mark.parametrize(
    ("breaker_moves", "last_step", "held", "is_open"),
    [
        pytest.param(["11:50"], "11:40", True, True, id="tripped"),
        pytest.param(["11:50"], "11:40", False, False, id="the plan does not know"),
        pytest.param([], "11:40", True, False, id="never tripped"),
        pytest.param(["12:01"], "11:40", True, False, id="tripped after the plan"),
        pytest.param(["11:50", "12:01"], "11:40", True, True, id="returned in the roll-out"),
        pytest.param(["11:50", "11:55"], "11:40", True, True, id="its return is not heard yet"),
        pytest.param(["11:50", "11:55"], "11:56", True, False, id="its return was heard"),
    ],
)
def test_a_load_counts_as_open_only_if_the_plan_rightly_has_it_as_tripped(
    monkeypatch, breaker_moves, last_step, held, is_open
):
    case = CASE.replace(switchable_loads=[{"id": "ICE", "bus": "18", "p_kw": 20, "shed_per_kwh": 2}])
    monkeypatch.setattr(screened, "GRIDS", {"island33": SimpleNamespace(case=case)})
    planted, seen, closed = history(("G2", 50)), [], {"ICE": {"load": {"closed": True}}}
    monkeypatch.setattr(screened, "limit_excess", lambda _, by_unit, limited: seen.append(by_unit["ICE"]))
    for state in planted.states:
        state["settings"]["loads_closed"] = {"ICE": True}
    planted.states[1:1] = [
        planted.states[0] | {"cause": "breaker", "unit": "ICE", "time": NOON.replace("12:00", time)}
        for time in breaker_moves
    ]
    step = planted.entries("step")[0] | {"version": 0, "settings": closed, "fallbacks": closed}
    planted.stored.insert(0, {"step": step, "time": NOON.replace("12:00", last_step)})
    if held:
        planted.entries("plan")[0]["held"] = {"ICE": {"settings": [{"load": {"closed": False}}]}}
    check(planted)
    assert seen == [{"load": {"closed": not is_open}}] * 2


def test_an_overload_on_the_way_is_caught_though_both_ends_are_safe():
    (breach,) = check(history(("G2", 1000), ("G2", 100)))[UNSCREENED]
    assert "held at the start" in breach


def test_a_fallback_that_would_overload_its_unit_is_caught_though_it_never_came_into_force():
    planted = sound()
    step = planted.entries("step")[-1]
    step["fallbacks"] = deepcopy(step["fallbacks"])
    step["fallbacks"]["G2"]["droop"]["p0_kw"] = 1000
    assert "if version 3 expired on ['G2']" in check(planted)[UNSCREENED][0]


def test_a_breach_that_was_there_at_the_start_may_stay_but_not_grow():
    # At this load every generator starts below its least power.
    assert check(history(("G2", 0), load_kw=1200))[UNSCREENED] == []
    assert "grew" in check(history(("G2", 300), load_kw=1200))[UNSCREENED][0]


def seen_as(actual, screened_for):
    """A sound roll-out, for another forecast than was submitted."""
    planted = sound()
    lines = {"open_lines": open_lines_of(CASE)}
    planted.states[0] |= {"cause": "conditions", "time": "2026-01-01T11:59:00Z", "actual": actual} | lines
    for step in planted.entries("step"):
        step["forecast"] |= screened_for
    return planted


def has_other_forecast(planted):
    return "another forecast" in " ".join(check(planted)[UNSCREENED])


@pytest.mark.parametrize(("actual_kw", "is_caught"), [(2600, False), (3000, True)])
def test_a_step_may_be_for_what_the_meters_showed_in_place_of_the_forecast(actual_kw, is_caught):
    actual = {"load_kw": actual_kw, "renewable_kw": {"W1": 300, "W2": 300}}
    assert has_other_forecast(seen_as(actual, {"load_kw": 2610})) == is_caught


@pytest.mark.parametrize(("cap_kw", "is_caught"), [(100, False), (None, True)])
def test_what_a_capped_renewable_could_give_cannot_be_told_by_the_generators(cap_kw, is_caught):
    actual = {"load_kw": 2800, "renewable_kw": {"W1": 600, "W2": 300}}
    planted = seen_as(actual, {"load_kw": 3100, "renewable_kw": {"W1": 100, "W2": 600}})
    planted.states[0]["settings"]["renewable_caps_kw"]["W1"] = cap_kw
    assert has_other_forecast(planted) == is_caught


@pytest.mark.parametrize(("load_kw", "is_caught"), [(2080, False), (2300, True), (1900, True)])
def test_a_forecast_that_waited_has_no_more_of_an_error_than_is_left_by_its_start(load_kw, is_caught):
    planted = seen_as({"load_kw": 3600, "renewable_kw": {"W1": 300, "W2": 300}}, {"load_kw": load_kw})
    waiting = {"load_kw": 2000, "renewable_kw": {}}
    planted.accepted.insert(
        0, {"id": 0, "request_id": "", "forecast": waiting, "start_time": "2026-01-01T15:00:00Z"}
    )
    assert has_other_forecast(planted) == is_caught


def test_a_state_is_judged_without_the_units_that_had_tripped_and_on_the_adopted_topology():
    def faults(unavailable=(), open_lines=("33", "34", "35", "36", "37")):
        planted = history(("G2", 500), load_kw=3500)
        planted.entries("step")[0]["forecast"]["unavailable"] = unavailable
        planted.stored.insert(0, {"action": {"topology": {"open_lines": open_lines}}})
        return check(planted)[UNSCREENED]

    assert faults() == []
    assert faults(unavailable=["G1"])
    assert faults(open_lines=["2", "33", "34", "36", "37"])


def on_registers(made, spoil):
    """The same roll-out, with the versions left to the agents' notes."""
    notes, states = [], [each | {"versions": dict.fromkeys(CASE.unit_ids, 0)} for each in made.states]
    states.insert(1, states[0] | {"cause": "conditions"})
    for second, state in enumerate(states):
        state |= {"time": f"2026-01-01T12:00:0{second}.5+00:00", "unit": state.get("unit")}
        if state["cause"] == "setting":
            note, order = {"unit": state["unit"], "changed": False}, [second - 1, False]
            notes.append(note | {"time": state["time"].replace(".5", ".4"), "order": None, "pending": order})
            notes.append(note | {"time": state["time"].replace(".5", ".6"), "order": order, "pending": None})
    spoil(states)
    made.states = with_versions(states, notes, {each["version"]: each for each in made.entries("step")})
    return check(made)


def test_on_registers_a_value_that_was_not_sent_or_not_written_is_caught():
    def miswrite(states):
        states[2]["settings"] = deepcopy(states[2]["settings"])
        states[2]["settings"]["droop"]["G2"]["p0_kw"] += 0.001

    moves = ("G2", 20.0), ("G3", 20.0)
    assert not any(on_registers(history(*moves), lambda states: None).values())
    for spoil in (miswrite, list.pop):
        assert "that no step holds" in on_registers(history(*moves), spoil)["every_state_was_screened"][0]
