"""The control step: from a situation to a decision. The same situation and policy give the same decision.

1. Without a fresh forecast, estimate one from the meters (`estimate.py`). Try for any extra room first.
2. Schedule the sets, batteries and switchable loads over the forecasts ahead (`look_ahead.py`).
3. For what that runs now, find the safe settings that burn the least fuel, or keep those in force
   (`settle.py`). If there are none, try more sets, fewer, or less load. Just before a new forecast starts,
   prefer settings that hold that too (`boundary.py`).
4. Warm up each set in time. Until one that is needed is ready, make do with those on the bus.
5. Find the way (`handover.py`), add the fallbacks, and put it all in steps (`staging.py`).

Where a real device takes only some values, in steps, `rounding.py` and `writes.py` see to that.

Only a time limit in the policy makes it read a clock.
"""

import math
import time
from contextlib import suppress
from dataclasses import replace

from droopflow.control.decision import Decision, MetersDisagreeError, NoSafePlanError, Policy
from droopflow.control.estimate import estimate_state
from droopflow.control.handover import plan_handover
from droopflow.control.look_ahead import look_ahead
from droopflow.control.outlook import Outlook
from droopflow.control.roster import START_MARGIN_S, Roster, start_limit_s
from droopflow.control.rounding import fitted
from droopflow.control.settle import Settler
from droopflow.control.situation import Caution, Situation
from droopflow.errors import InfeasibleError
from droopflow.model.limits import ErrorBand
from droopflow.model.settings import by_unit
from droopflow.search.executor import Executor
from droopflow.studies.common.runner import time_left
from droopflow.studies.schedule.remedies import Choice, covers_losses

_SCHEDULE_SHARE_OF_TIME, _CAUTIOUS_SHARE_OF_TIME = 0.3, 0.6
# Clocks are read a little before or after the moment that they were set for.
_TIMING_S = 1.0


def decide(situation: Situation, policy: Policy, executor: Executor | None = None) -> Decision:
    """Raises InfeasibleError if neither new settings nor those in force are safe."""
    began = time.monotonic()
    if situation.readings is not None:
        estimate = estimate_state(situation.case, situation.forecast, situation.start, situation.readings)
        if situation.may_read_again and not estimate.powers_fit:
            raise MetersDisagreeError("the meters disagree")
        situation = replace(situation, forecast=estimate.forecast)
    if situation.caution is not None and situation.target is None:
        with suppress(InfeasibleError):
            cautious = replace(policy, search=time_left(policy.search, began, _CAUTIOUS_SHARE_OF_TIME))
            return decide(_with_room(situation, situation.caution), cautious, executor)
    situation = _with_what_devices_take(situation)
    roster, outlook = Roster(situation), situation.outlook
    if situation.target is None and situation.case.needs_schedule:
        limit_s = _SCHEDULE_SHARE_OF_TIME * (policy.search.time_limit_s or math.inf)
        outlook = look_ahead(situation, roster, limit_s)
    policy = replace(policy, search=time_left(policy.search, began))
    settler = Settler(situation, roster, outlook[0] if outlook else None, policy, executor)
    if situation.target is not None:
        return replace(settler.go_back(situation.target), outlook=outlook)
    decision = _Chooser(situation, roster, outlook, settler).decide()
    unswitched = (
        f"{unit.id} is stoppable, but its agent or device cannot start and stop it, so it stays as it is"
        for unit in roster.generators.values()
        if unit.stoppable and situation.units[unit.id].movable and not situation.units[unit.id].takes_standby
    )
    return replace(decision, notes=(*decision.notes, *unswitched))


def _with_what_devices_take(situation: Situation) -> Situation:
    if not situation.devices:
        return situation
    case, devices = fitted(situation.case, situation.devices)
    units = {key: replace(unit, abilities=devices.get(key)) for key, unit in situation.units.items()}
    return replace(situation, case=case, units=units)


def _with_room(situation: Situation, caution: Caution) -> Situation:
    case, forecast = situation.case, situation.forecast
    band, limits = forecast.error_band or case.error_band, case.limits
    band = ErrorBand(
        load_pct=min(band.load_pct + caution.load_pct, 100),
        renewable_pct=min(band.renewable_pct + caution.renewable_pct, 100),
    )
    room_pu = min(caution.voltage_pu, (limits.v_max_pu - limits.v_min_pu) / 4)
    limits = limits.replace(v_min_pu=limits.v_min_pu + room_pu, v_max_pu=limits.v_max_pu - room_pu)
    return replace(
        situation,
        case=case.model_copy(update={"limits": limits}),
        forecast=forecast.replace(error_band=band),
        readings=None,
        caution=None,
    )


class _Chooser:
    """Turns what the schedule wants into a choice that is safe and can be had now."""

    def __init__(self, situation: Situation, roster: Roster, outlook: Outlook, settler: Settler) -> None:
        self._situation, self._roster, self._outlook, self._settler = situation, roster, outlook, settler
        self._wanted = roster.allowed(
            Choice(outlook[0].running, outlook[0].shed) if outlook else roster.present
        )
        # For each set that the schedule brings in later, the seconds until it must be started.
        self._start_in_s: dict[str, float] = {}
        for period in outlook[1:]:
            for unit in period.running.intersection(roster.generators) - self._wanted.running:
                if roster.fixed.get(unit, True):
                    lead_s = roster.generators[unit].start_s + START_MARGIN_S
                    self._start_in_s.setdefault(unit, period.begins_s - lead_s)
        self._early = frozenset(unit for unit, seconds in self._start_in_s.items() if seconds < _TIMING_S)

    def decide(self) -> Decision:
        wanted, roster = self._wanted, self._roster
        if not wanted.running <= roster.ready:
            return self._bridge(wanted)
        first, refusal = None, InfeasibleError()
        try:
            first = self._settle(wanted)
        except InfeasibleError as error:
            refusal = error
        all_losses = bool(first and self._outlook and self._outlook[0].covers_losses)
        if first and (not all_losses or covers_losses(first.case, first.screening)):
            return first
        for other in roster.alternatives(wanted, unsafe=first is None):
            plan = self._settler.find(other).plan
            if plan and (not all_losses or covers_losses(plan.case, plan.screening)):
                with suppress(InfeasibleError):
                    return self._settle(other) if other.running <= roster.ready else self._bridge(other)
        if first:
            return first
        if wanted != roster.present:
            with suppress(InfeasibleError):
                decision = self._settle(roster.present)
                return replace(decision, notes=(*decision.notes, f"nothing was switched, since {refusal}"))
        raise self._with_remedies(refusal, wanted)

    def _settle(self, choice: Choice, awaited: frozenset[str] = frozenset()) -> Decision:
        warm = (self._early | awaited) - choice.running
        decision = self._settler.settle(choice, warm, bridging=bool(awaited))
        return replace(decision, outlook=self._outlook, lasts_s=self._lasts_s(choice, warm), awaited=awaited)

    def _bridge(self, choice: Choice) -> Decision:
        refusals = []
        for interim in self._roster.meanwhile(choice):
            try:
                return self._settle(interim, choice.running - self._roster.ready)
            except InfeasibleError as error:
                refusals.append(error)
        raise self._with_remedies(refusals[-1], choice)

    def _with_remedies(self, refusal: InfeasibleError, choice: Choice) -> InfeasibleError:
        roster, start = self._roster, self._situation.start
        error = refusal if isinstance(refusal, NoSafePlanError) else NoSafePlanError(str(refusal))
        warm = (self._early | choice.running) - roster.present.running
        remedies = roster.off_the_bus(roster.present, warm)
        if error.shed_kw and roster.present.running:
            least_load = roster.off_the_bus(
                roster.present._replace(shed=[*roster.meanwhile(choice)][-1].shed), warm
            )
            with suppress(InfeasibleError):
                plan_handover(roster.case, start, start | least_load, self._situation.held)
                remedies = least_load
        wanted, now = by_unit(remedies), by_unit(start)
        error.remedies = remedies.only(unit for unit in wanted if wanted[unit] != now[unit])
        error.checked_at = self._situation.forecast
        error.lasts_s, error.awaited = self._lasts_s(roster.present, warm), choice.running - roster.ready
        return error

    def _lasts_s(self, choice: Choice, warm: frozenset[str]) -> float | None:
        """Until a set must be started or has failed to start, or a period ends with no new forecast."""
        roster, situation = self._roster, self._situation
        due_s = [seconds for unit, seconds in self._start_in_s.items() if unit not in warm | choice.running]
        due_s += [
            start_limit_s(roster.generators[unit]) - situation.units[unit].warming_s + _TIMING_S
            for unit in warm - roster.ready
        ]
        due_s += [period.ends_s for period in self._outlook[:1] if not situation.ahead]
        return max(min(due_s), _TIMING_S) if due_s else None
