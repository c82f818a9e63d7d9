"""AgentService: the controller's end of each agent's stream."""

import asyncio
import logging
from collections.abc import Mapping
from typing import Any

import grpc

from droopflow.errors import InputError
from droopflow.model.measurement import Measurement
from mgcc.controller.loop.fault_points import reach
from mgcc.controller.loop.greeting import Greeting
from mgcc.controller.loop.microgrid import Microgrid
from mgcc.controller.loop.unit import Link, Offer, Unit
from mgcc.rpc.abilities import read_abilities
from mgcc.rpc.limits import Throttle
from mgcc.rpc.messages import read_message, read_setting
from mgcc.rpc.refusals import RefusalError, find_microgrid, refusing
from mgcc.rpc.tasks import until_first_ends
from mgcc.v1 import agent_pb2

HELLO_TIMEOUT_S = 10.0
MESSAGES_PER_S = 1_000

log = logging.getLogger(__name__)


class AgentService:
    """Joins each stream to its unit in a microgrid's fleet."""

    def __init__(self, microgrids: Mapping[str, Microgrid]) -> None:
        self._microgrids = microgrids

    @refusing
    async def Connect(self, _: Any, context: Any) -> None:
        hello = await _read_hello(context)
        microgrid = find_microgrid(self._microgrids, hello.microgrid_id)
        _require_current_agent(microgrid, hello)
        greeting = Greeting(
            running=_read_offer(hello.running),
            fallback_in_force=hello.fallback_in_force,
            tripped=hello.tripped,
            takes_standby=hello.takes_standby,
            ready=hello.ready,
            abilities=read_abilities(hello.abilities) if hello.HasField("abilities") else None,
            found=dict(hello.found),
            hands_off=hello.hands_off,
        )
        with microgrid.fleet.connect(hello.unit_id, greeting) as (unit, link):
            log.info(
                "%s: %s connected, running version %d",
                microgrid.id,
                unit.id,
                hello.running.version,
                extra=microgrid.log_fields(),
            )
            try:
                welcome = agent_pb2.Welcome(microgrid_id=microgrid.id, plans_for_abilities=True)
                await context.write(agent_pb2.ConnectResponse(welcome=welcome))
                await until_first_ends(_send(context, unit, link), _receive(context, microgrid, unit, link))
            finally:
                log.info("%s: %s disconnected", microgrid.id, unit.id, extra=microgrid.log_fields())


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


def _require_current_agent(microgrid: Microgrid, hello: agent_pb2.Hello) -> None:
    """An older agent would drop a setting's response unseen, and acknowledge the rest."""
    if hello.reads_frequency_response or all(each.id != hello.unit_id for each in microgrid.case.responders):
        return
    message = (
        f"hello: {hello.unit_id!r} answers the frequency in the case, and its agent is too old to set that; "
        "upgrade the agent, or remove the unit's frequency_droop_pct from the case"
    )
    log.warning("%s: turned an agent away: %s", microgrid.id, message, extra=microgrid.log_fields())
    # Those agents stop and print an INVALID_ARGUMENT. After a FAILED_PRECONDITION they would call again.
    raise InputError(message)


def _read_offer(running: agent_pb2.VersionedSetting) -> Offer | None:
    if not running.version:
        return None
    setting = read_setting(running.setting)
    fallback = read_setting(running.fallback) if running.HasField("fallback") else setting
    return Offer(running.version, setting, fallback)


async def _send(context: Any, unit: Unit, link: Link) -> None:
    while True:
        await context.write(await unit.next_setting(link))
        reach("step sent")


async def _receive(context: Any, microgrid: Microgrid, unit: Unit, link: Link) -> None:
    fleet, throttle = microgrid.fleet, Throttle(MESSAGES_PER_S)
    while (message := await context.read()) is not grpc.aio.EOF:
        unit.require_link(link)
        throttle.admit(message.WhichOneof("kind") or "message")
        if message.HasField("acknowledgement"):
            answer = message.acknowledgement
            fleet.acknowledge(
                unit,
                answer.version,
                answer.running_version,
                answer.refusal,
                fallback_in_force=answer.fallback_in_force,
            )
        elif message.HasField("telemetry"):
            telemetry, measurement = message.telemetry, None
            if telemetry.HasField("measurement"):
                measurement = read_message(Measurement, telemetry.measurement, "telemetry.measurement")
            fleet.report(
                unit,
                measurement,
                telemetry.running_version,
                fallback_in_force=telemetry.fallback_in_force,
                tripped=telemetry.tripped,
                ready=telemetry.ready,
            )
            microgrid.check_meters(unit)
        elif message.HasField("hello"):
            raise InputError("hello: it was sent twice; open one stream a unit")
