"""The present load and renewable output, from what the units measure."""

from collections.abc import Mapping

from droopflow.model.case import Case, as_running
from droopflow.model.forecast import Forecast, apply_forecast
from droopflow.model.grid import response_slope_kw
from droopflow.model.measurement import Measurement
from droopflow.model.settings import Settings, apply_settings
from droopflow.physics.flow import solve_flow

_LOSS_ROUNDS = 3
_AT_CAP = 0.99


def estimate_forecast(
    case: Case, last: Forecast, settings: Settings, readings: Mapping[str, Measurement]
) -> Forecast:
    """A forecast on which the model's generators supply what the real ones do.

    Every generator on the bus needs a reading. Other units without one are taken as in `last` and `settings`.
    """
    present = as_running(apply_settings(apply_forecast(case, last), settings))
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
        if reading and reading.available_kw is None and source.response:
            beyond_hz = max(reading.frequency_hz - case.frequency_hz - source.deadband_hz, 0.0)
            p_kw = max(p_kw, reading.p_kw + response_slope_kw(source) * beyond_hz / case.frequency_hz)
        available_kw[source.id] = min(max(p_kw, 0.0), source.rated_kw)
    generated_kw = sum(readings[unit.id].p_kw for unit in present.generators)
    # Only the meter of a device that answers the frequency knows what it takes or gives.
    answers_kw = {each.id: readings[each.id].p_kw for each in present.responders if each.id in readings}
    load_kw = generated_kw - sum(answers_kw.get(load.id, load.p_kw) for load in present.dump_loads)
    for source in present.renewables:
        load_kw += answers_kw.get(source.id, min(available_kw[source.id], source.ceiling_kw))
    # A forecast is of the whole demand, with what is shed.
    served_share = (
        present.unscaled_load_kw / case.unscaled_load_kw
        if case.switchable_loads and present.unscaled_load_kw > 0
        else 1.0
    )
    load_kw /= served_share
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
        load_kw += (generated_kw - sum(unit.p_kw for unit in flow.generators)) / served_share
        forecast = forecast.replace(load_kw=max(load_kw, 0.0))
    return forecast
