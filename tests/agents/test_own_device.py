"""The device class of docs/how-to/connect-devices.md, behind the real command."""

import asyncio
import json
import re
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from tests.agents.bench import in_loop, offer, open_bench
from tests.support.commands import mgcc

PAGE = Path(__file__).parents[2] / "docs/how-to/connect-devices.md"


@pytest.fixture
def heater(tmp_path):
    path = tmp_path / "heater.py"
    path.write_text(re.search(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)[1])
    return path


@asynccontextmanager
async def agent_until_killed(bench, heater):
    options = [f"--device={heater}:Heater", f"--device-option=folder={heater.parent}"]
    command = ["-m", "mgcc", "agent", "D1", f"--controller={bench.address}", *options]
    process = await asyncio.create_subprocess_exec(sys.executable, *command)
    try:
        yield await bench.hear("hello")
    finally:
        process.kill()
        await process.wait()


@in_loop
async def test_the_example_follows_refuses_trips_and_survives_its_agent(heater):
    folder, short_lived = heater.parent / "D1", offer(7, 300, lifetime_s=0.2, fallback_kw=20)
    async with open_bench() as bench:
        async with agent_until_killed(bench, heater) as hello:
            assert not hello.HasField("running")
            assert (await bench.ask(offer(5, 100))).running_version == 5
            await bench.hear("telemetry", lambda told: told.measurement.p_kw == 100)
            (folder / "too-hot").touch()
            assert (await bench.ask(offer(6, 200))).refusal == "the water is too hot"
            (folder / "too-hot").rename(folder / "breaker-open")
            await bench.hear("telemetry", lambda told: told.tripped)
            await bench.ask(short_lived)
        await asyncio.sleep(short_lived.lifetime_seconds)
        async with agent_until_killed(bench, heater) as hello:
            assert (hello.running, hello.fallback_in_force, hello.tripped) == (short_lived, True, True)
            assert "not newer" in (await bench.ask(offer(6, 200))).refusal
    assert json.loads((folder / "order.json").read_text())["fallback_in_force"] is True


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--device={}:Heater"], "needs the units named"),
        (["D1", "--device={}"], "give MODULE:CLASS"),
        (["D1", "--device={}:Order"], "no subclass"),
        (["D1", "--device=mgcc.agents:Device"], "async def ratings"),
        (["D1", "--device=absent.py:Heater"], "cannot load absent.py"),
        (["D1", "--device={}:Heater"], "'folder'"),
        (["D1", "--device={}:Heater", "--device-option=folder"], "KEY=VALUE"),
        (["D1", "--device-option=folder=x"], "add --device"),
    ],
)
def test_a_device_that_cannot_be_used_is_explained(heater, arguments, cause):
    ran = mgcc("agent", *(argument.format(heater) for argument in arguments))
    assert ran.status == 2
    assert cause in " ".join(ran.err.split())
