"""A series, written in a random spelling, is read back equal or refused; and its options always settle it."""

import csv
import io
import random
from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pytest

from droopflow import InputError
from tests.support.commands import mgcc
from tests.support.series import SITE_PATH, read

SEED, TABLES = 11, 800
ZONES = ("UTC", "Europe/Berlin", "America/New_York", "America/Anchorage", "Asia/Kolkata", "Australia/Sydney")
# Before clock changes in those zones, a leap day, a new year, and days that could be months.
DAYS = (
    "2030-03-30",
    "2030-10-26",
    "2030-03-09",
    "2030-11-02",
    "2030-04-06",
    "2028-02-28",
    "2029-12-31",
    "2012-11-10",
)
DATES = {
    "ymd": ("%Y-%m-%d", "%Y/%m/%d", "%y-%m-%d", "%y/%m/%d", "%Y%m%d"),
    "dmy": ("%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%d/%m/%y", "%d-%m-%Y", "%d %b %Y", "%a %d-%b-%y"),
    "mdy": ("%m/%d/%Y", "%m/%d/%y", "%B %d, %Y"),
}
CLOCKS = ("%H:%M", "%H:%M:%S", "%H.%M", "%H.%M.%S", "%I:%M %p", "%H:%M:%S.000")
UNITS = {"kW": 0, "W": 3, "MW": -3, "kWh": 0, "Wh": 3}


class Written(NamedTuple):
    text: str
    columns: list
    needed: dict  # what no reader could know
    settling: dict
    starts: list
    load_kw: list


def time_cells(rng, starts, step, zone):
    """The headings and the cells of the times, the order of their dates, and whether they need a zone."""
    order = rng.choice(list(DATES))
    date, clock = rng.choice(DATES[order]), rng.choice(CLOCKS)
    both, dash = f"{date} {clock}", rng.choice(["-", " - ", "–"])
    short = clock.removesuffix(".000")
    zoned = {
        "iso": lambda start, end: [start.isoformat()],
        "offset": lambda start, end: [start.isoformat(" ", "minutes")],
        "seconds": lambda start, end: [f"{start.timestamp():.0f}"],
        "milliseconds": lambda start, end: [f"{start.timestamp():.0f}000"],
    }
    local = {
        "plain": lambda start, end: [f"{start:{both}}"],
        "two columns": lambda start, end: [f"{start:{date}}", f"{start:{clock}}"],
        "range": lambda start, end: [f"{start:{date} {short}}{dash}{end:{short}}"],
        "range in a column": lambda start, end: [f"{start:{date}}", f"{start:{short}}{dash}{end:{short}}"],
        "full range": lambda start, end: [f"{start:{both}} - {end:{both}}"],
        "end": lambda start, end: [f"{end:{both}}"],
    }
    kind = rng.choice([*zoned, *local, *local])
    cells = [
        (zoned | local)[kind](start.astimezone(zone), (start + step).astimezone(zone)) for start in starts
    ]
    heading = "period_end" if kind == "end" else rng.choice(["time", "Timestamp", "", "index"])
    return ["Date", "Time"] if len(cells[0]) > 1 else [heading], cells, order, kind in local


def number_cell(value, decimal, thousands, places):
    text = f"{value.normalize():,f}" if places is None else f"{value:,.{places}f}"
    return text.translate({ord(","): thousands, ord("."): decimal})


def written(rng):
    zone, step = ZoneInfo(rng.choice(ZONES)), timedelta(minutes=rng.choice([15, 30, 60]))
    first = (
        datetime.fromisoformat(rng.choice(DAYS)).replace(hour=rng.randrange(24), tzinfo=zone).astimezone(UTC)
    )
    starts = [first + row * step for row in range(rng.choice([2, 3, 6, 30]))]
    headings, rows, order, is_local = time_cells(rng, starts, step, zone)
    needed, title = {}, rng.choice(["", "Harbour, meter 7\n\n", "# exported 2031-01-01 12:00 UTC\n"])
    if is_local:
        place = rng.choice(
            ["option", "title", "heading"] if headings[-1] not in ("", "index") else ["option"]
        )
        needed = {"timezone": zone.key} if place == "option" else {}
        title += f"# times in {zone.key}\n" if place == "title" else ""
        headings[-1] += f" ({zone.key})" if place == "heading" else ""

    grain = rng.choice([Decimal(100), Decimal(4), Decimal("0.5"), Decimal("0.004")])
    least = rng.choice([1, 600, 1000])
    load_kw = [grain * rng.randrange(int(least / grain), int(2400 / grain)) for _ in starts]
    unit, place = rng.choice(list(UNITS)), rng.choice(["heading", "cell", "option", "foreign heading"])
    hours = Decimal(step.seconds) / 3600 if unit.endswith("h") else 1
    numbers = [(value * hours).scaleb(UNITS[unit]) for value in load_kw]
    decimal, other = rng.choice([".,", ",."])
    thousands = rng.choice(["", "", other, other, " ", "'"])
    places = rng.choice([None, max(max(-number.normalize().as_tuple().exponent, 0) for number in numbers)])
    heading, columns = {
        "heading": (f"Load ({unit})", []),
        "cell": ("load_kw", []),
        "option": ("Demand", [f"load_kw=Demand:{unit}"]),
        "foreign heading": (f"Demand [{unit}]", [f"load_kw=Demand [{unit}]"]),
    }[place]
    for row, number in zip(rows, numbers, strict=True):
        row += [number_cell(number, decimal, thousands, places) + f" {unit}" * (place == "cell")]
        row += ["ok"] * bool(columns)

    file = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(file, delimiter=rng.choice(",;\t|"), quoting=quoting)
    writer.writerows([[*headings, heading, *["Status"] * bool(columns)], *rows])
    settling = {"date_order": order, "decimal": decimal, "timezone": zone.key}
    text = title + file.getvalue() + rng.choice(["", "\nEnd of export\n"])
    return Written(text, columns, needed, settling, starts, [float(value) for value in load_kw])


@pytest.fixture(scope="module")
def tables():
    rng = random.Random(SEED)
    return [written(rng) for _ in range(TABLES)]


def test_a_series_is_read_back_equal_or_refused_with_an_option_that_settles_it(tables, write):
    outcomes = Counter()
    for table in tables:
        path, options = write("f.csv", table.text), dict(table.needed)
        while True:
            try:
                result = read(path, *table.columns, **options)
                break
            except InputError as error:
                message = str(error)
            named = [
                key for key in table.settling.keys() - options if f"--{key.replace('_', '-')}" in message
            ]
            assert named, (message, table.text)
            options |= {key: table.settling[key] for key in named}
            outcomes.update(named)
        assert result.starts == table.starts, table.text
        assert result.load_kw == pytest.approx(table.load_kw, rel=1e-12), table.text
        outcomes["at once"] += options == table.needed
    assert outcomes["at once"] > TABLES / 2
    assert min(outcomes["date_order"], outcomes["decimal"]) > 10


def test_the_command_reads_the_same_or_exits_with_status_2(tables, write):
    statuses = Counter()
    for table in tables[:40]:
        flags = [f"--column={each}" for each in table.columns] + [
            f"--timezone={zone}" for zone in table.needed.values()
        ]
        ran = mgcc(
            "flow", SITE_PATH, "--forecast", write("f.csv", table.text), "--no-limits", "--json", *flags
        )
        statuses[ran.status] += 1
        if ran.status != 2:
            assert list(map(datetime.fromisoformat, ran.json["columns"]["time"])) == table.starts
    assert statuses.keys() == {0, 2}
