"""The states of load and generation that one dump load must serve."""

from collections.abc import Iterable
from itertools import islice

from droopflow.errors import InputError
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.model.network import LoadModel

# Each scenario adds its own variables to the search.
MOST_SCENARIOS = 24

# Kreishan & Zobaa: their power base, their Table II, and their Table III.
PAPER_BASE_KVA = 500.0
LOAD_MODELS = {
    "constant": LoadModel(),
    "dependent": LoadModel(
        p_voltage_exponent=2, q_voltage_exponent=2, p_frequency_factor=1, q_frequency_factor=1
    ),
}
_LOAD_SCALES = {1: 0.5, 2: 0.406, 3: 0.51, 4: 0.585}
# By the feeder's bus count and full load: the total P and Q scheduled in scenario 1, and in the others.
_GENERATION_PU = {(69, 7.6): ((4.5, 4.5), (6.8, 5.1)), (118, 45.4): ((24.32, 24.32), (36.75, 27.56))}


def paper_scenario(case: Case, number: int) -> Case:
    """The case at one of the paper's load levels, with that scenario's generation split equally."""
    if number not in _LOAD_SCALES:
        raise InputError(f"the scenario is {number!r}; the paper's are 1, 2, 3 and 4")
    feeder = len(case.buses), round(case.unscaled_load_kw / PAPER_BASE_KVA, 1)
    if feeder not in _GENERATION_PU or not case.generators:
        raise InputError(
            f"the paper's scenarios are for its own grids, such as dump69-none and dump118-bus73; "
            f"give those of {case.name} as forecasts"
        )
    p_kw, q_kvar = (pu * PAPER_BASE_KVA / len(case.generators) for pu in _GENERATION_PU[feeder][number > 1])
    units = tuple(
        unit.replace(droop=case.droop_of(unit).replace(p0_kw=p_kw, q0_kvar=q_kvar))
        for unit in case.generators
    )
    return case.replace(load_scale=_LOAD_SCALES[number], generators=units)


def scenario_cases(
    case: Case, scenarios: Iterable[Forecast | int] | None, load_model: LoadModel | str | None
) -> list[Case]:
    """The case in each scenario, or as it stands if there are none."""
    if isinstance(load_model, str):
        if load_model not in LOAD_MODELS:
            raise InputError(f"the load model is {load_model!r}; use {' or '.join(LOAD_MODELS)}")
        load_model = LOAD_MODELS[load_model]
    if load_model is not None:
        buses = tuple(bus.model_copy(update={"load_model": None}) for bus in case.buses)
        case = case.replace(load_model=load_model, buses=buses)
    if scenarios is None:
        return [case]
    given = list(islice(scenarios, MOST_SCENARIOS + 1))
    if not 0 < len(given) <= MOST_SCENARIOS:
        found = f"more than {MOST_SCENARIOS}" if given else "no"
        raise InputError(
            f"there are {found} scenarios; give 1 to {MOST_SCENARIOS}, such as those with the most surplus"
        )
    return [
        apply_forecast(case, each) if isinstance(each, Forecast) else paper_scenario(case, each)
        for each in given
    ]
