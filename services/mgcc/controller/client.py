"""A blocking client of the controller, for commands and scripts."""

from datetime import UTC, datetime
from typing import Any, Self
from uuid import uuid4

from droopflow.model.case import Case
from droopflow.model.forecast import Forecast
from mgcc.rpc.messages import forecast_message, timestamp_message
from mgcc.rpc.refusals import explained
from mgcc.rpc.transport import open_channel
from mgcc.v1 import controller_pb2 as api
from mgcc.v1.controller_pb2_grpc import ControllerServiceStub

CALL_TIMEOUT_S = 30.0


def state_name(interval: api.Interval) -> str:
    """An interval's state as commands print it, such as "acknowledged"."""
    return api.IntervalState.Name(interval.state).removeprefix("INTERVAL_STATE_").lower()


def interval_to_dict(interval: api.Interval) -> dict[str, Any]:
    """An interval as commands print it in JSON."""
    return {
        "id": interval.id,
        "start": interval.start_time.ToJsonString(),
        "state": state_name(interval),
        "message": interval.message,
        "version": interval.plan_version,
        "acknowledged_by": list(interval.acknowledged_unit_ids),
    }


def describe_interval(interval: api.Interval) -> str:
    """An interval in one line, in local time."""
    start = interval.start_time.ToDatetime(UTC).astimezone()
    plan = f", plan {interval.plan_version}" if interval.plan_version else ""
    reason = f": {interval.message}" if interval.message else ""
    return f"interval {interval.id} from {start:%Y-%m-%d %H:%M:%S}{plan}: {state_name(interval)}{reason}"


class ControllerClient:
    """The calls on one microgrid. Each raises InputError if it is refused or nobody answers."""

    def __init__(self, address: str, *, microgrid_id: str = "") -> None:
        self._address = address
        self._microgrid_id = microgrid_id
        self._channel = open_channel(address)
        self._stub: Any = ControllerServiceStub(self._channel)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._channel.close()

    def submit(self, forecast: Forecast, start: datetime | None = None) -> api.Interval:
        """Hand in a forecast for `start`, or for now."""
        request = api.SubmitForecastRequest(
            request_id=uuid4().hex, forecast=forecast_message(forecast), start_time=timestamp_message(start)
        )
        response: api.SubmitForecastResponse = self._call(self._stub.SubmitForecast, request)
        return response.interval

    def outcome(self, interval: api.Interval) -> api.Interval:
        """Wait for an interval's final state. The controller's deadlines and keepalive bound the wait."""
        request = api.GetIntervalRequest(interval_id=interval.id, wait=True)
        response: api.GetIntervalResponse = self._call(self._stub.GetInterval, request, timeout_s=None)
        return response.interval

    def status(self) -> api.GetStatusResponse:
        """The state of the loop and of each unit."""
        response: api.GetStatusResponse = self._call(self._stub.GetStatus, api.GetStatusRequest())
        return response

    def plan(self, version: int = 0) -> api.Plan:
        """A recent plan; by default the latest."""
        response: api.GetPlanResponse = self._call(self._stub.GetPlan, api.GetPlanRequest(version=version))
        return response.plan

    def case(self) -> Case:
        """The case that the controller runs."""
        return Case.model_validate_json(self._call(self._stub.GetCase, api.GetCaseRequest()).case_json)

    def _call(self, method: Any, request: Any, timeout_s: float | None = CALL_TIMEOUT_S) -> Any:
        request.microgrid_id = self._microgrid_id
        with explained("controller", self._address):
            return method(request, timeout=timeout_s)
