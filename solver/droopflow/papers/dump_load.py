"""Kreishan & Zobaa, "Allocation of Dump Load in Islanded Microgrid using the Mixed-Integer Distributed Ant
Colony Optimization": its Tables IV, V and VII, and two questions that it leaves open.

A rule picks one of many equally good points, so a match is not judged by the rule: the deviations are
capped at the printed ones, and the losses must then come within 0.5 % of the paper's.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

from droopflow.io.case_file import load_case
from droopflow.model.case import Case
from droopflow.papers.experiment import Experiment
from droopflow.studies.common.runner import Study
from droopflow.studies.dump_load.scenarios import LOAD_MODELS
from droopflow.studies.dump_load.study import PAPER_OBJECTIVES, dump_load_study

_CASES = {69: "dump69-none", 118: "dump118-bus73"}
_MATCH = 1.005
_DEVIATIONS, _LOSSES = PAPER_OBJECTIVES[:2], PAPER_OBJECTIVES[2:]
_OUTPUT_X_PCT = 10.0

# By feeder and scenario, in the order of PAPER_OBJECTIVES, with the losses in kW and kvar.
_PRINTED = {
    (69, 1): (0.0123, 0.0003, 30.85, 12.75),
    (69, 2): (0.0014, 0.0016, 20.60, 8.50),
    (69, 3): (0.0019, 0.0021, 32.85, 13.60),
    (69, 4): (0.0024, 0.0023, 43.55, 18.00),
    (118, 1): (0.0094, 0.0014, 57.85, 38.95),
    (118, 2): (0.0018, 0.0025, 38.70, 26.10),
    (118, 3): (0.0017, 0.0024, 61.15, 41.20),
    (118, 4): (0.0016, 0.0022, 80.50, 54.25),
}
# The losses of the paper's own plans on our grids, by feeder, scenario and load model, where it prints
# none or its 118-bus units differ from ours. They are the harder target.
RESOLVED_LOSSES = {
    (69, 1, "dependent"): (28.88, 12.05),
    (118, 1, "dependent"): (54.97, 39.04),
    (118, 1, "constant"): (54.05, 38.54),
    (118, 2, "constant"): (36.16, 25.81),
    (118, 3, "constant"): (57.11, 40.76),
    (118, 4, "constant"): (75.22, 53.67),
}


def _grid(feeder: int, *, frequency_limits: bool = True, output_x_pct: float = 0.0) -> Case:
    case = load_case(_CASES[feeder])
    limits = case.limits if frequency_limits else case.limits.replace(f_min_hz=45.0, f_max_hz=55.0)
    units = tuple(unit.replace(output_x_pct=output_x_pct) for unit in case.generators)
    return case.replace(limits=limits, generators=units, dump_loads=())


def _study(feeder: int, grid: Mapping[str, Any], **options: Any) -> Study:
    return dump_load_study(_grid(feeder, **grid), **options)


def _studies(feeder: int, **options: Any) -> dict[str, Any]:
    """The study on the paper's grid and, as that of 69 buses is unstable, on a variant that is not."""
    variant = partial(_study, feeder, {"output_x_pct": _OUTPUT_X_PCT}, **options)
    return {
        "study": partial(_study, feeder, {}, **options),
        "screened_variant": (f"{_OUTPUT_X_PCT:g} % output reactance", variant) if feeder == 69 else None,
    }


def _printed(feeder: int, scenario: int) -> dict[str, float]:
    return dict(zip(PAPER_OBJECTIVES, _PRINTED[feeder, scenario], strict=True))


def _fixed_gains(name: str, what: str, printed: dict[str, float], at_most: dict[str, float]) -> Experiment:
    """The first two problems keep the gains of Table I and set no limit on the frequency."""
    return Experiment(
        name=f"dump-69-{name}",
        description=f"69 buses, scenario 1, fixed gains: least {what}",
        study=partial(_study, 69, {"frequency_limits": False}, objectives=tuple(printed), droop="fixed"),
        printed=printed,
        at_most=at_most,
        caps=at_most if len(printed) > 1 else {},
        budget=1500,
    )


def _match(feeder: int, scenario: int, loads: str = "constant") -> Experiment:
    printed, constant = _printed(feeder, scenario), loads == "constant"
    caps = {name: printed[name] for name in _DEVIATIONS}
    losses = RESOLVED_LOSSES.get((feeder, scenario, loads), _PRINTED[feeder, scenario][2:])
    return Experiment(
        name=f"dump-{feeder}-s{scenario}{'' if constant else '-dependent'}",
        description=f"{feeder} buses, scenario {scenario}, {loads} loads: least loss at equal deviations",
        **_studies(feeder, objectives=["loss_kw"], scenarios=[scenario], load_model=LOAD_MODELS[loads]),
        printed=printed if constant else {},
        at_most=caps | {name: _MATCH * loss for name, loss in zip(_LOSSES, losses, strict=True)},
        caps=caps,
        budget=2000,
    )


def _one_site(feeder: int) -> Experiment:
    """The target is the mean loss of the paper's four separate plans, within the largest deviations."""
    plans = [_printed(feeder, scenario) for scenario in (1, 2, 3, 4)]
    caps = {name: max(plan[name] for plan in plans) for name in _DEVIATIONS}
    own = [RESOLVED_LOSSES.get((feeder, k, "constant"), _PRINTED[feeder, k][2:])[0] for k in (1, 2, 3, 4)]
    return Experiment(
        name=f"dump-{feeder}-one-site",
        description=f"{feeder} buses: one site and size for all four scenarios, with the least mean loss",
        **_studies(feeder, objectives=["loss_kw"], scenarios=[1, 2, 3, 4]),
        printed={"mean_loss_kw": sum(plan["loss_kw"] for plan in plans) / 4},
        at_most={"mean_loss_kw": sum(own) / 4} | {f"worst_{name}": cap for name, cap in caps.items()},
        caps=caps,
        budget=2000,
    )


EXPERIMENTS = (
    Experiment(
        name="dump-69-front",
        description="69 buses, scenario 1: four objectives, and the balance between them",
        **_studies(69),
        printed=_printed(69, 1),
        # Our front reaches further than the paper's, so its balance gives up some loss for the deviations.
        at_most=_printed(69, 1) | {"loss_kw": 1.03 * 30.85, "loss_kvar": 1.03 * 12.75},
        budget=6000,
    ),
    _fixed_gains(
        "voltage", "voltage deviation", {"voltage_deviation": 0.0197}, {"voltage_deviation": 0.0197}
    ),
    _fixed_gains(
        "frequency", "frequency deviation", {"frequency_deviation": 0.0}, {"frequency_deviation": 5e-5}
    ),
    _fixed_gains(
        "both",
        "voltage and frequency deviations",
        {"voltage_deviation": 0.0208, "frequency_deviation": 0.0005},
        {"voltage_deviation": _MATCH * 0.0208, "frequency_deviation": 0.0005},
    ),
    *(_match(feeder, scenario) for feeder, scenario in _PRINTED),
    *(_match(feeder, 1, "dependent") for feeder in _CASES),
    Experiment(
        name="dump-69-free",
        description="69 buses, scenario 1, each unit's settings free: better on all four objectives",
        **_studies(69, droop="free"),
        printed=_printed(69, 1),
        at_most={name: 0.9 * value for name, value in _printed(69, 1).items()},
        caps=_printed(69, 1),
        budget=2000,
    ),
    *(_one_site(feeder) for feeder in _CASES),
)
