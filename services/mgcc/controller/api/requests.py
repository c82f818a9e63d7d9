"""The calls that change a microgrid. Each is checked, then stored, and only then takes effect."""

import asyncio
import hashlib
import json
import logging
from collections.abc import Awaitable, Callable
from functools import partial

import grpc

from droopflow.errors import DroopflowError, InputError
from droopflow.model.forecast import Forecast, check_forecast
from mgcc.controller.api.adoption import check_adoption
from mgcc.controller.api.forcing import check_forcing
from mgcc.controller.loop.fault_points import reach
from mgcc.controller.loop.intervals import Interval
from mgcc.controller.loop.microgrid import Microgrid
from mgcc.controller.loop.situation import situation_of
from mgcc.controller.store.records import Receipt
from mgcc.controller.studies.operations import Operations
from mgcc.rpc.limits import MAX_REQUEST_ID_CHARACTERS, Throttle, require_short
from mgcc.rpc.messages import read_message, read_setting, read_timestamp
from mgcc.rpc.refusals import RefusalError
from mgcc.v1 import controller_pb2 as api

ActionRequest = (
    api.PauseRequest
    | api.ResumeRequest
    | api.RollBackRequest
    | api.AdoptTopologyRequest
    | api.ForceUnitRequest
)
Request = api.SubmitForecastRequest | ActionRequest

MAX_REASON_CHARACTERS = 500
MAX_FORECAST_BYTES = 2**20

log = logging.getLogger(__name__)


class Requests:
    """Takes one microgrid's requests one at a time, and each request id once."""

    def __init__(self, microgrid: Microgrid, studies: Operations) -> None:
        self._studies = studies
        self._grid = microgrid
        self._records = microgrid.records
        self._turn = asyncio.Lock()
        # Apart, so that a runaway forecaster cannot lock the operator out.
        self._forecasts = Throttle(microgrid.options.requests_per_s)
        self._actions = Throttle(microgrid.options.requests_per_s)

    async def submit(self, request: api.SubmitForecastRequest) -> api.Interval:
        """Accept a forecast that fits the case."""
        self._forecasts.admit("forecast")
        if not request.HasField("forecast"):
            raise InputError("forecast: it is missing; set it, if only to an empty message")
        if (size := request.forecast.ByteSize()) > MAX_FORECAST_BYTES:
            message = f"forecast: it has {size} bytes; send at most {MAX_FORECAST_BYTES}"
            raise RefusalError(grpc.StatusCode.RESOURCE_EXHAUSTED, message)
        receipt = await self._once(request, partial(self._submit, request))
        return await self._grid.find_interval(receipt.interval_id)

    async def act(self, request: ActionRequest, operator: str) -> api.Action:
        """Pause, resume, roll back, adopt a topology or force a unit."""
        self._actions.admit("request")
        require_short("reason", request.reason, MAX_REASON_CHARACTERS)
        if isinstance(request, api.AdoptTopologyRequest):
            return (await self._once(request, partial(self._adopt, request, operator))).action
        if isinstance(request, api.ForceUnitRequest):
            return (await self._once(request, partial(self._force, request, operator))).action
        return (await self._once(request, partial(self._act, request, operator))).action

    async def _once(self, request: Request, do: Callable[[bytes], Awaitable[Receipt]]) -> Receipt:
        require_short("request_id", request.request_id, MAX_REQUEST_ID_CHARACTERS)
        fingerprint = _fingerprint(request)

        async def in_turn() -> Receipt:
            async with self._turn:
                earlier = await self._records.receipt(request.request_id) if request.request_id else None
                if earlier and earlier.fingerprint != fingerprint:
                    message = f"request_id: {request.request_id!r} was used for another; give each its own"
                    raise RefusalError(grpc.StatusCode.ALREADY_EXISTS, message)
                return earlier or await do(fingerprint)

        # A caller that hangs up must not leave a request stored but without effect.
        return await asyncio.shield(in_turn())

    async def _submit(self, request: api.SubmitForecastRequest, fingerprint: bytes) -> Receipt:
        grid = self._grid
        forecast = read_message(Forecast, request.forecast, "forecast")
        check_forecast(grid.case, forecast)
        start = read_timestamp(request.start_time, "start_time") if request.HasField("start_time") else None
        if start is not None:
            grid.queue.check_start(start, grid.options.forecast_age_s)
        reach("forecast received")
        interval = grid.queue.draft("forecast", forecast, start)
        receipt = Receipt(fingerprint, interval.message.id, api.Action())
        await grid.journal.commit(
            *self._records.put_interval(interval.message, 0, ended=False),
            *self._records.put_receipt(request.request_id, receipt),
        )
        reach("forecast committed")
        if interval.message.message:
            log.warning(
                "%s: interval %d: %s",
                grid.id,
                interval.message.id,
                interval.message.message,
                extra=grid.log_fields(),
            )
        grid.queue.add(interval, start_was_requested=start is not None)
        return receipt

    async def _act(self, request: ActionRequest, operator: str, fingerprint: bytes) -> Receipt:
        grid, records = self._grid, self._records
        kind = request.DESCRIPTOR.name.removesuffix("Request").lower()
        action = api.Action(kind=kind, operator=operator, reason=request.reason)
        rollback = await self._rollback(request.version) if isinstance(request, api.RollBackRequest) else None
        statements = []
        if rollback:
            action.plan_version, action.interval_id = rollback.rollback_version, rollback.message.id
            statements = records.put_interval(rollback.message, rollback.rollback_version, ended=False)
        paused = kind != "resume"
        receipt = Receipt(fingerprint, action.interval_id, action)
        await grid.journal.commit(
            records.put_fact(action),
            records.put_state("paused", b"1" if paused else b""),
            *statements,
            *records.put_receipt(request.request_id, receipt),
        )
        log.warning(
            "%s: %s by %r: %r",
            grid.id,
            kind,
            operator or "an operator",
            request.reason,
            extra=grid.log_fields(),
        )
        if grid.paused and not paused:
            grid.replan("resume")
        grid.paused = paused
        if rollback:
            grid.queue.add(rollback, start_was_requested=False)
        return receipt

    async def _adopt(self, request: api.AdoptTopologyRequest, operator: str, fingerprint: bytes) -> Receipt:
        grid, records = self._grid, self._records
        adoption = await check_adoption(grid, request, self._studies)
        action = api.Action(
            kind="adopt", operator=operator, reason=request.reason, topology=adoption.topology
        )
        receipt = Receipt(fingerprint, 0, action)
        if request.check_only:
            return receipt
        await grid.journal.commit(
            records.put_fact(action),
            records.put_state("topology", json.dumps(list(adoption.topology.open_lines)).encode()),
            *records.put_receipt(request.request_id, receipt),
        )
        log.warning(
            "%s: adopt by %r: %r", grid.id, operator or "an operator", request.reason, extra=grid.log_fields()
        )
        grid.adopt(adoption.case)
        return receipt

    async def _force(self, request: api.ForceUnitRequest, operator: str, fingerprint: bytes) -> Receipt:
        grid, records, unit_id = self._grid, self._records, request.unit_id
        mode = await check_forcing(grid, request)
        forced = {each: own for each, own in (grid.forced | {unit_id: mode}).items() if own}
        action = api.Action(
            kind="force", operator=operator, reason=request.reason, unit_id=unit_id, mode=request.mode
        )
        receipt = Receipt(fingerprint, 0, action)
        await grid.journal.commit(
            records.put_fact(action),
            records.put_state("forced", json.dumps(forced).encode()),
            *records.put_receipt(request.request_id, receipt),
        )
        by = operator or "an operator"
        log.warning(
            "%s: force %s %s by %r: %r",
            grid.id,
            unit_id,
            request.mode,
            by,
            request.reason,
            extra=grid.log_fields(),
        )
        # Whoever mended a set that failed to start says so by this.
        grid.forced, grid.fleet.units[unit_id].holding.record.failed_at = forced, None
        grid.fleet.surprises += 1
        grid.replan("force")
        return receipt

    async def _rollback(self, version: int) -> Interval:
        """The interval that goes back to a plan. It is screened now, so that a refusal changes nothing."""
        grid, refused = self._grid, grpc.StatusCode.FAILED_PRECONDITION
        if grid.options.advisory:
            raise RefusalError(refused, "the controller is advisory and sends nothing")
        plan = await grid.find_plan(version) if version else await self._previous_plan()
        situation = situation_of(grid, rollback_to=plan)
        if situation is None:
            raise RefusalError(refused, "version: there is nothing to screen it for; submit a forecast")
        try:
            await grid.planner.plan(situation)
        except (DroopflowError, TimeoutError) as error:
            raise RefusalError(refused, f"version: cannot go back to plan {plan.version}: {error}") from None
        interval = grid.queue.draft("rollback")
        interval.rollback_version = plan.version
        return interval

    async def _previous_plan(self) -> api.Plan:
        units = self._grid.fleet.units
        for version in await self._records.completed_versions():
            plan = await self._records.plan(version)
            if plan and any(
                read_setting(setting) not in units[unit_id].holding.possible
                for unit_id, setting in plan.settings.items()
                if unit_id in units
            ):
                return plan
        message = "version: no earlier plan with other settings is kept; name one from `mgcc history`"
        raise RefusalError(grpc.StatusCode.NOT_FOUND, message)


def _fingerprint(request: Request) -> bytes:
    content = type(request).FromString(request.SerializeToString())
    content.microgrid_id = ""
    name = request.DESCRIPTOR.name.encode()
    return hashlib.sha256(name + content.SerializeToString(deterministic=True)).digest()
