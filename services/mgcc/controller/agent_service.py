"""AgentService: the controller's end of each agent's stream."""

import asyncio
import logging
from collections.abc import Mapping
from typing import Any

import grpc

from droopflow.errors import InputError
from mgcc.controller.fleet import Fleet, Link, Unit, Versioned
from mgcc.controller.microgrid import Microgrid
from mgcc.rpc.messages import Measurement, read_message, read_setting, setting_message
from mgcc.rpc.refusals import RefusalError, find_microgrid, refusing
from mgcc.rpc.tasks import until_first_ends
from mgcc.v1 import agent_pb2

HELLO_TIMEOUT_S = 10.0

log = logging.getLogger(__name__)


class AgentService:
    """Joins each stream to its unit in a microgrid's fleet."""

    def __init__(self, microgrids: Mapping[str, Microgrid]) -> None:
        self._microgrids = microgrids

    @refusing
    async def Connect(self, _: Any, context: Any) -> None:
        hello = await _read_hello(context)
        microgrid = find_microgrid(self._microgrids, hello.microgrid_id)
        running = None
        if hello.running.version:
            running = Versioned(hello.running.version, read_setting(hello.running.setting))
        with microgrid.fleet.connect(hello.unit_id, running) as (unit, link):
            log.info("%s: %s connected, running version %d", microgrid.id, unit.id, unit.running_version)
            try:
                welcome = agent_pb2.Welcome(microgrid_id=microgrid.id)
                await context.write(agent_pb2.ConnectResponse(welcome=welcome))
                await until_first_ends(
                    _send(context, unit, link), _receive(context, microgrid.fleet, unit, link)
                )
            finally:
                log.info("%s: %s disconnected", microgrid.id, unit.id)


async def _read_hello(context: Any) -> agent_pb2.Hello:
    try:
        async with asyncio.timeout(HELLO_TIMEOUT_S):
            first = await context.read()
    except TimeoutError:
        message = f"hello: none came within {HELLO_TIMEOUT_S:g} s"
        raise RefusalError(grpc.StatusCode.DEADLINE_EXCEEDED, message) from None
    if first is grpc.aio.EOF or not first.HasField("hello"):
        raise InputError("hello: it must be the first message of a stream")
    hello: agent_pb2.Hello = first.hello
    return hello


async def _send(context: Any, unit: Unit, link: Link) -> None:
    while True:
        offer = await unit.next_offer(link)
        setting = agent_pb2.VersionedSetting(version=offer.version, setting=setting_message(offer.setting))
        await context.write(agent_pb2.ConnectResponse(setting=setting))


async def _receive(context: Any, fleet: Fleet, unit: Unit, link: Link) -> None:
    while (message := await context.read()) is not grpc.aio.EOF:
        unit.require_link(link)
        if message.HasField("acknowledgement"):
            answer = message.acknowledgement
            fleet.acknowledge(unit, answer.version, answer.running_version, answer.refusal)
        elif message.telemetry.HasField("measurement"):
            unit.record(read_message(Measurement, message.telemetry.measurement, "telemetry.measurement"))
        elif message.HasField("telemetry"):
            unit.record(None)
        elif message.HasField("hello"):
            raise InputError("hello: it was sent twice; open one stream a unit")
