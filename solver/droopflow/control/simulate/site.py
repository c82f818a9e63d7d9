"""The simulated site: its settings, charges and running times, and the load flow of what happens on it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from droopflow.control.outlook import Outlook
from droopflow.control.simulate.result import Tally
from droopflow.control.situation import Situation, UnitState
from droopflow.model.case import Case, leaving_out
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.model.settings import (
    UnitSetting,
    apply_settings,
    as_settings,
    by_unit,
    is_connected,
    settings_of,
    stage_of,
)
from droopflow.physics.flow import solve_flow
from droopflow.physics.flow_result import FlowResult
from droopflow.physics.metrics import fuel_per_hour
from droopflow.studies.schedule.step_plans import within_charge

_BISECTIONS = 10


class Site:
    """Every unit does as it is told, and every start succeeds. One that is out in the actuals has tripped."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.outlook: Outlook = ()
        self._units = {
            unit_id: UnitState((setting,), takes_standby=True)
            for unit_id, setting in by_unit(settings_of(case)).items()
        }
        self._generators = {unit.id: unit for unit in case.generators}
        self._soc_pct = {unit.id: unit.storage.soc_pct for unit in case.generators if unit.storage}
        self._out = frozenset[str]()

    def situation(self, forecast: Forecast) -> Situation:
        """What a controller knows now."""
        units = {
            unit_id: replace(unit, soc_pct=self._soc_pct.get(unit_id))
            for unit_id, unit in self._units.items()
        }
        out = self._out | {
            unit
            for unit in forecast.unavailable
            if not (unit in self._generators and self._generators[unit].stoppable)
        }
        return Situation(
            case=self.case,
            forecast=forecast.model_copy(
                update={"unavailable": tuple(sorted({*out, *forecast.unavailable}))}
            ),
            units={unit_id: unit for unit_id, unit in units.items() if unit_id not in out},
            tripped={unit_id: units[unit_id] for unit_id in sorted(self._out)},
            outlook=self.outlook,
        )

    def trip(self, actual: Forecast) -> None:
        """Take out what the actuals have as unavailable, and put the rest back."""
        self._out = frozenset(actual.unavailable)

    def apply(
        self,
        settings: Mapping[str, UnitSetting],
        tally: Tally,
        fallbacks: Mapping[str, UnitSetting] | None = None,
    ) -> None:
        """Set some units, and count the starts."""
        for unit_id, setting in settings.items():
            unit = self._units[unit_id]
            if is_connected(setting) != is_connected(unit.possible[0]):
                unit = replace(unit, settled_s=0.0)
            if stage_of(unit.possible[0]) == "stopped" != stage_of(setting):
                tally.starts[unit_id] += 1
            possible = tuple(dict.fromkeys((setting, (fallbacks or settings)[unit_id])))
            self._units[unit_id] = self._timed(unit_id, replace(unit, possible=possible))

    def ready_in_s(self, unit_ids: Iterable[str]) -> float:
        """Until the first of these sets, which are warming, can join."""
        left_s = (self._generators[unit].start_s - self._units[unit].warming_s for unit in unit_ids)
        return max(min(left_s, default=math.inf), 0.0)

    def play(self, actual: Forecast, seconds: float, tally: Tally) -> None:
        """Let time pass on the settings in force, and add what happened to the tally."""
        hours, whole = seconds / 3600, apply_forecast(self.case, actual)
        settings = as_settings({unit_id: unit.possible[0] for unit_id, unit in self._units.items()})
        case = apply_settings(whole, settings.only(whole.agent_ids))
        case = leaving_out(case, (unit.id for unit in case.generators if not unit.running))
        generators = tuple(
            within_charge(unit, unit.storage.energy_kwh(self._soc_pct[unit.id]), hours)
            if unit.storage
            else unit
            for unit in case.generators
        )
        flow, served_share, fault = _settled(case.model_copy(update={"generators": generators}))
        p_kw = {each.id: each.p_kw for each in flow.generators} if flow else {}
        p_kw |= {each.id: each.p_kw for each in flow.devices} if flow else {}
        shed = [load.id for load in whole.switchable_loads if not settings.loads_closed[load.id]]
        self.book(whole, p_kw, shed, (1 - served_share) * case.load_kw, seconds, tally)
        tally.violation = tally.violation or fault

    def book(
        self,
        whole: Case,
        p_kw: Mapping[str, float],
        shed: list[str],
        unserved_kw: float,
        seconds: float,
        tally: Tally,
    ) -> None:
        """Let time pass with these powers, of the units that are on the bus."""
        hours, served_kw = seconds / 3600, whole.load_kw - unserved_kw
        for load in whole.switchable_loads:
            if load.id in shed:
                served_kw -= (shed_kw := whole.load_scale * load.p_kw)
                tally.shed_kwh += hours * shed_kw
                tally.shed_cost += hours * shed_kw * load.shed_per_kwh
        for unit_id, kw in p_kw.items():
            tally.kwh[unit_id] += hours * kw
        for unit in whole.generators:
            if unit.id in p_kw:
                tally.fuel += hours * float(fuel_per_hour(unit, p_kw[unit.id]))
                tally.running_h[unit.id] += hours
                if store := unit.storage:
                    self._soc_pct[unit.id] += (
                        100 * store.stored_kwh(p_kw[unit.id], hours) / store.capacity_kwh
                    )
                    tally.given_kwh[unit.id] += hours * max(p_kw[unit.id], 0.0)
        dumped_kw = sum(p_kw.get(load.id, 0.0) for load in whole.dump_loads)
        tally.hours += hours
        tally.load_kwh += hours * whole.load_kw
        tally.unserved_kwh += hours * unserved_kw
        tally.loss_kwh += hours * (sum(p_kw.values()) - 2 * dumped_kw - served_kw)
        tally.curtailed_kwh += hours * sum(
            max(each.p_kw - p_kw.get(each.id, 0.0), 0.0) for each in whole.renewables
        )
        tally.soc_pct = dict(self._soc_pct)
        for unit_id, state in self._units.items():
            later = replace(state, settled_s=state.settled_s + seconds, warming_s=state.warming_s + seconds)
            self._units[unit_id] = self._timed(unit_id, later)

    def _timed(self, unit_id: str, unit: UnitState) -> UnitState:
        if stage_of(unit.possible[0]) != "warming":
            return replace(unit, warming_s=0.0, ready=False)
        return replace(unit, ready=unit.warming_s >= self._generators[unit_id].start_s - 1e-6)


def _settled(case: Case) -> tuple[FlowResult | None, float, str]:
    """The flow, the share of the load that it serves, and its first violation.

    Without an equilibrium, protection is taken to drop just enough load, or renewable output, for there to be
    one. If that fails, the grid is dark.
    """
    if not case.generators:
        return None, 0.0, "no generator is on the bus"
    flow = solve_flow(case)
    if flow.converged:
        return flow, 1.0, str(flow.violations[0]) if flow.violations else ""
    fault, is_surplus = f"no equilibrium: {flow.cause}", flow.cause == "surplus"
    low, high = 0.0, 1.0
    found: tuple[FlowResult | None, float, str] = None, 0.0, fault
    for _ in range(_BISECTIONS):
        share = (low + high) / 2
        fewer = tuple(each.model_copy(update={"p_kw": share * each.output_kw}) for each in case.renewables)
        change = {"renewables": fewer} if is_surplus else {"load_scale": share * case.load_scale}
        flow = solve_flow(case.model_copy(update=change))
        if flow.converged:
            found = flow, 1.0 if is_surplus else share, fault
        low, high = (
            (share, high) if flow.converged or (flow.cause == "surplus") != is_surplus else (low, share)
        )
    return found
