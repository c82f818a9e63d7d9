"""Dispatch: the droop settings and dump-load setpoints for one forecast.

minimise    the objectives at the forecast
over        each unit's droop settings and each dump load's P and Q
such that   the plan passes the safety screen or, unscreened, holds its limits at the forecast
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from droopflow.model.case import Case
from droopflow.model.grid import Floats
from droopflow.model.settings import Settings, apply_settings, with_start
from droopflow.physics.metrics import measure
from droopflow.physics.to_settings import settings_at
from droopflow.safety.held import Held
from droopflow.search.problem import Evaluation, Space
from droopflow.studies.common.goals import Goals
from droopflow.studies.common.operation import Operation
from droopflow.studies.common.options import Objectives, StudyOptions
from droopflow.studies.common.runner import Study, study_function


@dataclass(frozen=True)
class DispatchProblem:
    """The dispatch study as the optimisers see it."""

    operation: Operation
    goals: Goals
    starts: tuple[Case, ...]

    @property
    def space(self) -> Space:
        lower = self.operation.lower
        return Space(lower, self.operation.upper, np.zeros(len(lower), dtype=np.bool_))

    def evaluate(self, candidates: Floats) -> Evaluation:
        operated = self.operation.operate(candidates)
        metrics = measure(self.operation.grid, operated.flows, self.goals.metrics)
        surcharge = operated.surcharge
        if self.operation.ceiling and self.goals.objectives == ("fuel",):
            # In a surplus, heating the lines with reactive power between units would pass for a dump load.
            q = operated.flows.unit_q
            surcharge = surcharge + (0.5 * (np.abs(q).sum(axis=1) - np.abs(q.sum(axis=1)))) ** 2
        return self.goals.evaluation(metrics, operated.constraints, surcharge)

    def cases(self, candidates: Floats) -> list[Case]:
        operation, points = self.operation, self.operation.operate(candidates).points
        planned = (settings_at(operation.grid, points, row) for row in range(len(candidates)))
        return [apply_settings(operation.grid.case, settings.only(operation.movable)) for settings in planned]

    def seeds(self) -> Floats:
        return np.array([self.operation.candidate_for(case) for case in self.starts])


def dispatch_study(
    case: Case, objectives: Iterable[str], starts: tuple[Case, ...], held: Held | None = None
) -> Study:
    """The statement of a dispatch. The first of `starts` has the settings in force."""
    return Study(
        problem_under=lambda goals, ceiling: DispatchProblem(Operation(case, ceiling, held), goals, starts),
        objectives=objectives,
        in_force=starts[0],
        held=held,
    )


def _stated(
    case: Case,
    *,
    objectives: Objectives = ("fuel",),
    start: Settings | None = None,
    **common: Unpack[StudyOptions],
) -> Study:
    """Optimise the settings. Raises InfeasibleError, naming the limit, if no plan holds them all.

    `start` has the settings in force, if not the case's own: they seed the search, and a plan's savings
    are measured against them.
    """
    starts = (case,) if start is None else (with_start(case, start), case)
    return replace(dispatch_study(case, objectives, starts), common=common)


dispatch = study_function("dispatch", _stated)
