"""Which generators and switchable loads are on the bus now, and which of them may change."""

from collections.abc import Iterator

from droopflow.control.situation import Situation
from droopflow.model.case import Case
from droopflow.model.devices import Generator
from droopflow.model.forecast import apply_forecast
from droopflow.model.settings import Settings, is_connected
from droopflow.studies.schedule.remedies import Choice, alternatives, ever_more_shed

# A set is started this long before it would be ready just in time.
START_MARGIN_S = 15.0
_LEAST_START_GRACE_S = 30.0


def start_limit_s(unit: Generator) -> float:
    """A set that is not ready so long after the command has failed to start."""
    return unit.start_s + max(unit.start_s, _LEAST_START_GRACE_S)


class Roster:
    """`case` is at the forecast, with the measured charges. `fixed` tells what must be on, or off, now."""

    def __init__(self, situation: Situation) -> None:
        self._situation, units, start = situation, situation.units, situation.start
        # A set that is due out, but is still in `units`, has yet to be unloaded.
        out = tuple(unit for unit in situation.forecast.unavailable if unit not in units)
        self.case = self.measured(apply_forecast(situation.case, situation.forecast.replace(unavailable=out)))
        self.generators = {unit.id: unit for unit in self.case.generators}
        self.loads = {load.id: load for load in self.case.switchable_loads}
        self.present = Choice(
            frozenset(unit for unit in self.generators if is_connected(units[unit].possible[0])),
            frozenset(load for load in self.loads if not start.loads_closed[load]),
        )
        self.warming = frozenset(unit for unit, stage in start.standby.items() if stage == "warming")
        # Their starts are paid for and their rest is over, so they count as having just joined.
        self.started = frozenset(
            unit for unit in self.warming if units[unit].settled_s >= 3600 * self.generators[unit].min_down_h
        )
        self.ready = self.present.running | {unit for unit in self.warming if units[unit].ready}
        verdicts = {each: self._is_fixed_on(each) for each in (*self.generators, *self.loads)}
        self.fixed = {each: is_on for each, is_on in verdicts.items() if is_on is not None}

    def measured(self, case: Case) -> Case:
        """The case with each battery's present charge."""
        units = self._situation.units
        generators = tuple(
            unit.model_copy(update={"storage": unit.storage.model_copy(update={"soc_pct": soc_pct})})
            if unit.storage and unit.id in units and (soc_pct := units[unit.id].soc_pct) is not None
            else unit
            for unit in case.generators
        )
        return case.model_copy(update={"generators": generators})

    def settled_h(self, unit_id: str) -> float:
        """How long a generator has run or rested."""
        return 0.0 if unit_id in self.started else self._situation.units[unit_id].settled_s / 3600

    def _is_fixed_on(self, unit_id: str) -> bool | None:
        state, unit = self._situation.units[unit_id], self.generators.get(unit_id)
        if not state.movable or (unit and not state.takes_standby):
            return is_connected(state.possible[0])
        if state.failed or state.forced == "off":
            return False
        if unit is None or unit.stoppable:
            is_due_out = unit_id in self._situation.forecast.unavailable
            return False if is_due_out else True if state.forced else None
        return bool(unit.running or state.forced)

    def _is_bound(self, unit: Generator) -> bool:
        if unit.id in self.started:
            return False
        least_h = unit.min_up_h if unit.id in self.present.running else unit.min_down_h
        return self.settled_h(unit.id) < least_h - 1e-9

    def allowed(self, choice: Choice) -> Choice:
        """The nearest choice that keeps to what is fixed, and to the least times."""
        bound = {
            unit.id: unit.id in self.present.running
            for unit in self.generators.values()
            if self._is_bound(unit)
        }
        is_on = bound | self.fixed
        return Choice(
            frozenset(unit for unit in self.generators if is_on.get(unit, unit in choice.running)),
            frozenset(load for load in self.loads if not is_on.get(load, load not in choice.shed)),
        )

    def alternatives(self, choice: Choice, *, unsafe: bool) -> Iterator[Choice]:
        """Those that are allowed, with sets that are ready before sets that are alike and are not."""
        sets = [
            unit
            for unit in self.generators.values()
            if unit.id not in self.fixed and not self._is_bound(unit)
        ]
        sets.sort(key=lambda unit: (unit.id in self.ready, unit.id in self.warming))
        loads = [load for load in self.loads.values() if load.id not in self.fixed]
        return alternatives(choice, sets, loads, unsafe=unsafe)

    def meanwhile(self, choice: Choice) -> Iterator[Choice]:
        """Until its sets are ready, none leaves the bus and no load returns. Then ever more are shed."""
        running, shed = self.present.running | (choice.running & self.ready), self.present.shed | choice.shed
        loads = [load for load in self.loads.values() if load.id not in self.fixed]
        yield from (Choice(running, each) for each in (shed, *ever_more_shed(shed, loads)))

    def off_the_bus(self, choice: Choice, warm: frozenset[str]) -> Settings:
        """The settings of the generators that do not run in a choice, and of the switchable loads."""
        start, units = self._situation.start, self._situation.units
        standby = {
            unit: ("warming" if unit in warm else "stopped") if units[unit].movable else start.standby[unit]
            for unit in self.generators
            if unit not in choice.running
        }
        return Settings(
            droop={unit: start.droop[unit] for unit in standby},
            standby=standby,
            loads_closed={load: load not in choice.shed for load in self.loads},
        )
