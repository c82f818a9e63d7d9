"""Renewing the settings in force, and sending what helps where no plan is safe."""

import asyncio

from droopflow.control.decision import NoSafePlanError
from droopflow.control.renewal import renewal_steps
from droopflow.control.situation import Situation, UnitState
from droopflow.control.staging import Step
from droopflow.model.forecast import Forecast
from droopflow.model.settings import Settings, by_unit
from mgcc.controller.loop.microgrid import Microgrid
from mgcc.controller.loop.sending import Rollout
from mgcc.controller.loop.situation import held_messages
from mgcc.rpc.messages import forecast_message, read_message, settings_messages
from mgcc.v1 import controller_pb2 as api


async def renew(grid: Microgrid) -> None:
    """Restart the timers of the settings in force."""
    await _send(grid, Settings(), None)


async def renew_with_remedies(grid: Microgrid, situation: Situation, refusal: NoSafePlanError) -> bool:
    """Also send what the refusal asks for. False means that a load is still to be shed, so plan again."""
    at, sheds = refusal.checked_at, bool(refusal.remedies.loads_closed)
    if sheds and not _is_as_screened(grid, situation):
        return False
    checked = api.Plan(forecast=forecast_message(at), held=held_messages(situation)) if at else None
    return await _send(grid, refusal.remedies, checked) or not sheds


def _is_as_screened(grid: Microgrid, situation: Situation) -> bool:
    """Whether each unit that could be moved still can, and has not reverted meanwhile."""
    units = grid.fleet.units
    return all(
        units[unit_id].movable and units[unit_id].holding.possible[0] == state.possible[0]
        for unit_id, state in situation.units.items()
        if state.movable
    )


async def _send(grid: Microgrid, remedies: Settings, checked: api.Plan | None) -> bool:
    """Tell whether all was applied. `checked` has the forecast and held units that the remedies are for."""
    offers = {
        unit.id: unit.holding.offers[0]
        for unit in grid.fleet.units.values()
        if unit.movable and unit.holding.running_version and not unit.holding.fallback_in_force
    }
    if not (offers or by_unit(remedies)) or grid.options.advisory:
        return True
    in_force = Step(
        {unit_id: offer.setting for unit_id, offer in offers.items()},
        {unit_id: offer.fallback for unit_id, offer in offers.items()},
    )
    units = {
        unit.id: UnitState(tuple(unit.holding.possible), movable=unit.id in offers)
        for unit in grid.fleet.units.values()
    }
    rollout = Rollout(grid.fleet, grid.journal, grid.options, lambda: True)
    found = await grid.records.plan(max((offer.version for offer in offers.values()), default=0))
    origin = found or api.Plan()
    situation = Situation(
        case=grid.case, forecast=read_message(Forecast, origin.forecast, "forecast"), units=units
    )
    steps = await asyncio.to_thread(renewal_steps, situation, in_force, remedies, knows_forecast=bool(found))
    if found and not remedies.loads_closed:
        checked = None  # the grid stays as it is, on settings that were made for their own forecast
    versions = grid.fleet.reserve_versions(len(steps))
    plan = api.Plan(
        version=versions[-1],
        interval_id=grid.current.message.id if grid.current else 0,
        settings=settings_messages(steps[-1].settings),
        fallbacks=settings_messages(steps[-1].fallbacks),
        forecast=(checked or origin).forecast,
        held=checked.held if checked else {},
        renewal=True,
        schedule_time=origin.schedule_time if origin.storage_ends else None,
        storage_ends=origin.storage_ends,
    )
    plan.create_time.GetCurrentTime()
    await grid.journal.commit(grid.records.put_fact(plan))
    return await rollout.send_all(steps, versions, plan)
