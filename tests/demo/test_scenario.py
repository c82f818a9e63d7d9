import pytest

from droopflow.io.case_file import load_case
from mgcc.demo.results import Outcome, PlayedInterval, summarise
from mgcc.demo.scenario import make_scenario

CASE = load_case("island33")


def test_the_seed_moves_the_forecasts_and_never_the_actuals():
    first, same, other = (make_scenario(CASE, intervals=96, seed=seed) for seed in (0, 0, 1))
    assert first == same
    assert [quarter.actual for quarter in first] == [quarter.actual for quarter in other]
    assert all(a.forecast != b.forecast != a.actual for a, b in zip(first, other, strict=True))


def test_inside_band_means_every_error_is_within_its_share_of_the_forecast():
    quarters = make_scenario(CASE, intervals=432, seed=0)
    for quarter in quarters:
        actual, forecast = quarter.actual, quarter.forecast
        pairs = [(actual.load_kw, forecast.load_kw, 0.05)]
        pairs += [(actual.renewable_kw[farm], forecast.renewable_kw[farm], 0.10) for farm in ("W1", "W2")]
        assert quarter.inside_band == all((1 - band) * f <= a <= (1 + band) * f for a, f, band in pairs)
    assert 0.9 < sum(quarter.inside_band for quarter in quarters) / len(quarters) < 1


def played(*fuels):
    quarter = make_scenario(CASE, intervals=1, seed=0)[0]
    outcomes = [Outcome((), converged=True, fuel=fuel) if fuel else Outcome(("none",)) for fuel in fuels]
    return PlayedInterval(quarter, "acknowledged", "", 1, (), 0.0, *outcomes)


def test_fuel_is_compared_only_where_both_sides_have_an_equilibrium():
    totals = summarise([played(90, 100), played(50, None), played(None, 70)])
    assert (totals["fuel"], totals["fixed_droop_fuel"], totals["compared_intervals"]) == (90, 100, 1)
    assert (totals["failed_intervals"], totals["fixed_droop_failed_intervals"]) == (1, 1)
    assert totals["fuel_saved_pct"] == pytest.approx(10)
    assert summarise([played(50, None)])["fuel_saved_pct"] is None
