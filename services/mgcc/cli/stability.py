"""`mgcc stability`."""

from typing import TYPE_CHECKING

from mgcc.cli.output import (
    CaseArgument,
    JsonOption,
    LoadScaleOption,
    NoLimitsOption,
    OpenOption,
    console,
    print_json,
    say,
    split_list,
    table,
)

if TYPE_CHECKING:
    from droopflow.physics.stability.assessment import StabilityResult


def command(
    case_source: CaseArgument,
    load_scale: LoadScaleOption = None,
    open_lines: OpenOption = None,
    no_limits: NoLimitsOption = False,
    as_json: JsonOption = False,
) -> None:
    """Check small-signal stability: the worst mode, the units in it, and the gain margin."""
    from droopflow.io.case_file import load_case
    from droopflow.physics.stability.assessment import assess_stability

    case = load_case(case_source)
    result = assess_stability(
        case,
        load_scale=load_scale,
        open_lines=None if open_lines is None else split_list(open_lines),
        enforce_limits=not no_limits,
    )
    if as_json:
        print_json(result.to_dict())
    else:
        _show(case.name, result)


def _show(name: str, result: "StabilityResult") -> None:
    from droopflow.physics.stability.assessment import MOST_MARGIN

    def margin(factor: float) -> str:
        return f"at least {factor:g}" if factor == MOST_MARGIN else f"{factor:.3g}" if factor else "none"

    shares = sorted(result.participation.items(), key=lambda entry: -entry[1])
    share_rows = [(unit, f"{100 * share:.1f}") for unit, share in shares]
    margins = {"all": result.gain_margin, "P alone": result.p_gain_margin, "Q alone": result.q_gain_margin}
    margin_rows = [(gains, margin(factor)) for gains, factor in margins.items()]
    screen, mode = console(), result.worst_mode
    screen.print(table("Worst mode", ("unit", "participation %"), share_rows), "")
    screen.print(table("Gain margins", ("gains", "stable up to a factor of"), margin_rows), "")
    if result.windows:
        window_rows = [
            (
                unit,
                *(
                    (f"{window.p_droop_min_pct:.3g}", f"{window.p_droop_max_pct:.3g}")
                    if window
                    else ("none",) * 2
                ),
            )
            for unit, window in result.windows.items()
        ]
        screen.print(
            table("Stable P droop, unit by unit", ("unit", "least droop %", "most droop %"), window_rows), ""
        )
    for assumption in result.assumptions:
        say(f"assumed: {assumption}")
    if result.sharing_time_s is not None:
        say(f"The units share load with time constants of up to {result.sharing_time_s:,.1f} s.")
    swing = f" ± {mode.imag:.4g}j /s ({mode.frequency_hz:.3g} Hz, damping {100 * mode.damping:.1f} %)"
    verdict = "stable" if result.stable else "unstable"
    say(f"{name}: {verdict}, worst mode {mode.real:+.4g}{swing if mode.imag else ' /s'}")
