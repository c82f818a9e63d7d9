"""What the control step is told of a microgrid as it stands."""

from droopflow.control.look_ahead import MOST_PERIODS
from droopflow.control.outlook import after
from droopflow.control.situation import Situation, UnitState
from droopflow.model.forecast import Forecast
from droopflow.model.measurement import Measurement
from droopflow.model.settings import LoadSwitch, as_settings, is_connected
from mgcc.controller.loop.intervals import Interval
from mgcc.controller.loop.microgrid import Microgrid
from mgcc.controller.loop.unit import Unit
from mgcc.rpc.messages import read_setting, setting_message
from mgcc.rpc.schedules import read_outlook, time_in
from mgcc.v1 import controller_pb2 as api


def situation_of(grid: Microgrid, *, rollback_to: api.Plan | None = None) -> Situation | None:
    """What a plan must reckon with now; None with neither a forecast nor telemetry."""
    failed = grid.fleet.failed_starts()
    grid.alerts.set("start_failed", f"did not start: {', '.join(failed)}" if failed else "")
    last = grid.queue.position.forecast
    position, lessons = grid.queue.position, grid.lessons
    forecast = (
        lessons.corrected(grid.case, last, position.forecast_id, position.forecast_start)
        if last
        else Forecast()
    )
    tripped = [unit_id for unit_id in grid.fleet.tripped if unit_id in grid.case.unit_ids]
    out = tuple(dict.fromkeys([*forecast.unavailable, *tripped]))
    readings = None if grid.queue.forecast_holds(grid.options.forecast_age_s) else _enough_readings(grid, out)
    if last is None and readings is None:
        return None
    states = {unit.id: _state_of(grid, unit) for unit in grid.fleet.units.values()}
    # A set that the controller may stop is stopped by it, also for an outage that was forecast.
    stoppable = {unit.id for unit in grid.case.generators if unit.stoppable and states[unit.id].takes_standby}
    gone = {*tripped, *(set(out) - stoppable)}
    plan, clock, coming = grid.latest_plan or api.Plan(), grid.options.clock, grid.boundaries.coming()
    target = rollback_to and {unit: read_setting(each) for unit, each in rollback_to.settings.items()}
    return Situation(
        case=grid.case,
        forecast=forecast.replace(unavailable=out),
        units={unit_id: state for unit_id, state in states.items() if unit_id not in gone},
        tripped={unit_id: states[unit_id] for unit_id in tripped},
        ahead=_ahead(grid) if grid.case.needs_schedule else (),
        coming=_corrected(grid, coming) if coming else None,
        caution=lessons.caution,
        outlook=after(read_outlook(plan), clock.seconds_since(time_in(plan, 0.0)))
        if grid.case.needs_schedule
        else (),
        readings=readings,
        target=None if target is None else as_settings(target),
    )


def held_messages(situation: Situation) -> dict[str, api.PossibleSettings]:
    """What a plan records of the units that it goes round."""
    return {
        unit_id: api.PossibleSettings(settings=map(setting_message, unit.possible))
        for unit_id, unit in situation.units.items()
        if not unit.movable
    }


def _ahead(grid: Microgrid) -> tuple[tuple[float, Forecast], ...]:
    now = grid.options.clock.now()
    return tuple(
        ((each.start - now).total_seconds(), _corrected(grid, each))
        for each in grid.queue.ahead(MOST_PERIODS)
    )


def _corrected(grid: Microgrid, waiting: Interval) -> Forecast:
    return grid.lessons.corrected(grid.case, waiting.forecast, waiting.message.id, waiting.start)


def _state_of(grid: Microgrid, unit: Unit) -> UnitState:
    if unit.kind == api.UNIT_KIND_SWITCHABLE_LOAD and unit.holding.tripped:
        return UnitState((LoadSwitch(closed=False),), movable=False)
    # Advice is for the day on which every unit follows it.
    advisory = grid.options.advisory
    state = UnitState(
        tuple(unit.holding.possible),
        movable=unit.movable or advisory,
        takes_standby=advisory or bool(unit.link and unit.link.takes_standby),
        ready=unit.ready,
        abilities=unit.link.abilities if unit.link else None,
        forced=grid.forced.get(unit.id),
    )
    return unit.holding.record.added_to(state, grid.options.clock)


def _enough_readings(grid: Microgrid, out: tuple[str, ...]) -> dict[str, Measurement] | None:
    """The estimate does without one bad meter, but needs every other generator on the bus."""
    readings = {unit: each for unit, each in grid.fresh_readings().items() if not each.is_dead}
    settings = {unit.id: grid.fleet.units[unit.id].holding.possible[0] for unit in grid.case.generators}
    needed = {unit_id for unit_id, setting in settings.items() if is_connected(setting)} - set(out)
    excused = {unit_id for unit_id in needed if grid.fleet.units[unit_id].meter_fault}
    return readings if needed - excused and len(excused) < 2 and needed - excused <= readings.keys() else None
