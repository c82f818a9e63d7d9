"""Line and scatter charts."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal, NamedTuple

from markupsafe import Markup

from mgcc.report import svg
from mgcc.report.svg import FAINT, GREY, VERMILION, Point, hinted, path, shortened, tag, text, width_of

_TOP_PX, _RIGHT_PX, _BOTTOM_PX = 30, 24, 44
_MOST_MARKED_POINTS = 400


class Sample(NamedTuple):
    """A point of a series. A line does not reach back from one that is not `joined`."""

    x: float
    y: float
    hint: str = ""
    joined: bool = True


@dataclass(frozen=True)
class Series:
    """Samples in one style. Styles differ in shape too, so that colour is never the only clue."""

    name: str
    samples: Sequence[Sample]
    colour: str
    style: Literal["line", "dashed", "dots", "diamond"] = "line"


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
    size: tuple[int, int] = (1080, 320),
) -> Markup:
    """The series on shared axes, with a line at each limit. With `x_names`, x is an index into them."""
    width, height = size
    samples = [sample for each in series for sample in each.samples if _is_finite(sample)]
    bottom, right = height - _BOTTOM_PX, width - _RIGHT_PX
    y = _number_axis([*(sample.y for sample in samples), *y_limits], bottom, _TOP_PX, 45)
    left = 32 + max(width_of(label) for _, label in y.ticks)
    if x_names:
        x = _name_axis(x_names, left, right)
    else:
        x = _number_axis([sample.x for sample in samples], left, right, 75)
    parts = []
    for at, label in y.ticks:
        parts += [path([(left, at), (right, at)], FAINT), text(left - 6, at + 4, label, "end", fill=GREY)]
    for at, label in x.ticks:
        parts += [
            path([(at, bottom), (at, bottom + 4)], GREY),
            text(at, bottom + 17, label, "middle", fill=GREY),
        ]
    parts += [
        path([(left, _TOP_PX), (left, bottom), (right, bottom)], GREY),
        text((left + right) / 2, height - 8, x_label, "middle", font_size=12),
        text(-(_TOP_PX + bottom) / 2, 14, y_label, "middle", font_size=12, transform="rotate(-90)"),
    ]
    for limit in y_limits:
        at = y.place(limit)
        parts += [
            path([(left, at), (right, at)], VERMILION, stroke_dasharray="8 4"),
            text(right, at - 4, f"limit {limit:g}", "end", fill=VERMILION),
        ]
    for each in series:
        parts += [*_draw(each, x, y), *_key(each, left + 10)]
        left += 44 + width_of(each.name)
    return svg.picture(width, height, f"{y_label} against {x_label}", parts, 0.7)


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
    if series.style in ("line", "dashed") and len(points) > 1:
        dashes = "4 3" if series.style == "dashed" else "none"
        yield path(points, series.colour, stroke_width=1.6, stroke_dasharray=dashes)


def _draw(series: Series, x: _Axis, y: _Axis) -> Iterator[Markup]:
    runs: list[list[tuple[Point, str]]] = []
    for finite, samples in groupby(series.samples, _is_finite):
        for k, sample in enumerate(samples if finite else ()):
            if k == 0 or not sample.joined:
                runs.append([])
            runs[-1].append(((x.place(sample.x), y.place(sample.y)), sample.hint))
    for run in runs:
        yield from _stroke(series, [at for at, _ in run])
        if len(run) == 1 or series.style == "dots" or len(series.samples) <= _MOST_MARKED_POINTS:
            yield from (hinted(hint, _marker(series, at), data_series=series.name) for at, hint in run)


def _key(series: Series, x: float) -> Iterator[Markup]:
    yield from _stroke(series, [(x - 10, 12), (x + 10, 12)])
    yield _marker(series, (x, 12))
    yield text(x + 14, 16, series.name, font_size=12)
