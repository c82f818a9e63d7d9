"""Line, area and scatter charts."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby
from typing import Literal, NamedTuple

from markupsafe import Markup

from mgcc.report import svg
from mgcc.report.svg import FAINT, GREY, VERMILION, Point, hinted, path, shortened, tag, text, width_of

_TOP_PX, _RIGHT_PX, _BOTTOM_PX = 30, 24, 44
_KEY_ROW_PX = 16
_MOST_MARKED_POINTS = 400
_CLOCK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400)


class Sample(NamedTuple):
    """A point of a series. A line does not reach back from one that is not `joined`."""

    x: float
    y: float
    hint: str = ""
    joined: bool = True


@dataclass(frozen=True)
class Series:
    """Samples in one style. Styles differ in shape too; "plain" is a line without markers.

    An "area" is filled to the zero line, over those before it.
    """

    name: str
    samples: Sequence[Sample]
    colour: str
    style: Literal["line", "plain", "dashed", "dots", "diamond", "area"] = "line"


@dataclass(frozen=True)
class _Axis:
    place: Callable[[float], float]
    ticks: list[tuple[float, str]]


def chart(
    series: Sequence[Series],
    *,
    x_label: str,
    y_label: str,
    y_limits: Sequence[float] = (),
    x_names: Sequence[str] = (),
    x_clock: bool = False,
    x_span: Sequence[float] = (),
    y_span: Sequence[float] = (),
    size: tuple[int, int] = (1080, 320),
) -> Markup:
    """The series on shared axes, with a line at each limit. The axes reach at least over the spans.

    With `x_names`, x is an index into them; with `x_clock`, it is in `clock_seconds`.
    """
    width, height = size
    samples = [sample for each in series for sample in each.samples if _is_finite(sample)]
    bottom, right = height - _BOTTOM_PX, width - _RIGHT_PX
    keys = list(_key_places(series, width - 80))
    top = _TOP_PX + (keys[-1][1] if keys else 0)
    y = _number_axis([*(sample.y for sample in samples), *y_limits, *y_span], bottom, top, 45)
    left = 32 + max(width_of(label) for _, label in y.ticks)
    if x_names:
        x = _name_axis(x_names, left, right)
    elif x_clock:
        x = _clock_axis([sample.x for sample in samples], left, right)
    else:
        x = _number_axis([*(sample.x for sample in samples), *x_span], left, right, 75)
    parts = []
    for at, label in y.ticks:
        parts += [path([(left, at), (right, at)], FAINT), text(left - 6, at + 4, label, "end", fill=GREY)]
    for at, label in x.ticks:
        parts += [
            path([(at, bottom), (at, bottom + 4)], GREY),
            text(at, bottom + 17, label, "middle", fill=GREY),
        ]
    parts += [
        path([(left, top), (left, bottom), (right, bottom)], GREY),
        text((left + right) / 2, height - 8, x_label, "middle", font_size=12),
        text(-(top + bottom) / 2, 14, y_label, "middle", font_size=12, transform="rotate(-90)"),
    ]
    for limit in y_limits:
        at = y.place(limit)
        parts += [
            path([(left, at), (right, at)], VERMILION, stroke_dasharray="8 4"),
            text(right, at - 4, f"limit {limit:g}", "end", fill=VERMILION),
        ]
    for each, (across, down) in zip(series, keys, strict=True):
        parts += [*_draw(each, x, y), *_key(each, left + 10 + across, 12 + down)]
    return svg.picture(width, height, f"{y_label} against {x_label}", parts, 0.7)


def clock_seconds(time: datetime) -> float:
    """The x of what a clock in the time's own zone shows."""
    return time.replace(tzinfo=UTC).timestamp()


def _is_finite(sample: Sample) -> bool:
    return math.isfinite(sample.x) and math.isfinite(sample.y)


def _number_axis(values: Sequence[float], start: float, end: float, tick_px: float) -> _Axis:
    low, high = min(values, default=0.0), max(values, default=1.0)
    size = max(abs(low), abs(high))
    # Values that differ by round-off alone are drawn as one.
    room = 0.07 * (high - low) if high - low > 1e-7 * size else 0.05 * size or 1.0
    low, high = low - room, high + room
    rough = (high - low) / max(abs(end - start) / tick_px, 3)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= 0.8 * rough)
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))

    def place(value: float) -> float:
        return start + (end - start) * (value - low) / (high - low)

    values = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    form = f",.{decimals}f" if size > 1e-4 else ".4g"
    return _Axis(place, [(place(value), format(value, form)) for value in values])


def _clock_axis(values: Sequence[float], start: float, end: float) -> _Axis:
    low = min(values, default=0.0)
    high = max(max(values, default=0.0), low + 5)
    rough_s = (high - low) / ((end - start) / 70)
    step = next((step for step in _CLOCK_STEPS_S if step >= rough_s), _CLOCK_STEPS_S[-1])
    form = "%H:%M:%S" if step < 60 else "%H:%M"

    def place(value: float) -> float:
        return start + (end - start) * (value - low) / (high - low)

    ticks = range(math.ceil(low / step) * step, math.floor(high) + 1, step)
    return _Axis(place, [(place(tick), format(datetime.fromtimestamp(tick, UTC), form)) for tick in ticks])


def _name_axis(names: Sequence[str], start: float, end: float) -> _Axis:
    pitch, labels = (end - start) / len(names), [shortened(name) for name in names]
    stride = math.ceil((max(map(width_of, labels)) + 12) / pitch)

    def place(index: float) -> float:
        return start + pitch * (index + 0.5)

    return _Axis(place, [(place(k), labels[k]) for k in range(0, len(names), stride)])


def _marker(series: Series, at: Point) -> Markup:
    x, y = at
    if series.style == "diamond":
        return tag("path", d=f"M{x:.1f} {y - 8:.1f}l8 8-8 8-8-8z", fill=series.colour, stroke="white")
    fill = "white" if series.style == "dashed" else series.colour
    return tag(
        "circle", cx=x, cy=y, r=3.2 if series.style == "dots" else 2.4, fill=fill, stroke=series.colour
    )


def _stroke(series: Series, points: list[Point]) -> Iterator[Markup]:
    if series.style in ("line", "plain", "dashed") and len(points) > 1:
        dashes = "4 3" if series.style == "dashed" else "none"
        yield path(points, series.colour, stroke_width=1.6, stroke_dasharray=dashes)


def _draw(series: Series, x: _Axis, y: _Axis) -> Iterator[Markup]:
    if series.style == "area":
        edge = [(x.place(sample.x), y.place(sample.y)) for sample in series.samples]
        corners = " ".join(
            f"{at:.1f},{up:.1f}" for at, up in [(edge[0][0], y.place(0)), *edge, (edge[-1][0], y.place(0))]
        )
        yield hinted(series.name, tag("polygon", points=corners, fill=series.colour))
        return
    runs: list[list[tuple[Point, str]]] = []
    for finite, samples in groupby(series.samples, _is_finite):
        for k, sample in enumerate(samples if finite else ()):
            if k == 0 or not sample.joined:
                runs.append([])
            runs[-1].append(((x.place(sample.x), y.place(sample.y)), sample.hint))
    for run in runs:
        yield from _stroke(series, [at for at, _ in run])
        marked = series.style != "plain" and len(series.samples) <= _MOST_MARKED_POINTS
        if marked or len(run) == 1 or series.style == "dots":
            yield from (hinted(hint, _marker(series, at), data_series=series.name) for at, hint in run)


def _key_places(series: Sequence[Series], room: float) -> Iterator[Point]:
    across = down = 0.0
    for each in series:
        if across and across + 24 + width_of(each.name) > room:
            across, down = 0.0, down + _KEY_ROW_PX
        yield across, down
        across += 44 + width_of(each.name)


def _key(series: Series, x: float, y: float) -> Iterator[Markup]:
    yield from _stroke(series, [(x - 10, y), (x + 10, y)])
    if series.style == "area":
        yield tag("rect", x=x - 10.0, y=y - 5.0, width=20, height=10, fill=series.colour)
    elif series.style != "plain":
        yield _marker(series, (x, y))
    yield text(x + 14, y + 4, series.name, font_size=12)
