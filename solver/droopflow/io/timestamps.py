"""The time column of a table, as instants that rise."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from difflib import get_close_matches
from zoneinfo import ZoneInfo, available_timezones

from droopflow.errors import InputError
from droopflow.io.validation import shown

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_STAMP = re.compile(
    r"(?P<date>.+?)"
    r"(?:[t, ]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?)?"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4})")
_NAMED_MONTH = re.compile(r"(?:(\d\d?)[-. ]+([a-z]{3,})|([a-z]{3,})[. ]+(\d\d?))[-,. ]+(\d{4})")
_USE_ISO = "write the date and time as 2030-01-31 14:15, or with its offset as 2030-01-31T14:15+01:00"
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?(?:Z|[-+]\d\d:\d\d)?")
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])([01]?\d)(?::?([0-5]\d))?")
# Excel counts days. Five digits from 3 up are the years 1982 to 2173, and no row number or year.
_SERIAL = re.compile(r"([3-9]\d{4})([.,]\d+)?")
_DAY_FRACTION = re.compile(r"0([.,]\d+)?")
_SERIAL_EPOCH = datetime(1899, 12, 30)
_MIDNIGHT = re.compile(r"[T ]0?0:00(?::00)?$")


def parse_timezone(name: str | None) -> tzinfo | None:
    """The zone with a name such as Europe/Berlin or UTC, or with an offset such as +01:00."""
    if name is None:
        return None
    folded = name.strip().lower().replace(" ", "_")
    if folded in ("utc", "z"):
        return UTC
    if match := _OFFSET.fullmatch(folded):
        return _fixed_zone(*match.groups())
    zones = {zone.lower(): zone for zone in sorted(available_timezones())}
    if folded not in zones:
        nearest = get_close_matches(folded, zones, n=1, cutoff=0.8)
        nearest += [zone for zone in zones if zone.endswith(f"/{folded}")]
        example = zones[nearest[0]] if nearest else "Europe/Berlin"
        raise InputError(f"unknown time zone {shown(name)}; give a name such as {example}, or UTC, or +01:00")
    return ZoneInfo(zones[folded])


def _fixed_zone(sign: str, hours: str, minutes: str | None) -> timezone:
    offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
    return timezone(-offset if sign == "-" else offset)


def join_date_and_time(date: str, time: str) -> str:
    """One text from a date cell and a time cell, either of which may be Excel's number."""
    if serial := _SERIAL.fullmatch(date):
        date = _from_serial(serial).isoformat()
    if fraction := _DAY_FRACTION.fullmatch(time):
        minutes, seconds = divmod(_seconds_of(fraction[1]), 60)
        time = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return f"{_MIDNIGHT.sub('', date)} {time}"


def _from_serial(serial: re.Match[str]) -> datetime:
    return _SERIAL_EPOCH + timedelta(days=int(serial[1]), seconds=_seconds_of(serial[2]))


def _seconds_of(decimals: str | None) -> int:
    """The time that the decimals of a day give: a whole minute, if one rounds to these digits."""
    if not decimals:
        return 0
    seconds = 86_400 * float(decimals.replace(",", "."))
    minute = 60 * round(seconds / 60)
    return minute if abs(seconds - minute) <= 43_200 * 0.1 ** (len(decimals) - 1) else round(seconds)


class TimeReader:
    """Reads one column from the top down. Times without an offset are in `zone`, or this computer's."""

    def __init__(self, texts: Iterable[str], zone: tzinfo | None) -> None:
        self._zone = zone
        self._previous: datetime | None = None
        dates = [match for text in texts if (match := _YEAR_LAST.match(text))]
        day_first = any(int(date[1]) > 12 or date[2] == "." for date in dates)
        month_first = any(int(date[3]) > 12 for date in dates)
        self._day_first = day_first if day_first != month_first else None

    def read(self, text: str) -> datetime:
        """The next instant, with a fixed offset. A ValueError holds the remedy."""
        try:
            written = self._parse(text)
            readings = [written] if written.tzinfo else self._on_the_clock(written)
            # The hour that a clock change repeats is told apart by the order of the rows.
            later = [time for time in readings if self._previous is None or time > self._previous]
        except (OverflowError, OSError):
            raise ValueError(_USE_ISO) from None
        if not later:
            raise ValueError("that is not after the row above; sort the rows by time and give each time once")
        self._previous = later[0]
        return later[0]

    def _parse(self, text: str) -> datetime:
        if _PLAIN_ISO.fullmatch(text):
            with suppress(ValueError):  # 24:00 is read below
                return datetime.fromisoformat(text)
        if serial := _SERIAL.fullmatch(text):
            return _from_serial(serial)
        stamp = _STAMP.fullmatch(" ".join(text[:100].lower().split()))
        date = self._date(stamp["date"]) if stamp else None
        try:
            return _on_date(date, stamp) if stamp and date else datetime.fromisoformat(text)
        except ValueError:
            raise ValueError(_USE_ISO) from None

    def _date(self, text: str) -> tuple[int, int, int] | None:
        """Year, month and day."""
        if match := _YEAR_FIRST.fullmatch(text):
            return int(match[1]), int(match[2]), int(match[3])
        if match := _YEAR_LAST.fullmatch(text):
            first, second, year = int(match[1]), int(match[3]), int(match[4])
            if self._day_first is None and first != second:
                raise ValueError(f"the column does not show whether day or month comes first; {_USE_ISO}")
            return (year, second, first) if self._day_first else (year, first, second)
        if match := _NAMED_MONTH.fullmatch(text):
            for month, name in enumerate(_MONTHS, start=1):
                if name.startswith(match[2] or match[3]):
                    return int(match[5]), month, int(match[1] or match[4])
        return None

    def _on_the_clock(self, written: datetime) -> list[datetime]:
        """The one or two instants at which the zone's clocks show this time."""
        if self._zone is not None:
            offset = self._zone.utcoffset(written)
            if offset is not None and offset == self._zone.utcoffset(written.replace(fold=1)):
                return [datetime.combine(written, written.time(), timezone(offset))]
        instants = {written.replace(tzinfo=self._zone, fold=fold).timestamp() for fold in (0, 1)}
        if len(instants) == 1 and self._zone is None:
            return [written.astimezone()]
        local = [datetime.fromtimestamp(instant, UTC).astimezone(self._zone) for instant in sorted(instants)]
        # Python compares two times of one zone by their clock faces, so fix each offset.
        readings = [
            time.replace(tzinfo=timezone(time.utcoffset() or timedelta()), fold=0)
            for time in local
            if time.replace(tzinfo=None) == written
        ]
        if not readings:
            raise ValueError(
                "the clocks skip that time; name the table's time zone, or give every time its offset"
            )
        return readings


def _on_date(date: tuple[int, int, int], stamp: re.Match[str]) -> datetime:
    hour, minute = int(stamp["hour"] or 0), int(stamp["minute"] or 0)
    second = float((stamp["second"] or "0").replace(",", "."))
    if (hour, minute, second) > (24, 0, 0) or max(minute, second) >= 60 or (stamp["half"] and hour > 12):
        raise ValueError("no such time of day")
    if stamp["half"]:
        hour = hour % 12 + (12 if stamp["half"] == "pm" else 0)
    zone = UTC if stamp["utc"] else None
    if stamp["sign"]:
        zone = _fixed_zone(stamp["sign"], stamp["hours"], stamp["minutes"])
    return datetime(*date, tzinfo=zone) + timedelta(hours=hour, minutes=minute, seconds=second)
