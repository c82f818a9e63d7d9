"""Screens the steps of an outline, and tells the programme what would mend a step that fails."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

from droopflow.model.devices import Generator
from droopflow.search.options import SearchOptions
from droopflow.studies.common.result import Plan
from droopflow.studies.schedule.horizon import Horizon
from droopflow.studies.schedule.outline import Feedback, Outline
from droopflow.studies.schedule.step_plans import Choice, StepPlanner

# No more remedies are tried for a set of running units once they have failed it in so many steps in a row.
_PATIENCE = 3


class Screener:
    """Takes the steps in their order. The feedback only gets a remedy that has passed the screen."""

    def __init__(self, horizon: Horizon, options: SearchOptions, feedback: Feedback) -> None:
        self._horizon, self._planner, self._feedback = horizon, StepPlanner(horizon, options), feedback
        self._units = {unit.id: unit for unit in horizon.case.generators}
        self._in_vain = Counter[tuple[frozenset[str], bool]]()

    def plan(self, step: int, outline: Outline, energy_kwh: Mapping[str, float]) -> Plan | str:
        """A safe plan from the batteries' energy at the step's start, or why there is none."""
        choice = Choice(outline.running_at(step), outline.shed_at(step))
        found = self._planner.plan(step, choice, outline, energy_kwh)
        unsafe = isinstance(found, str)
        if unsafe or (outline.covers_losses[step] and not self._will_do(found, all_losses=True)):
            self._look_for_remedy(step, choice, outline, energy_kwh, unsafe)
        if isinstance(found, Plan):
            self._planner.in_force |= found.settings
        return found

    def _look_for_remedy(
        self, step: int, choice: Choice, outline: Outline, energy_kwh: Mapping[str, float], unsafe: bool
    ) -> None:
        feedback, trouble = self._feedback, (choice.running, unsafe)
        if self._in_vain[trouble] >= _PATIENCE:
            return
        for other in self._alternatives(step, choice, unsafe):
            if not self._will_do(self._planner.plan(step, other, outline, energy_kwh), all_losses=not unsafe):
                continue
            rating_kva = sum(self._units[unit].s_max_kva for unit in sorted(other.running))
            if other.running > choice.running:
                feedback.bound_running(step, rating_kva, math.inf)
            elif other.running < choice.running:
                feedback.bound_running(step, 0.0, rating_kva)
            feedback.shed(step, [load in other.shed - choice.shed for load in outline.shed])
            self._in_vain[trouble] = 0
            return
        self._in_vain[trouble] += 1

    def _will_do(self, found: Plan | str, *, all_losses: bool) -> bool:
        """No set that runs or rests can help with the loss of a dump load."""
        if isinstance(found, str):
            return False
        return not all_losses or found.screening.fatal_losses <= {load.id for load in found.case.dump_loads}

    def _alternatives(self, step: int, choice: Choice, unsafe: bool) -> Iterator[Choice]:
        """One set more, then all, and for an unsafe step one fewer, then ever more loads shed by price."""
        interval = self._horizon.intervals[step]
        sets = sorted(
            (unit for unit in interval.generators if unit.stoppable), key=lambda unit: unit.s_max_kva
        )
        resting = [unit for unit in sets if unit.id not in choice.running]
        everything = choice.running | {unit.id for unit in resting}
        running = [choice.running | {unit.id} for unit in _one_of_each_kind(resting)]
        running += [everything] * (len(resting) > 1)
        if unsafe and len(choice.running) > 1:
            stoppable = [unit for unit in sets if unit.id in choice.running]
            running += [choice.running - {unit.id} for unit in _one_of_each_kind(stoppable)]
        yield from (Choice(units, choice.shed) for units in running)
        shed = choice.shed
        for load in sorted(interval.switchable_loads if unsafe else (), key=lambda load: load.shed_per_kwh):
            if load.id not in shed:
                shed |= {load.id}
                yield from (Choice(units, shed) for units in dict.fromkeys([choice.running, everything]))


def _one_of_each_kind(units: list[Generator]) -> list[Generator]:
    return list({(unit.bus, unit.s_max_kva, unit.p_min_kw): unit for unit in units}.values())
