"""What an operator may choose about the control loop."""

from dataclasses import dataclass, field

from mgcc.rpc.clock import Clock

DEFAULT_BUDGET = 1_000
DEFAULT_MIN_SAVING_PCT = 0.1
# A plan for a boundary starts this long, and the deadline, before it.
BOUNDARY_ROLLOUT_S = 30.0


@dataclass(frozen=True, kw_only=True)
class LoopOptions:
    """Shared by every microgrid of a service. `mgcc serve --help` describes each."""

    advisory: bool = False
    open_loop: bool = False
    ack_timeout_s: float = 5.0
    lifetime_s: float = 2400.0
    forecast_age_s: float = 3600.0
    boundary_lead_s: float = 60.0
    telemetry_period_s: float = 60.0
    kept_intervals: int = 1_000
    requests_per_s: int = 100
    clock: Clock = field(default_factory=Clock)


@dataclass(frozen=True, kw_only=True)
class StudyLimits:
    """How much of the machine the studies get. `mgcc serve --help` describes each."""

    at_once: int = 1
    niceness: int = 15
    most_open: int = 20
    kept: int = 100
