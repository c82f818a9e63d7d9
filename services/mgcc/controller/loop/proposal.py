"""What the loop asks of a planner, and what it gets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from droopflow.errors import InfeasibleError
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast
from droopflow.model.measurement import Measurement
from droopflow.model.settings import Settings
from mgcc.v1 import controller_pb2 as api


@dataclass(frozen=True, kw_only=True)
class Situation:
    """`start` has the likeliest setting of each unit in service, and `held` all that a fixed one may hold.

    With `readings`, they replace the forecast's load and output. With `target`, nothing is searched.
    """

    case: Case
    forecast: Forecast
    start: Settings
    held: Mapping[str, Sequence[Settings]] = field(default_factory=dict)
    readings: Mapping[str, Measurement] | None = None
    target: Settings | None = None
    urgent: bool = False


@dataclass(frozen=True, kw_only=True)
class Proposal:
    """Safe settings and the moves that lead to them. `plan` has the forecast and the figures."""

    settings: Settings
    fallbacks: Settings
    moves: tuple[Settings, ...]
    plan: api.Plan
    kept_because: str = ""


class NoSafePlanError(InfeasibleError):
    """No setting passes the screen. `shed_kw` is the load whose shedding would change that, if any."""

    def __init__(self, reason: str, shed_kw: float) -> None:
        super().__init__(reason)
        self.shed_kw = shed_kw


class Planner(Protocol):
    """Finds the settings of one microgrid. `cluster_fault` says why its last search ran in-process."""

    cluster_fault: str

    async def plan(self, situation: Situation) -> Proposal:
        """Raises InfeasibleError, or TimeoutError at the deadline."""
