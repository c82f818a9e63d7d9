"""ControllerService: the calls of forecasters and operators."""

from collections.abc import Mapping
from typing import Any

from droopflow.errors import InputError
from droopflow.model.forecast import Forecast
from mgcc.controller.fleet import Unit
from mgcc.controller.microgrid import IssuedPlan, Microgrid
from mgcc.controller.schedule import Interval
from mgcc.rpc.messages import (
    by_unit,
    forecast_message,
    measurement_message,
    read_message,
    read_timestamp,
    setting_message,
    timestamp_message,
)
from mgcc.rpc.refusals import find_microgrid, refusing
from mgcc.v1 import controller_pb2 as api


class ControllerService:
    """Turns messages into calls on a microgrid and back. controller.proto documents each call."""

    def __init__(self, microgrids: Mapping[str, Microgrid]) -> None:
        self._microgrids = microgrids

    @refusing
    async def SubmitForecast(self, request: api.SubmitForecastRequest, _: Any) -> api.SubmitForecastResponse:
        microgrid = find_microgrid(self._microgrids, request.microgrid_id)
        if not request.HasField("forecast"):
            raise InputError("forecast: it is missing; set it, if only to an empty message")
        forecast = read_message(Forecast, request.forecast, "forecast")
        start = read_timestamp(request.start_time, "start_time") if request.HasField("start_time") else None
        interval = microgrid.submit(forecast, start, request.request_id)
        return api.SubmitForecastResponse(interval=_interval_message(interval))

    @refusing
    async def GetInterval(self, request: api.GetIntervalRequest, _: Any) -> api.GetIntervalResponse:
        interval = find_microgrid(self._microgrids, request.microgrid_id).schedule.find(request.interval_id)
        if request.wait:
            await interval.ended.wait()
        return api.GetIntervalResponse(interval=_interval_message(interval))

    @refusing
    async def GetStatus(self, request: api.GetStatusRequest, _: Any) -> api.GetStatusResponse:
        microgrid = find_microgrid(self._microgrids, request.microgrid_id)
        current, plan = microgrid.schedule.current, microgrid.latest_plan
        return api.GetStatusResponse(
            microgrid_id=microgrid.id,
            plan_version=plan.version if plan else 0,
            interval=_interval_message(current) if current else None,
            queued_intervals=microgrid.schedule.queued,
            units=[_unit_message(unit) for unit in microgrid.fleet.units.values()],
        )

    @refusing
    async def GetPlan(self, request: api.GetPlanRequest, _: Any) -> api.GetPlanResponse:
        plan = find_microgrid(self._microgrids, request.microgrid_id).find_plan(request.version)
        return api.GetPlanResponse(plan=_plan_message(plan))

    @refusing
    async def GetCase(self, request: api.GetCaseRequest, _: Any) -> api.GetCaseResponse:
        case = find_microgrid(self._microgrids, request.microgrid_id).case
        return api.GetCaseResponse(case_json=case.model_dump_json(exclude_none=True))


def _interval_message(interval: Interval) -> api.Interval:
    return api.Interval(
        id=interval.id,
        start_time=timestamp_message(interval.start),
        state=api.IntervalState.Value(f"INTERVAL_STATE_{interval.state.name}"),
        message=interval.message,
        plan_version=interval.plan_version,
        acknowledged_unit_ids=interval.acknowledged,
        forecast=forecast_message(interval.forecast),
    )


def _plan_message(plan: IssuedPlan) -> api.Plan:
    proposal = plan.proposal
    return api.Plan(
        version=plan.version,
        interval_id=plan.interval_id,
        create_time=timestamp_message(plan.created),
        settings={unit: setting_message(setting) for unit, setting in by_unit(proposal.settings).items()},
        expected=proposal.expected,
        evaluations=proposal.evaluations,
        search_seconds=proposal.search_seconds,
    )


def _unit_message(unit: Unit) -> api.UnitStatus:
    return api.UnitStatus(
        unit_id=unit.id,
        kind=api.UNIT_KIND_GENERATOR if unit.is_generator else api.UNIT_KIND_DUMP_LOAD,
        connected=unit.link is not None,
        desired_version=unit.desired.version if unit.desired else 0,
        running_version=unit.running_version,
        refusal=unit.refusal,
        measurement=measurement_message(unit.measurement),
        telemetry_time=timestamp_message(unit.telemetry_time),
    )
