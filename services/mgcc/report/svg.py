"""Inline SVG from escaped pieces, and the palette. The hues are Okabe and Ito's colour-blind-safe set."""

from collections.abc import Iterable

from markupsafe import Markup

INK, GREY, FAINT = "#1f2933", "#6b7580", "#e3e7eb"
BLUE, SKY, VERMILION = "#0072b2", "#56b4e9", "#d55e00"
GREEN, ORANGE, PURPLE = "#009e73", "#e69f00", "#cc79a7"
HUES = (BLUE, ORANGE, GREEN, PURPLE, SKY, INK)  # vermilion is kept for limits
FONT_PX = 11
CHARACTER_PX = 7.0  # a generous mean, as the reader's font is unknown

Point = tuple[float, float]


def tag(name: str, *children: str, **attributes: str | float) -> Markup:
    """An element. Children and values are escaped unless they are markup; `_` in a name becomes `-`."""
    pairs = Markup().join(
        Markup(' {}="{}"').format(
            key.rstrip("_").replace("_", "-"), f"{value:.1f}" if isinstance(value, float) else value
        )
        for key, value in attributes.items()
    )
    return Markup("<{0}{1}>{2}</{0}>").format(name, pairs, Markup().join(children))


def text(x: float, y: float, words: str, anchor: str = "start", **attributes: str | float) -> Markup:
    """A label on the baseline `y`."""
    return tag("text", words, x=x, y=y, text_anchor=anchor, **attributes)


def path(points: Iterable[Point], stroke: str, **attributes: str | float) -> Markup:
    """Straight lines through the points."""
    steps = " L".join(f"{x:.1f} {y:.1f}" for x, y in points)
    return tag("path", d=f"M{steps}", fill="none", stroke=stroke, **attributes)


def hinted(hint: str, *children: str, **attributes: str | float) -> Markup:
    """A group that shows `hint` under the pointer."""
    return tag("g", tag("title", hint), *children, **attributes)


def picture(
    width: float, height: float, label: str, children: Iterable[str], least_scale: float = 0
) -> Markup:
    """A whole drawing, which shrinks with its page as far as `least_scale`."""
    return tag(
        "svg",
        *children,
        viewBox=f"0 0 {width:.0f} {height:.0f}",
        width=round(width),
        height=round(height),
        style=f"min-width:{width * least_scale:.0f}px",
        role="img",
        aria_label=label,
        font_size=FONT_PX,
        fill=INK,
    )


def shortened(words: str, most: int = 14) -> str:
    """A name cut in the middle, as names tend to differ at their ends."""
    return words if len(words) <= most else f"{words[: most // 2]}…{words[-((most - 1) // 2) :]}"


def width_of(words: str) -> float:
    """About how wide a label is. East Asian characters count double."""
    return CHARACTER_PX * sum(2 if ord(character) >= 0x2E80 else 1 for character in words)
