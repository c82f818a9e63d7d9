"""The checks before an operator forces a unit on or off."""

from dataclasses import replace
from typing import Literal

import grpc

from droopflow.errors import DroopflowError, InputError
from droopflow.model.case import unknown_id
from droopflow.model.settings import by_unit, is_connected
from mgcc.controller.loop.microgrid import Microgrid
from mgcc.controller.loop.situation import situation_of
from mgcc.rpc.refusals import RefusalError
from mgcc.v1 import controller_pb2 as api

_MODES: dict[str, Literal["on", "off"] | None] = {"on": "on", "off": "off", "auto": None}


async def check_forcing(grid: Microgrid, request: api.ForceUnitRequest) -> Literal["on", "off"] | None:
    """Plan as the loop would with the unit forced, and change nothing. None hands it back to the schedule."""
    unit_id, case = request.unit_id, grid.case
    if request.mode not in _MODES:
        raise InputError(f"mode is {request.mode[:50]!r}; use {', '.join(_MODES)}")
    known = [*(unit.id for unit in case.generators), *(load.id for load in case.switchable_loads)]
    if unit_id not in known:
        raise InputError(f"unit_id: {unknown_id(unit_id[:200], 'generator or switchable load', known)}")
    mode, situation = _MODES[request.mode], situation_of(grid)
    if mode is None or situation is None or unit_id not in situation.units:
        return mode

    def refusal(reason: object) -> RefusalError:
        return RefusalError(
            grpc.StatusCode.FAILED_PRECONDITION, f"unit_id: cannot force {unit_id} {mode}: {reason}"
        )

    state, is_on = situation.units[unit_id], mode == "on"
    if is_connected(state.possible[0]) == is_on:
        return mode
    if not state.movable:
        raise refusal(grid.fleet.units[unit_id].excuse)
    if grid.fleet.units[unit_id].kind == api.UNIT_KIND_GENERATOR and not state.takes_standby:
        raise refusal("its agent or device cannot start and stop it")
    units = {**situation.units, unit_id: replace(state, forced=mode, failed=False)}
    try:
        decision = (await grid.planner.plan(replace(situation, units=units))).decision
    except (DroopflowError, TimeoutError) as error:
        raise refusal(error) from None
    if not decision.awaited and is_connected(by_unit(decision.settings)[unit_id]) != is_on:
        raise refusal("; ".join(decision.notes))
    return mode
