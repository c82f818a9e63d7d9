"""The demo for people: a line an interval as the day goes by, then the totals."""

from collections.abc import Sequence

from rich.text import Text

from mgcc.demo.results import Outcome, PlayedInterval, summarise
from mgcc.demo.scenario import INTERVAL_HOURS

# Heading and width. With the verdict, a line fits 80 columns.
_COLUMNS = (
    ("time", 5),
    ("load", 5),
    ("wind", 5),
    ("dump", 4),
    ("Hz", 6),
    ("V min", 5),
    ("V max", 5),
    ("plan", 4),
    ("acks", 4),
    ("fuel", 5),
    ("fixed", 7),
)
LEGEND = "Power in kW. fixed: the fuel on fixed droop. *: outside the forecast's band."
SCHEDULE_LEGEND = (
    "wind includes PV. On fixed droop every set runs; `mgcc simulate` compares with better rules."
)


def heading() -> Text:
    """The line above the intervals."""
    return Text(_aligned([name for name, _ in _COLUMNS]) + "  limits", style="bold")


def interval_line(played: PlayedInterval, *, agents: int) -> Text:
    """One interval as the plant saw it."""
    quarter, outcome = played.quarter, played.controlled
    cells = [
        f"{quarter.time:%H:%M}",
        _figure(quarter.actual.load_kw, 0),
        _figure(sum(quarter.actual.renewable_kw.values()), 0),
        _figure(outcome.dumped_kwh / INTERVAL_HOURS, 0),
        _figure(outcome.frequency_hz, 3),
        _figure(outcome.v_min_pu, 3),
        _figure(outcome.v_max_pu, 3),
        str(played.version or "-"),
        f"{len(played.acknowledged_by)}/{agents}",
        _figure(outcome.fuel, 0),
        _figure(played.fixed_droop.fuel, 0) if played.fixed_droop.converged else "failed",
    ]
    verdict = _verdict(outcome) + ("" if quarter.inside_band else " *")
    line = Text.assemble(_aligned(cells), "  ", (verdict, "red" if outcome.violations else "green"))
    if played.events:
        charges = (f"{unit} at {soc_pct:.0f} %" for unit, soc_pct in outcome.soc_pct.items())
        line.append(f"\n      {'; '.join([*played.events, *charges])}", style="cyan")
    if played.boundary_violations:
        line.append(f"\n      until its plan came: {'; '.join(played.boundary_violations)}", style="red")
    if not played.acknowledged:
        line.append(f"\n      {played.state}: {played.message}", style="yellow")
    return line


def summary_rows(played: Sequence[PlayedInterval]) -> list[tuple[str, str, str]]:
    """Each total under the controller and on fixed droop."""
    totals = summarise(played)
    labels = {
        "fuel": f"fuel in the {totals['compared_intervals']} intervals that both hold",
        "survived_losses": f"of {totals['checked_losses']:,} losses of a unit in those, it would survive",
        "dumped_kwh": "dumped energy, kWh",
        "violating_intervals": "intervals with a violation",
        "failed_intervals": "intervals with no equilibrium",
    }
    return [
        (label, f"{totals[key]:,.0f}", f"{totals[f'fixed_droop_{key}']:,.0f}")
        for key, label in labels.items()
    ]


def conclusion(played: Sequence[PlayedInterval]) -> str:
    """The day in a few sentences."""
    totals = summarise(played)
    lines = [
        f"Every agent acknowledged {totals['acknowledged_intervals']} of {len(played)} intervals.",
        f"Load or wind left the forecast's error band in {totals['outside_band_intervals']}.",
        f"A limit was broken at {totals['violating_boundaries']} of the boundaries between them.",
    ]
    if (saved_pct := totals["fuel_saved_pct"]) is not None:
        change = f"{abs(saved_pct):.1f} % {'less' if saved_pct >= 0 else 'more'}"
        lines.insert(0, f"The controller burnt {change} fuel than fixed droop.")
    return "\n".join(lines)


def _verdict(outcome: Outcome) -> str:
    return "; ".join(outcome.violations) or "held"


def _figure(value: float | None, decimals: int) -> str:
    return "-" if value is None else f"{value:.{decimals}f}"


def _aligned(cells: Sequence[str]) -> str:
    return " ".join(cell.rjust(width) for cell, (_, width) in zip(cells, _COLUMNS, strict=True))
