"""What an agent needs of its unit, and the device that the simulated plant provides."""

from typing import Protocol
from uuid import uuid4

import grpc

from droopflow.errors import DroopflowError
from mgcc.rpc.messages import Measurement, UnitSetting, read_message, setting_message
from mgcc.v1 import plant_pb2, plant_pb2_grpc

CALL_TIMEOUT_S = 10.0


class DeviceError(DroopflowError):
    """The unit refused a setting or cannot be reached. The controller is told the message."""


class Device(Protocol):
    """One generator or dump load."""

    async def apply(self, setting: UnitSetting) -> None:
        """Return once the unit runs the setting, or raise DeviceError."""

    async def measure(self) -> Measurement | None:
        """Read the meters; None if the unit is out or the grid is dead. May raise DeviceError."""


class SimulatedDevice:
    """A unit of the plant that `mgcc plant` simulates."""

    def __init__(self, channel: grpc.aio.Channel, unit_id: str, *, microgrid_id: str = "") -> None:
        self._plant = plant_pb2_grpc.PlantServiceStub(channel)
        self._unit_id = unit_id
        self._microgrid_id = microgrid_id

    async def apply(self, setting: UnitSetting) -> None:
        """Set the unit. A plant that is still starting is waited for."""
        request = plant_pb2.ApplySettingRequest(
            microgrid_id=self._microgrid_id,
            request_id=uuid4().hex,
            unit_id=self._unit_id,
            setting=setting_message(setting),
        )
        try:
            await self._plant.ApplySetting(request, timeout=CALL_TIMEOUT_S, wait_for_ready=True)
        except grpc.RpcError as error:
            raise DeviceError(f"plant: {error.details()}") from None

    async def measure(self) -> Measurement | None:
        """Read the unit's part of the plant's load flow."""
        request = plant_pb2.MeasureRequest(microgrid_id=self._microgrid_id, unit_id=self._unit_id)
        try:
            response = await self._plant.Measure(request, timeout=CALL_TIMEOUT_S)
        except grpc.RpcError as error:
            raise DeviceError(f"plant: {error.details()}") from None
        if not response.HasField("measurement"):
            return None
        return read_message(Measurement, response.measurement, "measurement")
