"""The control step: from a situation to a decision. The same situation and policy give the same decision.

1. Without a fresh forecast, estimate one from the meters (`estimate.py`).
2. Find the safe settings that burn the least fuel, curtailing if need be (`least_fuel.py`).
3. Keep the settings in force if they are safe, and a change has no safe way, or would neither save enough
   nor ride through another loss.
4. Find that way (`moves.py`), add the fallbacks, and put it all in steps (`staging.py`).

Only a time limit in the policy makes it read a clock.
"""

import math
from dataclasses import dataclass, field, replace

from droopflow.control.estimate import estimate_forecast
from droopflow.control.least_fuel import plan_least_fuel
from droopflow.control.moves import plan_rollout
from droopflow.control.situation import Situation
from droopflow.control.staging import Step, stage
from droopflow.errors import InfeasibleError
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.model.settings import Settings, apply_settings
from droopflow.physics.flow import solve_flow
from droopflow.physics.flow_result import FlowResult
from droopflow.physics.metrics import highest_fuel_rate
from droopflow.safety.fallback import fallback_settings
from droopflow.safety.losses import weaknesses
from droopflow.safety.screen import Screening, screen_case
from droopflow.search.executor import Executor
from droopflow.search.options import SearchOptions

# A stored kWh, in kWh at the dearest rate: it goes through the battery's losses twice.
_STORED_WORTH = 1.25


@dataclass(frozen=True)
class Policy:
    """How to search, and the share of the fuel that a change of safe settings must save."""

    search: SearchOptions = field(default_factory=SearchOptions)
    min_saving_pct: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Decision:
    """Safe settings, and the steps that lead to them. `case` is on them, at the `forecast` that was used.

    `savings` has each metric of the settings in force less the decision's, if those have an equilibrium.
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


class NoSafePlanError(InfeasibleError):
    """No setting passes the screen. `shed_kw` is the load whose shedding would change that, if any."""

    def __init__(self, reason: str, shed_kw: float) -> None:
        super().__init__(reason)
        self.shed_kw = shed_kw


def decide(situation: Situation, policy: Policy, executor: Executor | None = None) -> Decision:
    """Raises InfeasibleError if neither new settings nor those in force are safe."""
    if situation.readings is not None:
        estimate = estimate_forecast(situation.case, situation.forecast, situation.start, situation.readings)
        situation = replace(situation, forecast=estimate)
    case = apply_forecast(situation.case, situation.forecast)
    if situation.target is not None:
        return _go_back(case, situation, situation.target)
    start, held = situation.start, situation.held
    found = plan_least_fuel(case, start=start, held=held, options=policy.search, executor=executor)
    plan = found.plan
    if plan is None:
        if kept := _keep(case, situation, "no other safe plan was found"):
            return kept
        remedy = f"; shed {math.ceil(found.shed_kw):,} kW of load" if found.shed_kw else ""
        raise NoSafePlanError(found.reason.rstrip(".") + remedy, found.shed_kw)
    if plan.savings is not None:
        saved = plan.savings["fuel"] + _stored_energy_saved(case, start, plan.flow)
        if saved <= policy.min_saving_pct / 100 * abs(plan.metrics["fuel"] + saved):
            reason = f"a change would save no more than {policy.min_saving_pct:g} % of the fuel"
            kept = _keep(case, situation, reason)
            if kept and weaknesses(case, kept.screening.losses) <= weaknesses(case, plan.screening.losses):
                return replace(kept, ride_through_cost=plan.ride_through_cost)
    try:
        moves = plan_rollout(case, start, plan.settings, held=held)
    except InfeasibleError as error:
        if kept := _keep(case, situation, str(error)):
            return kept
        raise
    decision = _decision(case, situation, plan.settings, plan.screening, moves)
    return replace(decision, ride_through_cost=plan.ride_through_cost, notes=plan.notes)


def _stored_energy_saved(case: Case, start: Settings, planned: FlowResult) -> float:
    """As the fuel that would put it back. Else settings that drain a battery would always be kept."""
    stores = {unit.id for unit in case.generators if unit.storage}
    if not stores:
        return 0.0
    before_kw, after_kw = (
        sum(max(unit.p_kw, 0.0) for unit in flow.generators if unit.id in stores)
        for flow in (solve_flow(apply_settings(case, start)), planned)
    )
    return _STORED_WORTH * max(map(highest_fuel_rate, case.generators)) * (before_kw - after_kw)


def _keep(case: Case, situation: Situation, reason: str) -> Decision | None:
    """The settings in force, if they are safe."""
    screening = screen_case(apply_settings(case, situation.start), held=situation.held)
    if not screening.safe:
        return None
    return replace(_decision(case, situation, situation.start, screening, ()), kept_because=reason)


def _go_back(case: Case, situation: Situation, target: Settings) -> Decision:
    settings = situation.start | target.only(set(case.unit_ids) - set(situation.held))
    screening = screen_case(apply_settings(case, settings), held=situation.held)
    if not screening.safe:
        raise InfeasibleError(f"its settings are not safe now: {'; '.join(screening.faults)}")
    moves = plan_rollout(case, situation.start, settings, held=situation.held)
    return _decision(case, situation, settings, screening, moves)


def _decision(
    case: Case, situation: Situation, settings: Settings, screening: Screening, moves: tuple[Settings, ...]
) -> Decision:
    planned, held = apply_settings(case, settings), situation.held
    flow, before = solve_flow(planned), solve_flow(apply_settings(case, situation.start))
    # A fallback pivots about one operating point, and there is no single one while a held unit is in doubt.
    in_doubt = any(len(possible) > 1 for possible in held.values())
    fallbacks = settings if in_doubt else fallback_settings(planned, screening.losses) | settings.only(held)
    return Decision(
        forecast=situation.forecast,
        settings=settings,
        fallbacks=fallbacks,
        steps=stage(situation.units, moves, settings, fallbacks),
        case=planned,
        flow=flow,
        screening=screening,
        savings={name: before.metrics[name] - flow.metrics[name] for name in before.metrics},
    )
