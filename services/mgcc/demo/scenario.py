"""The demo's quarter-hours: SimBench's load, wind and sun as the actuals, and forecasts that miss them."""

import random
from dataclasses import dataclass
from datetime import datetime

from droopflow.errors import InputError
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast
from mgcc.demo.profiles import profiles

INTERVAL_HOURS = 0.25
# From noon to noon, so that the day holds one whole night of surplus wind. A case with PV gets a day in May.
_WINTER_DAY, _SUNNY_DAY = ("week", datetime(2016, 1, 6, 12)), ("may", datetime(2016, 5, 3, 12))
# Each error then leaves the band in about 1 of 80 draws.
BAND_IN_STANDARD_DEVIATIONS = 2.5


@dataclass(frozen=True)
class Quarter:
    """What was expected of a quarter-hour, and what happened."""

    time: datetime
    forecast: Forecast
    actual: Forecast
    inside_band: bool


def make_scenario(case: Case, *, intervals: int, seed: int, ahead: int = 0) -> list[Quarter]:
    """So many quarter-hours, and up to `ahead` more. The week's peak load is the case's load."""
    extract, first = _SUNNY_DAY if any(source.kind == "solar" for source in case.renewables) else _WINTER_DAY
    rows = [(time, actual) for time, actual in profiles(case, extract) if time >= first]
    if not 1 <= intervals <= len(rows):
        raise InputError(
            f"--intervals is {intervals}; give 1 to {len(rows)}, which is where the profiles end"
        )
    chance = random.Random(seed)
    return [_quarter(case, time, actual, chance) for time, actual in rows[: intervals + ahead]]


def _quarter(case: Case, time: datetime, actual: Forecast, chance: random.Random) -> Quarter:
    def guess(actual_kw: float, band_pct: float) -> float:
        return actual_kw / max(1 + chance.gauss(0, band_pct / 100 / BAND_IN_STANDARD_DEVIATIONS), 0.1)

    band, load_kw = case.error_band, actual.load_kw or 0.0
    load_guess_kw = guess(load_kw, band.load_pct)
    inside_band = _is_within(load_kw, load_guess_kw, band.load_pct)
    rated_kw, guess_kw = {source.id: source.rated_kw for source in case.renewables}, {}
    for source, p_kw in actual.renewable_kw.items():
        guess_kw[source] = min(rated_kw[source], guess(p_kw, band.renewable_pct))
        inside_band &= _is_within(p_kw, guess_kw[source], band.renewable_pct)
    return Quarter(time, Forecast(load_kw=load_guess_kw, renewable_kw=guess_kw), actual, inside_band)


def _is_within(actual_kw: float, forecast_kw: float, band_pct: float) -> bool:
    return abs(actual_kw - forecast_kw) <= forecast_kw * band_pct / 100
