"""The load, renewable output and unit availability of one interval."""

from typing import Any, Self

from pydantic import Field, model_validator

from droopflow.errors import InputError
from droopflow.model.base import Frozen, Id, NonNegative, Number
from droopflow.model.case import Case, leaving_out, require_known
from droopflow.model.limits import ErrorBand
from droopflow.model.network import Bus


class Forecast(Frozen):
    """One interval. What it leaves out stays as in the case."""

    load_kw: NonNegative | None = Field(None, description="total load, spread in the case's proportions")
    load_scale: NonNegative | None = Field(None, description="replaces the case's load_scale")
    bus_load_kw: dict[Id, Number] = Field(default_factory=dict, description="active load by bus")
    bus_load_kvar: dict[Id, Number] = Field(
        default_factory=dict, description="reactive load by bus; else a bus keeps its power factor"
    )
    renewable_kw: dict[Id, NonNegative] = Field(default_factory=dict, description="output by renewable")
    error_band: ErrorBand | None = None
    unavailable: tuple[Id, ...] = Field((), description="generators, renewables and dump loads that are out")

    @model_validator(mode="after")
    def _gives_the_load_once(self) -> Self:
        if self.load_kw is not None and (self.load_scale is not None or self.bus_load_kw):
            other = "bus_load_kw" if self.bus_load_kw else "load_scale"
            raise ValueError(f"load_kw and {other} both give the load; keep one of them")
        return self


def check_forecast(case: Case, forecast: Forecast) -> None:
    """Raise InputError, starting with the field's name, unless the forecast fits the case."""
    bus_ids = [bus.id for bus in case.buses]
    rated_kw = {source.id: source.rated_kw for source in case.renewables}
    require_known("bus_load_kw", forecast.bus_load_kw, "bus", bus_ids)
    require_known("bus_load_kvar", forecast.bus_load_kvar, "bus", bus_ids)
    require_known("renewable_kw", forecast.renewable_kw, "renewable", list(rated_kw))
    require_known("unavailable", forecast.unavailable, "unit", case.unit_ids)
    for source_id, p_kw in forecast.renewable_kw.items():
        if p_kw > rated_kw[source_id]:
            raise InputError(
                f"renewable_kw: {source_id!r} is at {p_kw:g} kW, above its rated_kw of "
                f"{rated_kw[source_id]:g}; check the unit or raise the rating"
            )
    if forecast.load_kw and case.unscaled_load_kw <= 0:
        raise InputError("load_kw: the case has no bus loads to spread it over; give the load by bus")


def forecast_load_scale(case: Case, forecast: Forecast) -> float:
    """The factor on the load of each bus that the forecast does not name."""
    if forecast.load_kw is not None:
        return forecast.load_kw / case.unscaled_load_kw if forecast.load_kw else 0.0
    return case.load_scale if forecast.load_scale is None else forecast.load_scale


def with_load_times(case: Case, forecast: Forecast, factor: float) -> Forecast:
    """The forecast with every load so many times as large."""
    loads = {
        "load_kw": None,
        "load_scale": factor * forecast_load_scale(case, forecast),
        "bus_load_kw": {bus: factor * kw for bus, kw in forecast.bus_load_kw.items()},
        "bus_load_kvar": {bus: factor * kvar for bus, kvar in forecast.bus_load_kvar.items()},
    }
    return forecast.model_copy(update=loads)


def apply_forecast(case: Case, forecast: Forecast) -> Case:
    """The case in this interval. Unavailable units are left out of it."""
    check_forecast(case, forecast)
    load_scale = forecast_load_scale(case, forecast)
    changes = {
        "load_scale": load_scale,
        "error_band": forecast.error_band or case.error_band,
        "renewables": tuple(
            source.model_copy(update={"p_kw": forecast.renewable_kw.get(source.id, source.p_kw)})
            for source in case.renewables
        ),
    }
    if forecast.bus_load_kw or forecast.bus_load_kvar:
        changes |= _loads_by_bus(case, load_scale, forecast)
    return leaving_out(case.model_copy(update=changes), forecast.unavailable)


def _loads_by_bus(case: Case, load_scale: float, forecast: Forecast) -> dict[str, Any]:
    """A bus's forecast is of its whole load, in which each switchable load keeps its share."""
    before_kw = {bus.id: bus.p_kw for bus in case.loaded_buses}
    buses = {bus.id: _with_load(bus, load_scale, forecast) for bus in case.loaded_buses}
    factors = {bus: max(buses[bus].p_kw / kw, 0.0) if kw else load_scale for bus, kw in before_kw.items()}
    loads = []
    for load in case.switchable_loads:
        bus, p_kw, q_kvar = buses[load.bus], factors[load.bus] * load.p_kw, factors[load.bus] * load.q_kvar
        loads.append(load.model_copy(update={"p_kw": p_kw, "q_kvar": q_kvar}))
        buses[bus.id] = bus.model_copy(update={"p_kw": bus.p_kw - p_kw, "q_kvar": bus.q_kvar - q_kvar})
    return {"load_scale": 1.0, "buses": tuple(buses.values()), "switchable_loads": tuple(loads)}


def _with_load(bus: Bus, load_scale: float, forecast: Forecast) -> Bus:
    p_kw = forecast.bus_load_kw.get(bus.id, load_scale * bus.p_kw)
    q_kvar = forecast.bus_load_kvar.get(bus.id, bus.q_kvar * (p_kw / bus.p_kw if bus.p_kw else load_scale))
    return bus.model_copy(update={"p_kw": p_kw, "q_kvar": q_kvar})
