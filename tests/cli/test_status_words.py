"""How `mgcc status` words a plan for an operator."""

import asyncio

import pytest

from tests.controller.harness import ISLAND, ScriptedPlanner, agents, controller, in_loop
from tests.support.commands import mgcc


@pytest.mark.parametrize(
    ("saved", "sentences"),
    [
        (14.5, ["It saves 14.5 per hour over the settings before it."]),
        (-14.5, ["It burns 14.5 per hour more than the settings before it."]),
        (-0.01, []),
    ],
)
@in_loop
async def test_a_dearer_plan_is_not_called_a_saving(saved, sentences):
    planner = ScriptedPlanner()
    planner.savings = {"fuel": saved}
    async with controller((ISLAND, planner)) as running, agents(running.address):
        await running.play()
        shown = await asyncio.to_thread(mgcc, "status", "--controller", running.address)
    assert [line for line in shown.out.splitlines() if "settings before it" in line] == sentences
