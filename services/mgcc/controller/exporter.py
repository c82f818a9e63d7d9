"""The gauges that Prometheus reads from the microgrids at each scrape."""

from collections.abc import Iterator, Mapping

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from mgcc.controller import alerts
from mgcc.controller.microgrid import Microgrid
from mgcc.controller.unit import Unit

_MICROGRID_GAUGES = {
    "mgcc_plan_version": "Version of the latest plan; 0 if there is none.",
    "mgcc_plan_fuel_rate": "Fuel per hour that the latest plan expects, in the case's unit of fuel.",
    "mgcc_plan_curtailed_watts": "Renewable output that the latest plan gives up.",
    "mgcc_shed_watts": "Load that must be shed for a safe plan to exist.",
    "mgcc_paused": "1 if an operator has paused the loop.",
    "mgcc_queued_intervals": "Forecasts that wait for their start.",
    "mgcc_frequency_hertz": "Mean of the frequencies that the units report.",
}
_UNIT_GAUGES = {
    "mgcc_agent_connected": "1 if the unit's agent has a stream open.",
    "mgcc_agent_desired_version": "Version that the unit should run; 0 if none.",
    "mgcc_agent_running_version": "Version that the unit last said it runs; 0 if none.",
    "mgcc_agent_fallback_in_force": "1 if the unit last said that its setting has expired.",
    "mgcc_unit_active_power_watts": "Active power that a source supplies or a dump load draws.",
    "mgcc_unit_reactive_power_vars": "Reactive power that a source supplies or a dump load draws.",
    "mgcc_unit_voltage_ratio": "The unit's voltage over its nominal voltage.",
}


class StateCollector(Collector):
    """A value that is not known has no sample, so a dashboard never shows a stale one.

    Scrapes run on the HTTP server's threads. Each attribute is therefore read only once.
    """

    def __init__(self, microgrids: Mapping[str, Microgrid]) -> None:
        self._microgrids = microgrids

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """The gauges as they stand."""
        families = {
            name: GaugeMetricFamily(name, description, labels=labels)
            for gauges, labels in ((_MICROGRID_GAUGES, ["microgrid"]), (_UNIT_GAUGES, ["microgrid", "unit"]))
            for name, description in gauges.items()
        }
        raised = GaugeMetricFamily("mgcc_alert", "1 while the alert is raised.", labels=["microgrid", "kind"])
        for microgrid in self._microgrids.values():
            for kind in alerts.KINDS:
                raised.add_metric([microgrid.id, kind], kind in microgrid.alerts.active)
            for name, value in _microgrid_samples(microgrid):
                families[name].add_metric([microgrid.id], value)
            for unit in microgrid.fleet.units.values():
                for name, value in _unit_samples(unit):
                    families[name].add_metric([microgrid.id, unit.id], value)
        yield from families.values()
        yield raised


def _microgrid_samples(microgrid: Microgrid) -> Iterator[tuple[str, float]]:
    plan = microgrid.latest_plan
    yield "mgcc_plan_version", plan.version if plan else 0
    yield "mgcc_queued_intervals", microgrid.schedule.queued
    yield "mgcc_paused", microgrid.paused
    yield "mgcc_shed_watts", 1e3 * microgrid.shed_kw
    if plan:
        yield "mgcc_plan_fuel_rate", plan.expected.metrics.get("fuel", 0.0)
        yield "mgcc_plan_curtailed_watts", 1e3 * plan.curtailed_kw
    measurements = [unit.measurement for unit in microgrid.fleet.units.values()]
    if frequencies_hz := [measurement.frequency_hz for measurement in measurements if measurement]:
        yield "mgcc_frequency_hertz", sum(frequencies_hz) / len(frequencies_hz)


def _unit_samples(unit: Unit) -> Iterator[tuple[str, float]]:
    holding, measurement = unit.holding, unit.measurement
    yield "mgcc_agent_connected", unit.link is not None
    yield "mgcc_agent_desired_version", holding.desired_version
    yield "mgcc_agent_running_version", holding.running_version
    yield "mgcc_agent_fallback_in_force", holding.fallback_in_force
    if measurement:
        yield "mgcc_unit_active_power_watts", 1e3 * measurement.p_kw
        yield "mgcc_unit_reactive_power_vars", 1e3 * measurement.q_kvar
        yield "mgcc_unit_voltage_ratio", measurement.v_pu
