"""Droop settings for one step of an outline: a screened dispatch, held to the batteries' charge."""

from collections.abc import Mapping
from typing import NamedTuple

from droopflow.errors import InfeasibleError
from droopflow.model.case import Case
from droopflow.model.devices import Generator
from droopflow.model.settings import DumpSetpoint, Settings, apply_settings
from droopflow.safety.screen import screen_case
from droopflow.search.options import SearchOptions
from droopflow.studies.common.operation import planned_frequency
from droopflow.studies.common.result import Plan
from droopflow.studies.common.runner import run_study
from droopflow.studies.dispatch.study import dispatch_study
from droopflow.studies.schedule.horizon import Horizon
from droopflow.studies.schedule.outline import Outline

# A plan of an earlier round still serves if no battery's allowance has moved by this share of its rating.
_SAME_ALLOWANCE = 0.002


class Choice(NamedTuple):
    """The generators that run, and the switchable loads that are off."""

    running: frozenset[str]
    shed: frozenset[str]


class StepPlanner:
    """Each plan starts from the gains of `in_force`, so that they stay put from step to step."""

    def __init__(self, horizon: Horizon, options: SearchOptions) -> None:
        self._horizon, self._options = horizon, options
        self._rating_kva = {unit.id: unit.s_max_kva for unit in horizon.case.generators}
        self._planned: dict[tuple[int, Choice], tuple[dict[str, float], Plan | str]] = {}
        self.in_force = Settings()

    def plan(
        self, step: int, choice: Choice, outline: Outline, energy_kwh: Mapping[str, float]
    ) -> Plan | str:
        """A safe plan from the batteries' energy at the step's start, or why there is none."""
        case, hours = self._horizon.case_at(step, *choice), float(self._horizon.hours[step])
        units = tuple(within_charge(unit, energy_kwh.get(unit.id, 0.0), hours) for unit in case.generators)
        case = case.model_copy(update={"generators": units})
        # Aiming at the outline's charge, not its power, makes up for what earlier steps did differently.
        allowances_kw = {}
        for unit in units:
            if unit.storage:
                wanted_kw = unit.storage.power_kw(
                    outline.energy_kwh[unit.id][step] - energy_kwh[unit.id], hours
                )
                allowances_kw[unit.id] = min(max(float(wanted_kw), unit.p_min_kw), unit.p_range_kw[1])
        if (found := self._earlier_plan(step, choice, case, allowances_kw)) is None:
            p_kw = {unit: float(outline.p_kw[unit][step]) for unit in case.unit_ids} | allowances_kw
            found = self._dispatch(case, p_kw, allowances_kw)
            if isinstance(found, Plan) and _overdrawn(found, allowances_kw) > _SAME_ALLOWANCE:
                found = self._capped_instead(found, case, p_kw, allowances_kw)
            self._planned[step, choice] = allowances_kw, found
        return found

    def _capped_instead(
        self, plan: Plan, case: Case, p_kw: dict[str, float], allowances_kw: dict[str, float]
    ) -> Plan:
        """A dispatch caps a renewable last, and would sooner drain a battery to make room for a gust."""
        caps_kw = {each.id: p_kw[each.id] for each in case.renewables if each.curtailable and each.output_kw}
        if not caps_kw or not any(load.p_kw for load in plan.case.dump_loads):
            return plan
        other = self._dispatch(apply_settings(case, Settings(renewable_caps_kw=caps_kw)), p_kw, allowances_kw)
        if isinstance(other, str) or not other.screening.fatal_losses <= plan.screening.fatal_losses:
            return plan
        return min(plan, other, key=lambda each: _overdrawn(each, allowances_kw))

    def _earlier_plan(
        self, step: int, choice: Choice, case: Case, allowances_kw: dict[str, float]
    ) -> Plan | str | None:
        before_kw, found = self._planned.get((step, choice), ({}, None))
        if found is None or any(
            abs(kw - before_kw[unit]) > _SAME_ALLOWANCE * self._rating_kva[unit]
            for unit, kw in allowances_kw.items()
        ):
            return None
        if not allowances_kw:
            return found
        # The charge, and so the batteries' ranges, may be other than they were.
        if isinstance(found, str):
            return None
        screening = screen_case(apply_settings(case, found.settings))
        return found if screening.safe and screening.fatal_losses == found.screening.fatal_losses else None

    def _dispatch(self, case: Case, p_kw: dict[str, float], allowances_kw: dict[str, float]) -> Plan | str:
        f0_hz = planned_frequency(case) * case.frequency_hz
        droop = {
            unit.id: self.in_force.droop.get(unit.id, case.droop_of(unit)).replace(
                p0_kw=p_kw[unit.id], f0_hz=f0_hz
            )
            for unit in case.generators
            if unit.adjustable != "none"
        }
        dump_loads = {
            load.id: self.in_force.dump_loads.get(load.id, DumpSetpoint()).replace(
                p_kw=min(p_kw[load.id], load.p_max_kw)
            )
            for load in case.dump_loads
        }
        responses = self.in_force.only(case.unit_ids).renewable_responses
        outlined = apply_settings(
            case, Settings(droop=droop, dump_loads=dump_loads, renewable_responses=responses)
        )
        study = dispatch_study(case, ["fuel"], (outlined, case), allowances_kw=allowances_kw)
        try:
            result = run_study(study, options=self._options)
        except InfeasibleError as error:
            return str(error)
        if result.interrupted:
            raise KeyboardInterrupt  # the search took it, but it is meant for the whole schedule
        return result.chosen


def within_charge(unit: Generator, energy_kwh: float, hours: float) -> Generator:
    """A battery with its range cut to what its charge can keep up for so long. Other units stay."""
    if (store := unit.storage) is None:
        return unit
    low, high = unit.p_range_kw
    filling_kw, emptying_kw = (
        store.power_kw(store.energy_kwh(pct) - energy_kwh, hours)
        for pct in (store.soc_max_pct, store.soc_min_pct)
    )
    return unit.model_copy(
        update={"p_min_kw": max(low, min(filling_kw, 0.0)), "p_max_kw": min(high, max(emptying_kw, 0.0))}
    )


def _overdrawn(plan: Plan, allowances_kw: dict[str, float]) -> float:
    """The most that a battery gives beyond its allowance, as a share of its rating."""
    pairs = zip(plan.case.generators, plan.flow.generators, strict=True)
    return max(
        ((out.p_kw - allowances_kw[unit.id]) / unit.s_max_kva for unit, out in pairs if unit.storage),
        default=0.0,
    )
