"""The simulated plant: a load flow on the settings that agents applied and the actual conditions."""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager
from datetime import UTC, datetime
from functools import partial
from typing import Any

import grpc

from droopflow.model.case import Case, unknown_id
from droopflow.model.devices import Droop
from droopflow.model.forecast import Forecast, apply_forecast, check_forecast
from droopflow.model.settings import Settings, apply_settings, settings_of
from droopflow.physics.flow import solve_flow
from mgcc.rpc.messages import (
    UnitSetting,
    by_unit,
    operating_point_message,
    read_message,
    read_setting,
    setting_message,
)
from mgcc.rpc.refusals import RefusalError, find_microgrid, refusing
from mgcc.rpc.transport import open_server
from mgcc.v1 import grid_pb2, plant_pb2, plant_pb2_grpc

log = logging.getLogger(__name__)


class Plant:
    """One microgrid. It knows nothing of forecasts, plans or versions."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self._actual = Forecast()
        self._solved: grid_pb2.OperatingPoint | None = None
        # The first flow loads the kernel, which no caller should wait for.
        self.operating_point()

    def apply(self, unit_id: str, setting: UnitSetting) -> None:
        """Set one unit, or raise InputError and change nothing."""
        if isinstance(setting, Droop):
            change = Settings(droop={unit_id: setting})
        else:
            change = Settings(dump_loads={unit_id: setting})
        self.case, self._solved = apply_settings(self.case, change), None

    def set_conditions(self, actual: Forecast) -> None:
        """Set the load, the renewable output and the outages."""
        check_forecast(self.case, actual)
        self._actual, self._solved = actual, None

    async def follow(self, course: Iterable[tuple[datetime | None, Forecast]]) -> None:
        """Take on each set of conditions at its time, or at once if it has none."""
        for start, actual in course:
            if start is not None:
                await asyncio.sleep((start - datetime.now(UTC)).total_seconds())
            self.set_conditions(actual)

    def operating_point(self) -> grid_pb2.OperatingPoint:
        """The steady state, solved once after each change."""
        if self._solved is None:
            case = apply_forecast(self.case, self._actual)
            self._solved = operating_point_message(case, solve_flow(case))
        return self._solved


class _PlantService:
    def __init__(self, plant: Plant) -> None:
        self._plants = {plant.case.name: plant}

    def _plant_of(self, microgrid_id: str, unit_id: str) -> Plant:
        plant = find_microgrid(self._plants, microgrid_id)
        known = [unit.id for unit in plant.case.generators] + [load.id for load in plant.case.dump_loads]
        if unit_id not in known:
            message = f"unit_id: {unknown_id(unit_id[:200], 'generator or dump load', known)}"
            raise RefusalError(grpc.StatusCode.NOT_FOUND, message)
        return plant

    @refusing
    async def ApplySetting(
        self, request: plant_pb2.ApplySettingRequest, _: Any
    ) -> plant_pb2.ApplySettingResponse:
        plant = self._plant_of(request.microgrid_id, request.unit_id)
        plant.apply(request.unit_id, read_setting(request.setting))
        log.info("%s was set, by request %.200r", request.unit_id, request.request_id)
        return plant_pb2.ApplySettingResponse()

    @refusing
    async def Measure(self, request: plant_pb2.MeasureRequest, _: Any) -> plant_pb2.MeasureResponse:
        units = self._plant_of(request.microgrid_id, request.unit_id).operating_point().units
        return plant_pb2.MeasureResponse(measurement=units.get(request.unit_id))

    @refusing
    async def SetConditions(
        self, request: plant_pb2.SetConditionsRequest, _: Any
    ) -> plant_pb2.SetConditionsResponse:
        plant = find_microgrid(self._plants, request.microgrid_id)
        plant.set_conditions(read_message(Forecast, request.actual, "actual"))
        log.info("the conditions were set, by request %.200r", request.request_id)
        return plant_pb2.SetConditionsResponse(operating_point=plant.operating_point())

    @refusing
    async def GetState(self, request: plant_pb2.GetStateRequest, _: Any) -> plant_pb2.GetStateResponse:
        plant = find_microgrid(self._plants, request.microgrid_id)
        settings = by_unit(settings_of(plant.case))
        return plant_pb2.GetStateResponse(
            operating_point=plant.operating_point(),
            settings={unit_id: setting_message(setting) for unit_id, setting in settings.items()},
        )


def open_plant(plant: Plant, address: str) -> AbstractAsyncContextManager[str]:
    """Serve a plant for as long as the context lasts. It yields the bound address."""
    service: Any = _PlantService(plant)
    add_to = partial(plant_pb2_grpc.add_PlantServiceServicer_to_server, service)
    return open_server(address, {"mgcc.v1.PlantService": add_to})
