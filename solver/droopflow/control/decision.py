"""What the control step is asked to go by, and what it answers."""

from dataclasses import dataclass, field

from droopflow.control.outlook import Outlook
from droopflow.control.staging import Step
from droopflow.errors import DroopflowError, InfeasibleError
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast
from droopflow.model.settings import Settings
from droopflow.physics.flow_result import FlowResult
from droopflow.safety.screen import Screening
from droopflow.search.options import SearchOptions


@dataclass(frozen=True)
class Policy:
    """How to search, and the share of the fuel that a change of safe settings must save."""

    search: SearchOptions = field(default_factory=SearchOptions)
    min_saving_pct: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Decision:
    """Safe settings, and the steps that lead to them.

    `case` has what is on the bus, on those settings, at the `forecast` that was used. `savings` has each
    metric of the settings in force less the decision's, if those have an equilibrium. The next decision is
    due after `lasts_s` at the latest, and as soon as a set that is `awaited` is ready.
    """

    forecast: Forecast
    settings: Settings
    fallbacks: Settings
    steps: tuple[Step, ...]
    case: Case
    flow: FlowResult
    screening: Screening
    savings: dict[str, float]
    ride_through_cost: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    kept_because: str = ""
    outlook: Outlook = ()
    lasts_s: float | None = None
    awaited: frozenset[str] = frozenset()


class MetersDisagreeError(DroopflowError):
    """The powers fit no state, as when a bad meter hides among reports from both sides of a gust."""


class NoSafePlanError(InfeasibleError):
    """No setting passes the screen. `shed_kw` is the load whose shedding would change that, if any.

    `remedies` are still worth sending: they warm up sets, and shed loads where that eases a shortage.
    `checked_at` is the forecast for which they were chosen, and any shedding was screened.
    """

    def __init__(self, reason: str, shed_kw: float = 0.0) -> None:
        super().__init__(reason)
        self.shed_kw = shed_kw
        self.remedies = Settings()
        self.checked_at: Forecast | None = None
        self.lasts_s: float | None = None
        self.awaited = frozenset[str]()
