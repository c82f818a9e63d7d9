"""Dispatch: the droop settings and dump-load setpoints for one forecast.

minimise    the objectives at the forecast
over        each unit's droop settings and each dump load's P and Q
such that   voltages, frequency, currents and the units' powers hold their limits at the forecast
            and, if screened, at the corners of its error band, with the gains in their bounds
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from droopflow.errors import InfeasibleError
from droopflow.model.case import Case
from droopflow.model.grid import Floats, to_grid
from droopflow.model.settings import Settings, apply_settings
from droopflow.physics.flow import solve_flow
from droopflow.physics.metrics import measure
from droopflow.search.executor import Executor
from droopflow.search.options import SearchOptions
from droopflow.search.problem import Evaluation, Space
from droopflow.search.run import Progress, search
from droopflow.studies.band import Corner, case_at
from droopflow.studies.goals import Goals, goals_of
from droopflow.studies.operation import Operation
from droopflow.studies.result import Plan, StudyResult


@dataclass(frozen=True)
class DispatchProblem:
    """The dispatch study as the optimisers see it."""

    operation: Operation
    goals: Goals

    @property
    def space(self) -> Space:
        return Space(
            self.operation.lower, self.operation.upper, np.zeros(len(self.operation.lower), dtype=np.bool_)
        )

    def evaluate(self, candidates: Floats) -> Evaluation:
        operated = self.operation.operate(candidates)
        metrics = measure(self.operation.grid, operated.flows, self.goals.metrics)
        return self.goals.evaluation(metrics, operated.constraints)

    def cases(self, candidates: Floats) -> list[Case]:
        """Each candidate as a whole case."""
        operation = self.operation
        points = operation.operate(candidates).points
        return [
            apply_settings(operation.grid.case, operation.settings(points, row))
            for row in range(len(candidates))
        ]


def dispatch(
    case: Case,
    *,
    objectives: Iterable[str] = ("fuel",),
    caps: Mapping[str, float] | None = None,
    screened: bool = True,
    start: Settings | None = None,
    options: SearchOptions | None = None,
    executor: Executor | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> StudyResult:
    """Optimise the settings. Raises InfeasibleError, naming the limit, if no plan holds them all.

    `caps` bounds metrics from above. `start` seeds the search, as with the settings in force.
    """
    goals = goals_of(objectives, caps)
    operation = Operation(to_grid(case), screened=screened)
    problem = DispatchProblem(operation, goals)
    seeds = [case] if start is None else [apply_settings(case, _present_in(case, start)), case]
    found = search(
        problem,
        options or SearchOptions(),
        executor=executor,
        start=np.array([operation.candidate_for(seed) for seed in seeds]),
        progress=progress,
    )
    cases = problem.cases(found.candidates)
    if found.violation[0] > 0:
        raise InfeasibleError(
            f"no feasible plan; in the nearest one, {_faults(cases[0], operation.corners, goals)}"
        )
    flows = [solve_flow(planned) for planned in cases]
    front = tuple(Plan(case=c, flow=flow, metrics=flow.metrics) for c, flow in zip(cases, flows, strict=True))
    spread = np.ptp(found.objectives, axis=0)
    regret = (found.objectives - found.objectives.min(axis=0)) / np.where(spread > 0, spread, 1.0)
    return StudyResult(
        objectives=goals.objectives,
        chosen=front[int(regret.sum(axis=1).argmin())],
        front=front,
        evaluations=found.evaluations,
        search_seconds=found.seconds,
        interrupted=found.interrupted,
    )


def _present_in(case: Case, settings: Settings) -> Settings:
    """Settings in force may name units that have since become unavailable."""
    present = set(case.unit_ids)
    return Settings(
        droop={name: droop for name, droop in settings.droop.items() if name in present},
        dump_loads={name: power for name, power in settings.dump_loads.items() if name in present},
    )


def _faults(case: Case, corners: tuple[Corner, ...], goals: Goals) -> str:
    states = {"the forecast": case} | {corner.name: case_at(case, corner) for corner in corners}
    faults = []
    for name, state in states.items():
        # A shortage says more than the many limits that units pass in trying to cover it.
        flow = solve_flow(state)
        flow = flow if flow.cause == "shortage" else solve_flow(state, enforce_limits=False)
        found = [*map(str, flow.violations)] if flow.converged else [flow.message]
        found += goals.broken_caps(flow.metrics) if state is case else []
        faults += [f"at {name}, {fault}" for fault in found]
    more = f"; and {len(faults) - 3} more" if len(faults) > 3 else ""
    return "; ".join(faults[:3]) + more if faults else "a limit is missed by round-off; raise the budget"
