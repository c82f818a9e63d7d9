import math

import grpc
import pytest

from droopflow.model.settings import DumpSetpoint
from mgcc.agents.agent import Agent
from mgcc.v1.agent_pb2 import VersionedSetting
from tests.controller.harness import RecordingDevice, agents, controller, in_loop


def offer(version, p_kw):
    return VersionedSetting(version=version, setting={"dump": {"p_kw": p_kw}})


@pytest.mark.parametrize(
    ("second", "refusal"),
    [
        (offer(5, 10), ""),
        (offer(4, 20), "not newer"),
        (offer(5, 20), "not newer"),
        (offer(6, math.nan), "p_kw"),
        (offer(6, -1), "p_kw"),
        (VersionedSetting(version=6), "empty"),
    ],
)
@in_loop
async def test_a_repeated_old_or_unsound_setting_never_reaches_the_device(second, refusal):
    device = RecordingDevice()
    agent = Agent("D1", device)
    await agent.answer(offer(5, 10))
    answer = await agent.answer(second)
    assert (answer.version, answer.running_version) == (second.version, 5)
    assert refusal in answer.refusal
    assert bool(answer.refusal) == bool(refusal)
    assert device.applied == [DumpSetpoint(p_kw=10)]


@in_loop
async def test_an_agent_of_an_unknown_unit_gives_up():
    async with controller() as mgcc:
        with pytest.raises(grpc.RpcError) as caught:
            await Agent("G9", RecordingDevice()).run(mgcc.channel)
    assert caught.value.code() == grpc.StatusCode.NOT_FOUND


@in_loop
async def test_an_unreadable_device_withdraws_its_measurement():
    async with controller() as mgcc, agents(mgcc.address, ["G1"]) as devices:
        await mgcc.wait_for_unit("G1", lambda unit: unit.measurement.p_kw == 120)
        devices["G1"].fault = "no answer"
        await mgcc.wait_for_unit("G1", lambda unit: not unit.HasField("measurement"))
        assert (await mgcc.status()).units[0].connected
