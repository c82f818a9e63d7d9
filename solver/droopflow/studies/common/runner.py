"""What every study does: search, screen the front, and choose a plan."""

import inspect
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, Generic, ParamSpec, Protocol, TypeVar, Unpack

from droopflow.errors import InfeasibleError
from droopflow.model.case import Case
from droopflow.model.grid import Floats
from droopflow.physics.flow import solve_flow
from droopflow.physics.metrics import METRICS
from droopflow.safety.band import forecast_corner
from droopflow.safety.gains import Gains, gain_bounds, gain_ceiling
from droopflow.safety.held import Held
from droopflow.safety.screen import faults_at, screen_case, summarise
from droopflow.search.choice import chooser
from droopflow.search.executor import Executor
from droopflow.search.options import SearchOptions
from droopflow.search.problem import Problem
from droopflow.search.run import search
from droopflow.studies.common.goals import Goals, goals_of
from droopflow.studies.common.options import StudyOptions
from droopflow.studies.common.result import Plan, StudyResult

# Where no plan of a front is stable, the ceiling on the gains falls to these shares of its height.
_LOWER_CEILINGS = (0.7, 0.0)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=StudyResult)


class StudyProblem(Problem, Protocol):
    """A problem whose candidates stand for whole cases."""

    def cases(self, candidates: Floats) -> list[Case]:
        """Each candidate as a whole case."""

    def seeds(self) -> Floats:
        """Candidates worth starting from."""


@dataclass(frozen=True, kw_only=True)
class Statement(Generic[Result]):
    """A study whose own arguments are checked, and that has not searched yet."""

    solve: Callable[[Any], Result]  # given the statement itself
    objectives: Iterable[str]
    metrics: Iterable[str] = tuple(METRICS)  # those that may be objectives or have caps
    rule: str = "fuzzy"  # chooses from the front, unless the caller names another
    common: StudyOptions = field(default_factory=StudyOptions)

    def checked(self) -> tuple[Goals, Callable[[Floats], int], SearchOptions, bool]:
        """The goals, the rule that chooses a plan, the search's options, and whether plans are screened."""
        common = self.common
        for name in common.keys() - StudyOptions.__annotations__.keys():
            raise TypeError(f"the study got an unexpected keyword argument {name!r}")
        goals = goals_of(self.objectives, common.get("caps"), self.metrics)
        pick = chooser(common.get("choose") or self.rule, common.get("weights"), len(goals.objectives))
        return goals, pick, common.get("options") or SearchOptions(), common.get("screened", True)

    @cached_property
    def executor(self) -> Executor | None:
        """Ask for it last: it may start Ray, which takes seconds."""
        given = self.common.get("executor")
        return given() if callable(given) else given


@dataclass(frozen=True, kw_only=True)
class Study(Statement[StudyResult]):
    """The statement of a study whose candidates are vectors."""

    solve: Callable[[Any], StudyResult] = field(default=lambda study: _solve(study))
    problem_under: Callable[
        [Goals, Gains | None], StudyProblem
    ]  # for a ceiling on the gains; None is unscreened
    in_force: Case  # what the savings are measured against
    held: Held | None = None
    # The first ceiling, where that of `in_force` says little, as when units will move.
    ceiling: Callable[[Case], Gains] = gain_ceiling
    # Some constraints only estimate the screen, so the nearest plan will do if it passes the real one.
    screen_overrules: bool = False
    # Adds a study's own metrics, details or faults to the plan of a candidate.
    finish: Callable[[Any, Floats, Plan], Plan] = field(default=lambda problem, candidate, plan: plan)


def time_left(options: SearchOptions, began: float) -> SearchOptions:
    """The options for a further search within the same time limit."""
    if options.time_limit_s is None:
        return options
    return replace(options, time_limit_s=max(options.time_limit_s - (time.monotonic() - began), 1e-3))


def run_study(study: Statement[Result], **common: Unpack[StudyOptions]) -> Result:
    """The front of plans that hold the limits and the caps and, if screened, pass the screen."""
    return study.solve(replace(study, common=study.common | common))


def study_function(name: str, state: Callable[Arguments, Statement[Result]]) -> Callable[Arguments, Result]:
    """The public function that states a study and runs it. `inspect.unwrap` gives `state` back."""

    @wraps(state)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return run_study(state(*arguments, **keywords))

    run.__name__ = run.__qualname__ = name
    vars(run)["__signature__"] = inspect.signature(state).replace(return_annotation=StudyResult)
    return run


def _solve(study: Study) -> StudyResult:
    (goals, pick, options, screened), progress = study.checked(), study.common.get("progress")
    began, floor = time.monotonic(), gain_bounds(study.in_force)[0]
    ceiling = study.ceiling(study.in_force) if screened else None
    before = solve_flow(study.in_force).metrics
    start, evaluations, seconds = None, 0, 0.0
    for share in (*_LOWER_CEILINGS, None):
        problem = study.problem_under(goals, ceiling)
        start = problem.seeds() if start is None else start
        asked, executor = time.monotonic(), study.executor
        began += time.monotonic() - asked  # starting Ray does not count against the time limit
        found = search(problem, time_left(options, began), executor=executor, start=start, progress=progress)
        evaluations, seconds = evaluations + found.evaluations, seconds + found.seconds
        plans = [
            study.finish(problem, candidate, _plan(case, study.held, before))
            for candidate, case in zip(found.candidates, problem.cases(found.candidates), strict=True)
        ]
        overruled = screened and study.screen_overrules and plans[0].screening.safe
        if found.violation[0] > 0 and (not overruled or goals.broken_caps(plans[0].metrics)):
            break
        kept = [k for k, plan in enumerate(plans) if plan.screening.safe or not screened]
        if kept:
            front = tuple(plans[k] for k in kept)
            return StudyResult(
                objectives=goals.objectives,
                chosen=front[pick(found.objectives[kept])],
                front=front,
                before=study.in_force,
                screened=screened,
                evaluations=evaluations,
                search_seconds=seconds,
                interrupted=found.interrupted,
            )
        if share is None or ceiling is None or ceiling == floor:
            break
        start, ceiling = found.candidates, floor.toward(ceiling, share, share)
    raise InfeasibleError(f"no feasible plan; in the nearest one, {_why_not(plans[0], goals, screened)}")


def _plan(case: Case, held: Held | None, before: dict[str, float]) -> Plan:
    flow = solve_flow(case)
    savings = {name: before[name] - value for name, value in flow.metrics.items()} if before else None
    return Plan(
        case=case, flow=flow, metrics=flow.metrics, screening=screen_case(case, held=held), savings=savings
    )


def _why_not(plan: Plan, goals: Goals, screened: bool) -> str:
    faults = [*plan.screening.faults] if screened else faults_at(plan.case, forecast_corner(plan.case))
    faults = goals.broken_caps(plan.metrics) + faults
    if screened and any(fault.startswith("unstable") for fault in faults):
        return f"{summarise(faults)}; lower the bounds on the gains, or give these units an output_x_pct"
    return summarise(faults) or "a limit is missed by round-off; raise the budget"
