"""Every algorithm on every study, for equal time, beside pymoo and nevergrad: python -m benchmarks.algorithms

Time is the process's own CPU time. On one thread of an idle machine that is wall time,
and on a busy one it is still equal for all.
"""

import argparse
import time
from unittest.mock import patch

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as PymooProblem

from benchmarks.common import print_machine, print_table
from droopflow import SearchOptions
from droopflow.blas import one_blas_thread
from droopflow.papers.experiment import Experiment
from droopflow.papers.reproduction import experiments_named
from droopflow.search.population import Population, archive
from droopflow.search.problem import Floats
from droopflow.search.run import search
from droopflow.search.strategy import snap
from droopflow.studies.common.goals import goals_of
from droopflow.studies.common.runner import StudyProblem

TENTH = "islands, a tenth of the time"
OURS = ("islands", TENTH, "nsga2", "hs-ga", "hs", "ga", "ica-ga", "ica", "aco")
PEERS = ("pymoo NSGA-II", "nevergrad:TwoPointsDE", "nevergrad:CMA")
STUDIES = ("dispatch", "siting", "dump", "partition")
# More than any algorithm can spend in a second, so that time alone ends a run.
EVALUATIONS_PER_S = 300_000


def experiment_of(study: str) -> Experiment:
    """Of the papers' experiments on that study, the one with the most objectives."""
    return max(experiments_named([study]), key=lambda each: len(list(each.study().objectives)))


def run_pymoo(problem: StudyProblem, seed: int, seconds: float) -> Population:
    """Its defaults, from the same starts as ours, and with the same archive of everything that it saw."""
    space, began, seen = problem.space, time.process_time(), []
    pad, starts = 0.499 * space.integer, problem.seeds()

    class Wrapped(PymooProblem):
        def _evaluate(self, x: Floats, out: dict[str, Floats], *_: object, **__: object) -> None:
            seen.append(Population.score(problem, snap(space, x)))
            out["F"], out["G"] = seen[-1].objectives, seen[-1].violation

    objectives = problem.evaluate(starts).objectives.shape[1]
    wrapped = Wrapped(
        n_var=len(pad), n_obj=objectives, n_ieq_constr=1, xl=space.lower - pad, xu=space.upper + pad
    )
    first = np.random.default_rng(seed).uniform(wrapped.xl, wrapped.xu, (100, len(pad)))
    first[: len(starts)] = starts[:100]
    algorithm = NSGA2(sampling=first).setup(wrapped, seed=seed, termination=("n_gen", 10**9))
    while not seen or time.process_time() - began < seconds:
        algorithm.next()
    return archive(*seen)


def run(problem: StudyProblem, starts: Floats, name: str, seed: int, seconds: float) -> Floats:
    """The objectives of the feasible front."""
    if name.startswith("pymoo"):
        found = run_pymoo(problem, seed, seconds)
    else:
        name, seconds = ("islands", seconds / 10) if name == TENTH else (name, seconds)
        options = SearchOptions(
            algorithm=name, seed=seed, budget=int(EVALUATIONS_PER_S * seconds), time_limit_s=seconds
        )
        found = search(problem, options, start=starts)
    return found.objectives[found.violation == 0]


def hypervolumes(fronts: dict[str, list[Floats]]) -> dict[str, Floats]:
    """As a share of the joint front's, with objectives scaled to its range and the reference at 1.1."""
    joint = moocore.filter_dominated(np.concatenate([front for runs in fronts.values() for front in runs]))
    best, span = joint.min(axis=0), np.maximum(np.ptp(joint, axis=0), 1e-12)

    def volume(front: Floats) -> float:
        return (
            float(moocore.hypervolume((front - best) / span, ref=np.full(len(best), 1.1)))
            if len(front)
            else 0.0
        )

    return {
        name: np.array([volume(front) for front in runs]) / volume(joint) for name, runs in fronts.items()
    }


def compare(prefix: str, names: tuple[str, ...], seeds: int, seconds: float) -> None:
    experiment = experiment_of(prefix)
    study = experiment.study()
    goals = goals_of(study.objectives, None, study.metrics)
    problem = study.problem_under(goals, None)
    starts = problem.seeds()
    for name in names:
        run(problem, starts, name, 0, 0.01)
    fronts = {name: [run(problem, starts, name, seed, seconds) for seed in range(seeds)] for name in names}
    several = len(goals.objectives) > 1
    volumes, rows = hypervolumes(fronts) if several else {}, []
    for name, runs in fronts.items():
        least = np.array([front[:, 0].min() for front in runs if len(front)] or [np.nan])
        row = [name, sum(len(front) > 0 for front in runs)]
        row += [f"{least.min():.6g}", f"{least.mean():.6g}", f"{least.max():.6g}", f"{least.std():.2g}"]
        rows.append(
            row + ([f"{np.median(volumes[name]):.3f}", f"{volumes[name].std():.3f}"] if several else [])
        )
    print(f"`{experiment.name}`: {', '.join(goals.objectives)}.\n")
    headers = ["algorithm", "feasible runs", f"best {goals.objectives[0]}", "mean", "worst", "deviation"]
    print_table(headers + (["median hypervolume", "deviation"] if several else []), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=STUDIES)
    parser.add_argument("--algorithms", nargs="+", default=OURS + PEERS)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=1.0)
    arguments = parser.parse_args()
    print_machine("pymoo", "nevergrad")
    with patch.object(time, "monotonic", time.process_time), one_blas_thread():
        for study in arguments.studies:
            compare(study, tuple(arguments.algorithms), arguments.seeds, arguments.seconds)
