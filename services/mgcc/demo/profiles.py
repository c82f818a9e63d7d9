"""SimBench's load, wind and sun, scaled to a case. `data/README.md` has their source and licence."""

import csv
from datetime import datetime
from importlib.resources import files
from itertools import cycle

from droopflow.model.case import Case
from droopflow.model.forecast import Forecast


def profiles(case: Case, extract: str) -> list[tuple[datetime, Forecast]]:
    """The rows of "week", "may" or "year". They peak at the case's load; wind farms alternate winds."""
    table = files("mgcc.demo").joinpath(f"data/simbench-{extract}.csv").read_text(encoding="utf-8")
    winds, peak_kw = cycle(("wind_1_pu", "wind_2_pu")), case.load_kw
    columns = [
        (source, "solar_pu" if source.kind == "solar" else next(winds))
        for source in case.renewables
        if source.kind != "constant"
    ]
    return [
        (
            datetime.fromisoformat(row["time"]),
            Forecast(
                load_kw=peak_kw * float(row["load_pu"]),
                renewable_kw={source.id: source.rated_kw * float(row[name]) for source, name in columns},
            ),
        )
        for row in csv.DictReader(table.splitlines())
    ]
