"""Pause, resume, roll-back and advisory mode."""

from grpc import StatusCode

from droopflow.errors import InfeasibleError
from mgcc.v1 import controller_pb2 as api
from tests.controller.harness import ISLAND, ScriptedPlanner, agents, controller, in_loop, refusal, setpoints


@in_loop
async def test_a_pause_changes_no_setting_and_resuming_catches_up():
    async with controller() as mgcc, agents(mgcc.address) as devices:
        await mgcc.play(2000)
        await mgcc.stub.Pause(api.PauseRequest(request_id="a"))
        assert (await mgcc.play(3000)).state == api.INTERVAL_STATE_ADVISED
        assert setpoints(devices["G1"]) == [200]
        await mgcc.stub.Resume(api.ResumeRequest())
        await mgcc.stub.Pause(api.PauseRequest(request_id="a"))
        await mgcc.wait_for_interval("resume")
        assert [action.kind for action in await mgcc.history("action")] == ["pause", "resume"]
    assert setpoints(devices["G1"]) == [200, 300]


@in_loop
async def test_a_roll_back_goes_forward_in_version_and_pauses():
    async with controller() as mgcc, agents(mgcc.address) as devices:
        first, second = await mgcc.play(2000), await mgcc.play(3000)
        action = (await mgcc.stub.RollBack(api.RollBackRequest())).action
        back = await mgcc.outcome(api.Interval(id=action.interval_id))
        assert (await mgcc.play(4000)).state == api.INTERVAL_STATE_ADVISED
    assert action.plan_version == first.plan_version
    assert back.plan_version > second.plan_version
    assert setpoints(devices["G1"]) == [200, 300, 200]


@in_loop
async def test_a_roll_back_that_fails_the_screen_changes_nothing():
    planner = ScriptedPlanner()
    async with controller((ISLAND, planner)) as mgcc, agents(mgcc.address):
        first, _ = await mgcc.play(2000), await mgcc.play(3000)
        planner.error = InfeasibleError("G1 is overloaded")
        code, details = await refusal(mgcc.stub.RollBack(api.RollBackRequest(version=first.plan_version)))
        assert not (await mgcc.status()).paused
    assert (code, "G1 is overloaded" in details) == (StatusCode.FAILED_PRECONDITION, True)


@in_loop
async def test_advisory_mode_plans_for_absent_units_too_and_sends_nothing():
    async with controller(advisory=True) as mgcc:
        alone = await mgcc.play(2000)
        async with agents(mgcc.address) as devices:
            await mgcc.play(3000)
        plan = (await mgcc.stub.GetPlan(api.GetPlanRequest(version=alone.plan_version))).plan
        assert not await mgcc.history("step")
    assert (alone.state, plan.advisory) == (api.INTERVAL_STATE_ADVISED, True)
    assert plan.settings["G1"].droop.p0_kw == 200
    assert not any(device.applied for device in devices.values())
