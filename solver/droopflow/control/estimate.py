"""The present load and renewable output, from what the units measure."""

from collections.abc import Mapping

from droopflow.model.case import Case
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.model.measurement import Measurement
from droopflow.model.settings import Settings, apply_settings
from droopflow.physics.flow import solve_flow

_LOSS_ROUNDS = 3
_AT_CAP = 0.99


def estimate_forecast(
    case: Case, last: Forecast, settings: Settings, readings: Mapping[str, Measurement]
) -> Forecast:
    """A forecast on which the model's generators supply what the real ones do.

    Every generator in service needs a reading. Other units without one are taken as in `last` and `settings`.
    """
    present = apply_settings(apply_forecast(case, last), settings)
    available_kw = {}
    for source in present.renewables:
        reading = readings.get(source.id)
        if reading is None:
            p_kw = source.p_kw
        elif reading.available_kw is not None:
            p_kw = reading.available_kw
        elif reading.p_kw >= _AT_CAP * source.ceiling_kw:
            p_kw = max(reading.p_kw, source.p_kw)
        else:
            p_kw = reading.p_kw
        available_kw[source.id] = min(max(p_kw, 0.0), source.rated_kw)
    generated_kw = sum(readings[unit.id].p_kw for unit in present.generators)
    load_kw = generated_kw - sum(load.p_kw for load in present.dump_loads)
    load_kw += sum(min(available_kw[source.id], source.ceiling_kw) for source in present.renewables)
    forecast = Forecast(
        load_kw=max(load_kw, 0.0),
        renewable_kw=available_kw,
        error_band=last.error_band,
        unavailable=last.unavailable,
    )
    # The meters also see the losses, which the load flow adds again.
    for _ in range(_LOSS_ROUNDS):
        flow = solve_flow(apply_settings(apply_forecast(case, forecast), settings))
        if not flow.converged:
            break
        load_kw += generated_kw - sum(unit.p_kw for unit in flow.generators)
        forecast = forecast.replace(load_kw=max(load_kw, 0.0))
    return forecast
