"""The simulated plant: a load flow on the settings that agents applied and the actual conditions."""

import asyncio
import json
import logging
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import BinaryIO

from droopflow.errors import InputError
from droopflow.model.case import Case, open_lines_of, with_open_lines
from droopflow.model.forecast import Forecast, apply_forecast, check_forecast
from droopflow.model.settings import apply_settings, as_settings, by_unit, settings_of
from droopflow.physics.flow import solve_flow
from mgcc.agents.orders import Order
from mgcc.agents.ratings import ratings_of
from mgcc.rpc.messages import operating_point_message
from mgcc.v1 import grid_pb2

RECORD_FORMAT = 1

log = logging.getLogger(__name__)


class Plant:
    """One microgrid. It knows nothing of forecasts or plans. `record` gets a JSON line for each state."""

    def __init__(self, case: Case, *, record: BinaryIO | None = None) -> None:
        self.case = case
        self.ratings = ratings_of(case)
        self.orders: dict[str, Order] = {}
        self._own = settings_of(case)
        self._actual = Forecast()
        self._tripped: set[str] = set()
        self._record = record
        self._solved: grid_pb2.OperatingPoint | None = None
        self._breaker_moved = asyncio.Event()
        self._changed("start")
        # The first flow loads the kernel, which no caller should wait for.
        self.operating_point()

    @property
    def out_of_service(self) -> set[str]:
        """The units that were tripped, or that the conditions have as unavailable."""
        return self._tripped | set(self._actual.unavailable)

    def version_of(self, unit_id: str) -> int:
        """The version that a unit runs; 0 for the case's own setting."""
        return self.orders[unit_id].version if unit_id in self.orders else 0

    def apply(self, unit_id: str, order: Order) -> None:
        """Set one unit, or raise InputError and change nothing."""
        # The write of an agent that was killed may arrive after one of its successor's.
        if unit_id in self.orders and order.precedes(self.orders[unit_id]):
            raise InputError(f"version {order.version} is older than the order that {unit_id} holds")
        # A setting without a response means the unit's own, not that of the order before.
        reset = apply_settings(self.case, self._own.only([unit_id]))
        self.case = apply_settings(reset, as_settings({unit_id: order.in_force}))
        self.orders[unit_id] = order
        self._changed("expiry" if order.fallback_in_force else "setting", unit_id)

    def set_tripped(self, unit_id: str, tripped: bool) -> None:
        """Take a unit out of service, or put it back on the setting that it holds."""
        self._tripped = self._tripped | {unit_id} if tripped else self._tripped - {unit_id}
        self._changed("breaker", unit_id)

    def set_conditions(self, actual: Forecast) -> None:
        """Set the load, the renewable output and the outages."""
        check_forecast(self.case, actual)
        self._actual = actual
        self._changed("conditions")

    def set_open_lines(self, open_lines: Iterable[str]) -> None:
        """Open these lines, and close all others."""
        self.case = with_open_lines(self.case, open_lines)
        self._changed("switching")

    async def wait_for_breaker(self, unit_id: str, tripped: bool) -> None:
        """Return once the unit is out of service, or in it."""
        while (unit_id in self.out_of_service) != tripped:
            await self._breaker_moved.wait()

    async def follow(self, course: Iterable[tuple[datetime | None, Forecast]]) -> None:
        """Take on each set of conditions at its time, or at once if it has none."""
        for start, actual in course:
            if start is not None:
                await asyncio.sleep((start - datetime.now(UTC)).total_seconds())
            self.set_conditions(actual)

    def operating_point(self) -> grid_pb2.OperatingPoint:
        """The steady state, solved once after each change."""
        if self._solved is None:
            case = apply_forecast(self.case, self._conditions())
            if case.generators:
                self._solved = operating_point_message(case, solve_flow(case))
                for source in case.renewables if self._solved.converged else ():
                    self._solved.units[source.id].available_kw = source.p_kw
            else:
                self._solved = grid_pb2.OperatingPoint(cause="shortage", message="every generator is out")
        return self._solved

    def _conditions(self) -> Forecast:
        return self._actual.model_copy(update={"unavailable": tuple(sorted(self.out_of_service))})

    def _changed(self, cause: str, unit_id: str | None = None) -> None:
        self._solved = None
        if cause in ("breaker", "conditions"):
            self._breaker_moved.set()
            self._breaker_moved = asyncio.Event()
        if self._record is None:
            return
        settings = settings_of(self.case)
        state = {
            "format": RECORD_FORMAT,
            "time": datetime.now(UTC).isoformat(),
            "cause": cause,
            "unit": unit_id,
            "versions": {each: self.version_of(each) for each in by_unit(settings)},
            "expired": sorted(each for each, order in self.orders.items() if order.fallback_in_force),
            "settings": settings.model_dump(),
            "open_lines": open_lines_of(self.case),
            "actual": self._conditions().model_dump(exclude_defaults=True),
        }
        try:
            self._record.write(json.dumps(state).encode() + b"\n")
        except OSError as error:
            # Going on later would leave a record that looks whole and is not.
            log.error("the record ends here, because it cannot be written: %s", error)
            self._record = None
