"""The decision for one choice of running sets and shed loads: search, keep or change, and find the way."""

import math
import time
from dataclasses import replace

from droopflow.control.boundary import Boundary, Reach
from droopflow.control.decision import Decision, NoSafePlanError, Policy
from droopflow.control.handover import plan_handover
from droopflow.control.least_fuel import Finding, plan_least_fuel
from droopflow.control.outlook import Period
from droopflow.control.roster import Roster
from droopflow.control.rounding import rounded
from droopflow.control.situation import Situation
from droopflow.control.staging import in_single_writes, parked, stage
from droopflow.errors import InfeasibleError
from droopflow.model.case import Case, as_running
from droopflow.model.settings import Settings, apply_settings, with_start
from droopflow.physics.flow import solve_flow
from droopflow.physics.flow_result import FlowResult
from droopflow.physics.metrics import highest_fuel_rate
from droopflow.safety.band import Corner
from droopflow.safety.fallback import fallback_settings
from droopflow.safety.held import Held, on_the_same_bus
from droopflow.safety.losses import weaknesses
from droopflow.safety.screen import Screening, screen_case, summarise
from droopflow.search.executor import Executor
from droopflow.studies.common.result import Plan
from droopflow.studies.common.runner import time_left
from droopflow.studies.schedule.horizon import OVERRUN_H, with_only
from droopflow.studies.schedule.remedies import Choice
from droopflow.studies.schedule.step_plans import allowance_kw, within_charge

# A stored kWh, in kWh at the dearest rate: it goes through the battery's losses twice.
_STORED_WORTH = 1.25
_FAR_STIFFER = 1.5
# Where sets may be chosen or a boundary is near, a search leaves this share of the time to later ones.
_TIME_KEPT_BACK = 0.4


class Settler:
    """Tries choices for one situation. `period` is what the schedule wants now, if there is one."""

    def __init__(
        self,
        situation: Situation,
        roster: Roster,
        period: Period | None,
        policy: Policy,
        executor: Executor | None,
    ) -> None:
        self._situation, self._roster, self._period = situation, roster, period
        self._policy, self._executor, self._began = policy, executor, time.monotonic()
        self._start, self._held = situation.start, situation.held
        self._devices = situation.devices
        self._found: dict[tuple[Choice, bool], Finding] = {}
        self._boundaries: dict[Choice, Boundary] = {}
        self._in_force: Screening | None = None
        self._case, self._allowances_kw = roster.case, dict[str, float]()
        # A roll-out takes seconds, so a battery has all the power in it that its charge allows that long.
        self._on_the_way = _within_charge(roster.case, OVERRUN_H) if period else roster.case
        if period is not None:
            self._follow_charge(period)

    def _follow_charge(self, period: Period) -> None:
        hours = period.ends_s / 3600
        self._case = _within_charge(self._case, hours + OVERRUN_H)
        for unit in self._case.generators:
            if store := unit.storage:
                wanted_kwh = store.energy_kwh(period.soc_pct.get(unit.id, store.soc_pct))
                self._allowances_kw[unit.id] = allowance_kw(
                    unit, wanted_kwh - store.energy_kwh(store.soc_pct), hours
                )

    def find(self, choice: Choice, *, bridging: bool = False) -> Finding:
        """The plan for a choice, even if its sets are not ready. While `bridging`, batteries give freely."""
        if not choice.running:
            return Finding(plan=None, reason="no generator is on the bus")
        if (choice, bridging) not in self._found:
            self._found[choice, bridging] = self._across(choice, bridging) or self._search(choice, bridging)
        return self._found[choice, bridging]

    def _across(self, choice: Choice, bridging: bool) -> Finding | None:
        """A plan that holds the coming forecast too: over its band, or else at the forecast itself."""
        if boundary := self._boundary(choice):
            for reach in (Reach.BAND, Reach.FORECAST):
                found = self._search(
                    choice, bridging, boundary.corners(with_only(self._case, *choice), reach)
                )
                if found.plan and boundary.reach(found.plan.settings) >= reach:
                    return found
        return None

    def _search(self, choice: Choice, bridging: bool, beyond: tuple[Corner, ...] = ()) -> Finding:
        case, period = with_only(self._case, *choice), self._period
        allowances_kw = {
            unit.id: unit.p_range_kw[1] if bridging else self._allowances_kw.get(unit.id, 0.0)
            for unit in case.generators
            if unit.storage
        }
        return plan_least_fuel(
            case,
            start=self._in_service(case),
            held=self._held_in(case),
            options=time_left(self._policy.search, self._began, 1 - _TIME_KEPT_BACK * bool(period or beyond)),
            executor=self._executor,
            p_kw=dict.fromkeys(case.unit_ids, 0.0) | period.p_kw | self._allowances_kw if period else None,
            allowances_kw=allowances_kw,
            beyond=beyond,
            devices=self._devices,
        )

    def _held_in(self, case: Case) -> Held:
        return {unit: each for unit, each in on_the_same_bus(self._held).items() if unit in case.unit_ids}

    def _boundary(self, choice: Choice) -> Boundary | None:
        situation = self._situation
        if situation.coming is None:
            return None
        if choice not in self._boundaries:
            forecast = situation.coming.replace(unavailable=situation.forecast.unavailable)
            coming = Roster(replace(situation, forecast=forecast)).case
            coming = with_only(coming.model_copy(update={"generators": self._case.generators}), *choice)
            self._boundaries[choice] = Boundary(coming, self._held_in(coming))
        return self._boundaries[choice]

    def _reach(self, choice: Choice, settings: Settings) -> Reach:
        boundary = self._boundary(choice)
        return boundary.reach(settings) if boundary else Reach.BAND

    def settle(self, choice: Choice, warm: frozenset[str], *, bridging: bool = False) -> Decision:
        """Raises InfeasibleError if neither new settings nor those in force are safe for the choice."""
        brief = bridging or self._situation.on_schedule
        kept = self._keep(choice, warm, "the settings in force are still safe") if brief else None
        if kept and self._reach(choice, kept.settings) == Reach.BAND:
            return kept
        found = self.find(choice, bridging=bridging)
        plan = found.plan
        if plan is None:
            if kept := self._keep(choice, warm, "no other safe plan was found"):
                return kept
            remedy = f"; shed {math.ceil(found.shed_kw):,} kW of load" if found.shed_kw else ""
            raise NoSafePlanError(found.reason.rstrip(".") + remedy, found.shed_kw)
        if choice == self._roster.present and not (self._saves_enough(plan) or self._spills_less(plan)):
            reason = f"a change would save no more than {self._policy.min_saving_pct:g} % of the fuel"
            kept = self._keep(choice, warm, reason)
            if kept and self._is_as_safe(choice, kept, plan):
                return replace(kept, ride_through_cost=plan.ride_through_cost)
        try:
            decision = self._change(choice, warm, plan.settings, plan.screening)
        except InfeasibleError as error:
            if kept := self._keep(choice, warm, str(error)):
                return kept
            raise
        return replace(decision, ride_through_cost=plan.ride_through_cost, notes=plan.notes)

    def go_back(self, target: Settings) -> Decision:
        """To an earlier plan's settings, for the units that run in it and now. Nothing is switched."""
        present = self._roster.present
        case = with_only(self._case, *present)
        kept_apart = {*self._held, *target.standby}
        settings = self._in_service(case) | target.only(set(case.unit_ids) - kept_apart)
        settings = rounded(settings, self._start, self._devices)
        screening = self._screen(present, settings)
        if not screening.safe:
            raise InfeasibleError(f"its settings are not safe now: {'; '.join(screening.faults)}")
        return self._change(present, self._roster.warming, settings, screening)

    def _in_service(self, case: Case) -> Settings:
        """The settings in force of the case's units, with none of them on standby unless it is held there."""
        start = self._start.only(case.unit_ids)
        return start.model_copy(update={"standby": start.only(self._held).standby})

    def _whole(self, choice: Choice, warm: frozenset[str], settings: Settings) -> Settings:
        return settings | self._start.only(self._held) | self._roster.off_the_bus(choice, warm)

    def _screen(self, choice: Choice, settings: Settings) -> Screening:
        whole = self._whole(choice, frozenset(), settings)
        # A load that may be on or off must stay in the case for the screen to try both.
        named = whole.only(set(whole.unit_ids).difference(self._held))
        return screen_case(apply_settings(self._case, named), held=self._held)

    def _is_as_safe(self, choice: Choice, kept: Decision, plan: Plan) -> bool:
        kept_weak, plan_weak = (weaknesses(plan.case, each.screening.losses) for each in (kept, plan))
        return kept_weak <= plan_weak and self._reach(choice, kept.settings) >= self._reach(
            choice, plan.settings
        )

    def _saves_enough(self, plan: Plan) -> bool:
        if plan.savings is None:
            return True
        saved = plan.savings["fuel"]
        if self._allowances_kw:
            # Else settings that drain a battery would always be kept.
            before = solve_flow(with_start(plan.case, self._in_service(plan.case)))
            rate = _STORED_WORTH * max(map(highest_fuel_rate, self._case.generators))
            saved += rate * (self._overdrawn_kw(before) - self._overdrawn_kw(plan.flow))
        return saved > self._policy.min_saving_pct / 100 * abs(plan.metrics["fuel"] + saved)

    def _spills_less(self, plan: Plan) -> bool:
        """Of output beyond the forecast: the plan lifts a cap, or has a battery take far more of a gust."""
        old, new = self._start, plan.settings
        caps_kw = (
            (old.renewable_caps_kw[source], cap_kw) for source, cap_kw in new.renewable_caps_kw.items()
        )
        return any(before is not None and after is None for before, after in caps_kw) or any(
            _FAR_STIFFER * new.droop[unit].p_droop_pct < old.droop[unit].p_droop_pct
            for unit in self._allowances_kw.keys() & new.droop.keys()
        )

    def _overdrawn_kw(self, flow: FlowResult) -> float:
        allowed_kw = self._allowances_kw
        return sum(
            max(unit.p_kw - allowed_kw[unit.id], 0.0) for unit in flow.generators if unit.id in allowed_kw
        )

    def _keep(self, choice: Choice, warm: frozenset[str], reason: str) -> Decision | None:
        """The settings in force, if they are for this choice and are safe."""
        if choice != self._roster.present or not choice.running:
            return None
        settings = self._in_service(with_only(self._case, *choice))
        screening = self._in_force = self._in_force or self._screen(choice, settings)
        if not screening.safe:
            return None
        return replace(
            self._decision(self._whole(choice, warm, settings), screening, ()), kept_because=reason
        )

    def _change(
        self, choice: Choice, warm: frozenset[str], settings: Settings, screening: Screening
    ) -> Decision:
        if on_the_same_bus(self._held) != self._held:
            screening = self._screen(choice, settings)
            if not screening.safe:
                raise InfeasibleError(f"a breaker's state is not known, and {summarise(screening.faults)}")
        whole = self._whole(choice, warm, settings)
        return self._decision(
            whole, screening, plan_handover(self._on_the_way, self._start, whole, self._held, self._devices)
        )

    def _decision(self, settings: Settings, screening: Screening, moves: tuple[Settings, ...]) -> Decision:
        situation, held = self._situation, self._held
        planned, in_force = (
            as_running(apply_settings(self._case, settings)),
            apply_settings(self._case, self._start),
        )
        flow = solve_flow(planned)
        before = solve_flow(in_force).metrics if self._roster.present.running else {}
        # A fallback pivots about one operating point, and there is none while a held unit is in doubt.
        in_doubt = any(len(possible) > 1 for possible in held.values())
        fallbacks = settings
        if not in_doubt:
            fallbacks = (
                settings | fallback_settings(planned, screening.losses, self._devices) | settings.only(held)
            )
        steps = stage(situation.units, moves, settings, fallbacks, parked(situation.case, situation.tripped))
        start = {
            unit_id: unit.possible[0] for unit_id, unit in {**situation.units, **situation.tripped}.items()
        }
        return Decision(
            forecast=situation.forecast,
            settings=settings,
            fallbacks=fallbacks,
            steps=in_single_writes(steps, start, self._devices),
            case=planned,
            flow=flow,
            screening=screening,
            savings={name: before[name] - flow.metrics[name] for name in before},
        )


def _within_charge(case: Case, hours: float) -> Case:
    generators = (
        within_charge(unit, unit.storage.energy_kwh(unit.storage.soc_pct), hours) if unit.storage else unit
        for unit in case.generators
    )
    return case.model_copy(update={"generators": tuple(generators)})
