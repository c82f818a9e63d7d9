"""The stability of a case: its worst mode, who takes part in it, and how far the gains may go."""

import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from typing import Any

from droopflow.errors import InfeasibleError
from droopflow.model.case import Case
from droopflow.model.grid import to_grid
from droopflow.physics.batch import solve_batch
from droopflow.physics.flow import adjusted, solve_flow
from droopflow.physics.stability.model import linearise
from droopflow.physics.topology import topology_of

LEAST_MARGIN, MOST_MARGIN = 1e-4, 100.0
_SCAN_STEP, _PRECISION = 1.25, 1e-4


@dataclass(frozen=True)
class Mode:
    """An eigenvalue in 1/s, with its frequency and its damping ratio."""

    real: float
    imag: float
    frequency_hz: float
    damping: float


@dataclass(frozen=True)
class StabilityResult:
    """A margin is the factor on gains at which stability is lost, at the same operating point.

    It is below 1 for an unstable case, 0 if no factor down to 0.0001 is stable, and at most 100.
    """

    stable: bool
    worst_mode: Mode
    participation: dict[str, float]  # by unit; the shares add up to 1
    gain_margin: float
    p_gain_margin: float
    q_gain_margin: float

    def to_dict(self) -> dict[str, Any]:
        """What `mgcc stability --json` prints."""
        return asdict(self)


def assess_stability(
    case: Case,
    *,
    load_scale: float | None = None,
    open_lines: Iterable[str] | None = None,
    enforce_limits: bool = True,
) -> StabilityResult:
    """Assess the operating point that `solve_flow` finds with the same options.

    Raises `InfeasibleError` if there is none.
    """
    grid = to_grid(adjusted(case, load_scale, open_lines))
    topology = topology_of(grid)
    flows = solve_batch(grid, topology, grid.points, limited=enforce_limits, detail="phasors")
    if not flows.converged[0]:
        raise InfeasibleError(solve_flow(grid.case, enforce_limits=enforce_limits).message)
    model = linearise(grid, topology, flows)
    p_gain, q_gain = grid.points.p_gain[0], grid.points.q_gain[0]
    worst, shares = model.worst_mode(p_gain, q_gain), model.participation(p_gain, q_gain)
    return StabilityResult(
        stable=model.is_stable(p_gain, q_gain),
        worst_mode=Mode(worst.real, worst.imag, worst.imag / math.tau, -worst.real / (abs(worst) or 1.0)),
        participation={unit.id: float(share) for unit, share in zip(case.generators, shares, strict=True)},
        gain_margin=find_margin(lambda factor: model.is_stable(factor * p_gain, factor * q_gain)),
        p_gain_margin=find_margin(lambda factor: model.is_stable(factor * p_gain, q_gain)),
        q_gain_margin=find_margin(lambda factor: model.is_stable(p_gain, factor * q_gain)),
    )


def find_margin(is_stable: Callable[[float], bool]) -> float:
    """The edge of stability that is met first going up from a stable 1, or down from an unstable one."""
    low = high = 1.0
    if is_stable(1.0):
        while is_stable(high := min(low * _SCAN_STEP, MOST_MARGIN)):
            if high == MOST_MARGIN:
                return MOST_MARGIN
            low = high
    else:
        while not is_stable(low := max(high / _SCAN_STEP, LEAST_MARGIN)):
            if low == LEAST_MARGIN:
                return 0.0
            high = low
    while high > low * (1 + _PRECISION):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return low
