"""A study's result as tables."""

from typing import TYPE_CHECKING

from mgcc.cli.output import console, say, table

if TYPE_CHECKING:
    from droopflow.studies.common.result import StudyResult

MOST_FRONT_ROWS = 12


def _show_front(result: "StudyResult") -> None:
    stride = -(-len(result.front) // MOST_FRONT_ROWS)
    rows = [
        (
            f"{k + 1}{' (chosen)' if plan is result.chosen else ''}",
            *(f"{plan.metrics[name]:.6g}" for name in result.objectives),
        )
        for k, plan in enumerate(result.front)
        if k % stride == 0 or plan is result.chosen or plan is result.front[-1]
    ]
    console().print(table("Front", ("plan", *result.objectives), rows), "")


def show_study(result: "StudyResult") -> None:
    """Print the front, and the chosen plan."""
    if len(result.front) > 1:
        _show_front(result)
    screen, plan = console(), result.chosen
    units = [
        (
            unit.id,
            unit.bus,
            f"{droop.p0_kw:,.1f}",
            f"{droop.q0_kvar:,.1f}",
            f"{droop.f0_hz:.4f}",
            f"{droop.v0_pu:.4f}",
            f"{droop.p_droop_pct:.3f}",
            f"{droop.q_droop_pct:.3f}",
        )
        for unit, droop in zip(plan.case.generators, plan.settings.droop.values(), strict=True)
    ]
    screen.print(
        table(
            "Droop settings",
            ("unit", "bus", "p0 kW", "q0 kvar", "f0 Hz", "v0 pu", "P droop %", "Q droop %"),
            units,
        ),
        "",
    )
    if plan.case.dump_loads:
        loads = [
            (load.id, load.bus, f"{load.p_kw:,.1f}", f"{load.q_kvar:,.1f}") for load in plan.case.dump_loads
        ]
        screen.print(table("Dump loads", ("load", "bus", "P kW", "Q kvar"), loads), "")
    saved = {name: f"{value:.6g}" for name, value in (plan.savings or {}).items()}
    metrics = [(name, f"{value:.6g}", saved.get(name, "")) for name, value in plan.metrics.items()]
    screen.print(table("Metrics", ("metric", "value", "saved"), metrics), "")
    screening = plan.screening
    margins = [(name, f"{value:.4g}") for name, value in screening.margins.items()]
    screen.print(table("Least margins", ("limit", "margin"), margins), "")
    for limit in screening.binding:
        say(f"binding: {limit}")
    for fault in screening.faults:
        say(f"not safe to send: {fault}")
    effort = f"{result.evaluations:,} evaluations in {result.search_seconds:.2f} s"
    say(f"plans on the front: {len(result.front)}; {effort}{', interrupted' if result.interrupted else ''}")
