import re

import pytest
from pydantic import ValidationError

from droopflow.model.limits import Limits


def test_capacity_based_droop_spans_the_limits(case):
    case = case.replace(limits=Limits(v_min_pu=0.92, v_max_pu=1.04, f_min_hz=59, f_max_hz=60.5))
    droop = case.droop_of(case.generators[0])
    assert (droop.p0_kw, droop.q0_kvar, droop.f0_hz) == (0, 0, 60.5)
    assert droop.f0_hz - 60 * droop.p_droop_pct / 100 == pytest.approx(59)
    assert droop.v0_pu - droop.q_droop_pct / 100 == pytest.approx(0.92)
    assert droop.v0_pu + droop.q_droop_pct / 100 == pytest.approx(1.04)


def test_defaults_follow_the_nominal_frequency_and_the_rating(case):
    assert case.frequency_range_hz == pytest.approx((59.7, 60.3))
    assert case.droop_of(case.generators[1]).f0_hz == 60
    assert case.generators[0].p_range_kw == (0, 500)
    assert case.generators[0].q_range_kvar == (-500, 500)


@pytest.mark.parametrize(("given", "text"), [(7, "7"), (7.0, "7"), (7.5, "7.5"), (" u\u0308\xa01 ", "ü 1")])
def test_ids_are_text(given, text, case):
    assert case.buses[0].replace(id=given).id == text


def test_a_case_is_frozen_and_replace_leaves_it_alone(case):
    with pytest.raises(ValidationError, match="frozen"):
        case.load_scale = 2
    assert case.replace(load_scale=2).load_kw == 800
    assert case.load_kw == 200


@pytest.mark.parametrize(
    ("table", "changes", "message"),
    [
        ("buses", {"id": 2}, "the id '2' is used 2 times"),
        ("buses", {"id": "a\x1b[2J"}, "control characters"),
        ("buses", {"kv": 0.4}, "joins 0.4 kV to 11 kV"),
        ("buses", {"p_kw": True}, "not true or false"),
        ("buses", {"p_kw": float("nan")}, "finite"),
        ("lines", {"to_bus": 1}, "name two different buses"),
        ("lines", {"to_bus": 3}, "to_bus '3' is not a bus"),
        ("generators", {"id": "W"}, "the id 'W' is used 2 times"),
        ("generators", {"p_max_kw": 501}, "p_max_kw (501) is above s_max_kva"),
        ("generators", {"p_min_kw": -501}, "past the rating"),
        ("generators", {"q_min_kvar": 600, "q_max_kvar": 700}, "past the rating"),
        ("generators", {"fuel_per_kwh": [[1, 2], [0.5, 3]]}, "loadings rise"),
        ("generators", {"fuel_per_kwh": [[25, 3], [100, 2]]}, "fractions of the rating"),
        ("renewables", {"p_kw": 101}, "above rated_kw"),
        ("renewables", {"power_factor": 0}, "power_factor is 0"),
        ("renewables", {"power_factor": 1.1}, "less than or equal to 1"),
        ("dump_loads", {"q_kvar": 21}, "above q_max_kvar"),
    ],
)
def test_an_impossible_element_is_refused(table, changes, message, case):
    first, *others = getattr(case, table)
    with pytest.raises(ValidationError, match=re.escape(message)):
        case.replace(**{table: [first.model_dump() | changes, *others]})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limits": {"f_min_hz": 49.5, "f_max_hz": 50.5}}, "either side of frequency_hz"),
        ({"limits": {"v_min_pu": 1.05}}, "must be below v_max_pu"),
        ({"voltage_signal_bus": 9}, "voltage_signal_bus '9' is not a bus"),
    ],
)
def test_an_impossible_case_is_refused(changes, message, case):
    with pytest.raises(ValidationError, match=message):
        case.replace(**changes)
