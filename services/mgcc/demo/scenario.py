"""The demo's quarter-hours: SimBench's load and wind as the actuals, and forecasts that miss them."""

import csv
import random
from dataclasses import dataclass
from datetime import datetime
from importlib.resources import files

from droopflow.errors import InputError
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast

INTERVAL_HOURS = 0.25
# From noon to noon, so that the day holds one whole night of surplus wind.
FIRST_INTERVAL = datetime(2016, 1, 6, 12)
# Each error then leaves the band in about 1 of 80 draws.
BAND_IN_STANDARD_DEVIATIONS = 2.5


@dataclass(frozen=True)
class Quarter:
    """What was expected of a quarter-hour, and what happened."""

    time: datetime
    forecast: Forecast
    actual: Forecast
    inside_band: bool


def make_scenario(case: Case, *, intervals: int, seed: int) -> list[Quarter]:
    """Quarter-hours for a case with two wind farms. The week's peak load is the case's load."""
    table = files("mgcc.demo").joinpath("data/simbench-week.csv").read_text(encoding="utf-8")
    rows = [row for row in csv.DictReader(table.splitlines()) if _time(row) >= FIRST_INTERVAL]
    if not 1 <= intervals <= len(rows):
        raise InputError(
            f"--intervals is {intervals}; give 1 to {len(rows)}, which is where the profiles end"
        )
    chance = random.Random(seed)
    return [_quarter(case, row, chance) for row in rows[:intervals]]


def _time(row: dict[str, str]) -> datetime:
    return datetime.fromisoformat(row["time"])


def _quarter(case: Case, row: dict[str, str], chance: random.Random) -> Quarter:
    def guess(actual_kw: float, band_pct: float) -> float:
        return actual_kw / (1 + chance.gauss(0, band_pct / 100 / BAND_IN_STANDARD_DEVIATIONS))

    band = case.error_band
    load_kw = case.load_kw * float(row["load_pu"])
    load_guess_kw = guess(load_kw, band.load_pct)
    inside_band = _is_within(load_kw, load_guess_kw, band.load_pct)
    wind_kw, wind_guess_kw = {}, {}
    for farm, column in zip(case.renewables, ("wind_1_pu", "wind_2_pu"), strict=True):
        wind_kw[farm.id] = farm.rated_kw * float(row[column])
        wind_guess_kw[farm.id] = min(farm.rated_kw, guess(wind_kw[farm.id], band.renewable_pct))
        inside_band &= _is_within(wind_kw[farm.id], wind_guess_kw[farm.id], band.renewable_pct)
    return Quarter(
        _time(row),
        forecast=Forecast(load_kw=load_guess_kw, renewable_kw=wind_guess_kw),
        actual=Forecast(load_kw=load_kw, renewable_kw=wind_kw),
        inside_band=inside_band,
    )


def _is_within(actual_kw: float, forecast_kw: float, band_pct: float) -> bool:
    return abs(actual_kw - forecast_kw) <= forecast_kw * band_pct / 100
