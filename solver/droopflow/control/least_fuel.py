"""The least fuel for one forecast: dispatch, else curtail, else ask for load to be shed."""

import time
from dataclasses import dataclass, replace

import numpy as np

from droopflow.errors import InfeasibleError
from droopflow.model.case import Case
from droopflow.model.grid import Floats, Points
from droopflow.model.settings import Settings, apply_settings, with_start
from droopflow.physics.to_settings import settings_at
from droopflow.safety.gains import gain_ceiling
from droopflow.safety.held import Held
from droopflow.search.executor import Executor
from droopflow.search.options import SearchOptions
from droopflow.search.problem import Evaluation, Space
from droopflow.search.run import search
from droopflow.studies.common.operation import Operation
from droopflow.studies.common.result import Plan
from droopflow.studies.common.runner import run_study, time_left
from droopflow.studies.dispatch.study import dispatch_study

# Shedding a kW costs this many times as much as curtailing one.
_SHED_WEIGHT = 30.0
# A smaller share of the load may only be what the search left over, so a plan without shedding is tried.
_DOUBTFUL_SHED = 0.03
# Relief starts far from any feasible point, so a small budget for dispatch would not find it.
_LEAST_RELIEF_BUDGET = 3000


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A safe plan or, without one, the load that must be shed. `reason` says why plain dispatch failed."""

    plan: Plan | None
    curtailed_kw: float = 0.0
    shed_kw: float = 0.0
    reason: str = ""


@dataclass(frozen=True)
class _Relief:
    """Least curtailment and shedding. Its last variables are the shares cut of sources and load."""

    operation: Operation
    may_curtail: Floats

    @property
    def space(self) -> Space:
        most_cut = np.append(self.may_curtail, 1.0)
        lower = np.append(self.operation.lower, 0 * most_cut)
        return Space(lower, np.append(self.operation.upper, most_cut), np.zeros(len(lower), dtype=np.bool_))

    def split(self, candidates: Floats) -> tuple[Floats, Points]:
        """The operation's candidates, and the load and renewable output that are left."""
        own, count = self.operation.grid.points, len(self.operation.lower)
        kept, served = 1 - candidates[:, count:-1], 1 - candidates[:, -1:]
        left = own._replace(
            renewable_p=kept * own.renewable_p,
            renewable_q=kept * own.renewable_q,
            load_scale=served * own.load_scale,
        )
        return candidates[:, :count], left

    def evaluate(self, candidates: Floats) -> Evaluation:
        own, (operating, left) = self.operation.grid.points, self.split(candidates)
        curtailed = (own.renewable_p - left.renewable_p).sum(axis=1, keepdims=True)
        shed = (own.load_scale - left.load_scale) * own.load_p.sum()
        return Evaluation(
            1 + curtailed + _SHED_WEIGHT * shed, self.operation.operate(operating, left).constraints
        )


def plan_least_fuel(
    case: Case,
    *,
    start: Settings,
    held: Held | None = None,
    options: SearchOptions,
    executor: Executor | None = None,
) -> Finding:
    """Plan the least fuel through the screen. `start` has the settings in force."""
    began, in_force = time.monotonic(), with_start(case, start)

    if all(unit_id in (held or ()) for unit_id in case.unit_ids):
        return Finding(plan=None, reason="no unit can be moved")

    def least_fuel(planned: Case, seed: Case, options: SearchOptions) -> Plan:
        study = dispatch_study(planned, ["fuel"], (in_force, seed), held)
        return run_study(study, options=options, executor=executor).chosen

    try:
        # Should this fail, relief needs the rest of the time.
        half = (
            options
            if options.time_limit_s is None
            else replace(options, time_limit_s=options.time_limit_s / 2)
        )
        return Finding(plan=least_fuel(case, case, half))
    except InfeasibleError as error:
        reason = str(error)
    shed_share = 0.0
    try:
        relieved, shed_share = _relieve(case, in_force, held or {}, time_left(options, began), executor)
        if shed_share > _DOUBTFUL_SHED:
            raise InfeasibleError(reason)
        plan = least_fuel(relieved, relieved, time_left(options, began))
    except InfeasibleError:
        return Finding(plan=None, shed_kw=shed_share * case.load_kw, reason=reason)
    curtailed_kw = sum(
        source.p_kw - source.output_kw for source in plan.case.renewables if source.id not in (held or ())
    )
    return Finding(plan=plan, curtailed_kw=curtailed_kw, reason=reason)


def _relieve(
    case: Case, in_force: Case, held: Held, options: SearchOptions, executor: Executor | None
) -> tuple[Case, float]:
    """The case with the least caps and their settings, and the share of the load that must still be shed."""
    # Under a cap, a source cannot err upwards.
    caps = {
        source.id: source.output_kw
        for source in case.renewables
        if source.id not in held and source.output_kw
    }
    operation = Operation(
        apply_settings(case, Settings(renewable_caps_kw=caps)), gain_ceiling(in_force), held
    )
    relief = _Relief(operation, np.array([float(source.id in caps) for source in case.renewables]))
    seed = operation.candidate_for(in_force)
    seeds = np.array([[*seed, *cut * relief.may_curtail, shed] for cut, shed in ((0, 0), (0.5, 0), (0, 0.3))])
    budget = options.budget and max(options.budget, _LEAST_RELIEF_BUDGET)
    found = search(relief, replace(options, budget=budget), executor=executor, start=seeds)
    if found.violation[0] > 0:
        raise InfeasibleError("neither curtailing nor shedding holds the limits")
    grid, (operating, left) = operation.grid, relief.split(found.candidates)
    outputs_kw = zip(case.renewables, (left.renewable_p[0] * grid.base_kva).tolist(), strict=True)
    settings = settings_at(grid, operation.operate(operating, left).points).only(operation.movable)
    settings |= Settings(renewable_caps_kw={source.id: kw for source, kw in outputs_kw if source.id in caps})
    return apply_settings(case, settings), float(found.candidates[0, -1])
