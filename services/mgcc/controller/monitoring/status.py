"""A microgrid's state as a message."""

from mgcc.controller.loop.microgrid import Microgrid
from mgcc.controller.loop.unit import Unit
from mgcc.rpc.messages import measurement_message, setting_message, timestamp_message
from mgcc.v1 import controller_pb2 as api


def status_message(microgrid: Microgrid) -> api.GetStatusResponse:
    """A copy of the microgrid's state."""
    current, plan = microgrid.current, microgrid.latest_plan
    is_due = microgrid.timers.keys() & {"trip", "ready", "schedule", "force", "meters", "boundary"}
    times = filter(None, (microgrid.waiting.until, microgrid.boundary_plan_time()))
    return api.GetStatusResponse(
        microgrid_id=microgrid.id,
        plan_version=plan.version if plan else 0,
        interval=current.message if current else None,
        queued_intervals=microgrid.queue.queued,
        units=[
            _unit_message(unit, microgrid.forced.get(unit.id, "")) for unit in microgrid.fleet.units.values()
        ],
        paused=microgrid.paused,
        advisory=microgrid.options.advisory,
        alerts=microgrid.alerts.active.values(),
        next_plan_time=timestamp_message(
            microgrid.options.clock.now() if is_due else min(times, default=None)
        ),
    )


def _unit_message(unit: Unit, forced: str) -> api.UnitStatus:
    holding = unit.holding
    return api.UnitStatus(
        unit_id=unit.id,
        kind=unit.kind,
        connected=unit.link is not None,
        desired_version=holding.desired_version,
        running_version=holding.running_version,
        refusal=unit.refusal,
        measurement=measurement_message(unit.reading),
        meter_fault=unit.meter_fault,
        telemetry_time=timestamp_message(unit.telemetry_time),
        fallback_in_force=holding.fallback_in_force,
        tripped=holding.tripped,
        possible_settings=map(setting_message, holding.possible),
        ready=unit.ready,
        forced=forced,
        soc_pct=holding.record.soc_pct,
        switch_time=timestamp_message(holding.record.switched_at),
    )
