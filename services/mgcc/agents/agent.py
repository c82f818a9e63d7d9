"""The agent of one unit: applies the controller's settings, answers each, and sends telemetry."""

import asyncio
import logging
import random
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import grpc

from droopflow.errors import InputError
from mgcc.agents.device import CALL_TIMEOUT_S, Device, DeviceError, SimulatedDevice
from mgcc.rpc.messages import measurement_message, read_setting
from mgcc.rpc.refusals import explained
from mgcc.rpc.tasks import until_first_ends
from mgcc.rpc.transport import open_async_channel
from mgcc.v1 import agent_pb2, agent_pb2_grpc, plant_pb2, plant_pb2_grpc

FIRST_RETRY_S = 0.1
LAST_RETRY_S = 5.0
# Trying again cannot cure these. After ABORTED it would take the unit back from the newer agent.
_FINAL_CODES = (
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
    grpc.StatusCode.ABORTED,
    grpc.StatusCode.UNIMPLEMENTED,
)

log = logging.getLogger(__name__)


class Agent:
    """Speaks for one unit. While the controller is away, the unit keeps its setting."""

    def __init__(
        self, unit_id: str, device: Device, *, microgrid_id: str = "", telemetry_period_s: float = 1.0
    ) -> None:
        self.unit_id = unit_id
        self.running = agent_pb2.VersionedSetting()
        self._device = device
        self._microgrid_id = microgrid_id
        self._telemetry_period_s = telemetry_period_s
        self._retry_s = FIRST_RETRY_S

    async def run(self, channel: grpc.aio.Channel) -> None:
        """Keep a stream to the controller open. Raises grpc.RpcError if it is turned away for good."""
        stub = agent_pb2_grpc.AgentServiceStub(channel)
        while True:
            call = stub.Connect()
            try:
                await self._converse(call)
            except grpc.RpcError as error:
                if error.code() in _FINAL_CODES:
                    raise
            finally:
                call.cancel()
            if self._retry_s == FIRST_RETRY_S:
                log.warning("%s: no controller; keeping version %d", self.unit_id, self.running.version)
            # The jitter keeps hundreds of agents from calling a restarted controller all at once.
            await asyncio.sleep(self._retry_s * random.uniform(0.5, 1))
            self._retry_s = min(2 * self._retry_s, LAST_RETRY_S)

    async def answer(self, offer: agent_pb2.VersionedSetting) -> agent_pb2.Acknowledgement:
        """Apply a setting if it is newer than the running one, and say how that went."""
        refusal = ""
        if offer.version > self.running.version:
            try:
                await self._device.apply(read_setting(offer.setting))
                self.running = offer
            except (DeviceError, InputError) as error:
                refusal = str(error) or "the unit refused"
        elif offer != self.running:
            refusal = f"version {offer.version} is not newer than the running {self.running.version}"
        if refusal:
            log.warning("%s: refused version %d: %s", self.unit_id, offer.version, refusal)
        else:
            log.info("%s: runs version %d", self.unit_id, offer.version)
        return agent_pb2.Acknowledgement(
            version=offer.version, running_version=self.running.version, refusal=refusal
        )

    async def _converse(self, call: Any) -> None:
        hello = agent_pb2.Hello(
            microgrid_id=self._microgrid_id,
            unit_id=self.unit_id,
            running=self.running if self.running.version else None,
        )
        one_writer = asyncio.Lock()

        async def send(**field: Any) -> None:
            async with one_writer:
                # A write on a broken stream hides the cause; the reader gets the real status.
                with suppress(grpc.RpcError, asyncio.InvalidStateError):
                    await call.write(agent_pb2.ConnectRequest(**field))

        async def follow() -> None:
            while (message := await call.read()) is not grpc.aio.EOF:
                if message.HasField("welcome"):
                    self._retry_s = FIRST_RETRY_S
                    log.info("%s: joined %s", self.unit_id, message.welcome.microgrid_id)
                elif message.HasField("setting"):
                    await send(acknowledgement=await self.answer(message.setting))
                    await send(telemetry=await self._telemetry())

        async def report() -> None:
            while True:
                await send(telemetry=await self._telemetry())
                await asyncio.sleep(self._telemetry_period_s)

        await send(hello=hello)
        await until_first_ends(follow(), report())

    async def _telemetry(self) -> agent_pb2.Telemetry:
        try:
            return agent_pb2.Telemetry(measurement=measurement_message(await self._device.measure()))
        except DeviceError:
            return agent_pb2.Telemetry()


async def run_simulated_agents(
    unit_ids: Sequence[str], *, controller: str, plant: str, microgrid_id: str, telemetry_period_s: float
) -> None:
    """Run an agent for each of these units of a simulated plant, or for all of them, until cancelled."""
    async with open_async_channel(controller) as to_controller, open_async_channel(plant) as to_plant:
        if not unit_ids:
            request = plant_pb2.GetStateRequest(microgrid_id=microgrid_id)
            with explained("plant", plant):
                state = await plant_pb2_grpc.PlantServiceStub(to_plant).GetState(
                    request, timeout=CALL_TIMEOUT_S, wait_for_ready=True
                )
            unit_ids = sorted(state.settings)
        agents = [
            Agent(
                unit_id,
                SimulatedDevice(to_plant, unit_id, microgrid_id=microgrid_id),
                microgrid_id=microgrid_id,
                telemetry_period_s=telemetry_period_s,
            )
            for unit_id in dict.fromkeys(unit_ids)
        ]
        if not agents:
            raise InputError("the plant has no generator or dump load, so there is no agent to run")
        with explained("controller", controller):
            await until_first_ends(*(agent.run(to_controller) for agent in agents))
