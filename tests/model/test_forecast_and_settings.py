import pytest

from droopflow.errors import InputError
from droopflow.model.devices import Droop
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.model.settings import Settings, apply_settings, settings_of


def loads(case):
    return [(case.load_scale * bus.p_kw, case.load_scale * bus.q_kvar) for bus in case.buses]


def test_an_empty_forecast_changes_nothing(case):
    assert apply_forecast(case, Forecast()) == case


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"load_kw": 800}, [(200, 100), (600, 120)]),
        ({"load_kw": 0}, [(0, 0), (0, 0)]),
        ({"load_scale": 1}, [(100, 50), (300, 60)]),
        ({"bus_load_kw": {1: 10}}, [(10, 5), (150, 30)]),
        ({"load_scale": 2, "bus_load_kvar": {2: -7}}, [(200, 100), (600, -7)]),
    ],
)
def test_ways_to_give_the_load(fields, expected, case):
    assert loads(apply_forecast(case, Forecast(**fields))) == expected


def test_renewables_outages_and_the_band(case):
    forecast = Forecast(renewable_kw={"W": 90}, unavailable=["G1", "D"], error_band={"load_pct": 1})
    now = apply_forecast(case, forecast)
    assert now.unit_ids == ["G2", "W"]
    assert (now.renewables[0].p_kw, now.error_band.load_pct) == (90, 1)


@pytest.mark.parametrize(
    "fields",
    [
        {"bus_load_kw": {9: 1}},
        {"renewable_kw": {"G1": 1}},
        {"renewable_kw": {"W": 101}},
        {"unavailable": ["L"]},
    ],
)
def test_a_forecast_that_does_not_fit_names_its_field(fields, case):
    with pytest.raises(InputError, match=f"^{next(iter(fields))}: "):
        apply_forecast(case, Forecast(**fields))


def test_settings_change_only_the_units_that_they_name(case):
    droop = Droop(p0_kw=10, f0_hz=60.1, p_droop_pct=1, q_droop_pct=3)
    after = settings_of(apply_settings(case, Settings(droop={"G1": droop}, dump_loads={"D": {"p_kw": 80}})))
    assert after.droop == {"G1": droop, "G2": settings_of(case).droop["G2"]}
    assert after.dump_loads["D"].p_kw == 80


@pytest.mark.parametrize(
    ("dump_loads", "message"),
    [({"G1": {}}, "'G1' is not a dump load"), ({"D": {"p_kw": 81}}, "within its 80 kW")],
)
def test_settings_that_do_not_fit_are_refused(dump_loads, message, case):
    with pytest.raises(InputError, match=message):
        apply_settings(case, Settings(dump_loads=dump_loads))
