"""A campaign's rounds: each is one forecast with several faults. A fault counts only once it has struck."""

import asyncio
import random
import time
from collections import Counter
from contextlib import suppress

import grpc
import psutil

from mgcc.controller.loop.fault_points import STEPS
from mgcc.v1 import controller_pb2 as api
from mgcc.v1 import grid_pb2, plant_pb2
from tests.faults.checker import unsettled
from tests.faults.history import plain
from tests.faults.launch import StuckError
from tests.faults.proxy import Trap
from tests.faults.site import ACK_TIMEOUT_S, CALL_TIMEOUT_S, UNITS

CONTROLLER_KILLS = tuple(f"kill controller at {step}" for step in STEPS)
MESSAGE_FAULTS = tuple(
    f"{kind} {message}"
    for kind in ("cut", "delay", "duplicate")
    for message in ("setting", "acknowledgement")
)
KINDS = (
    *CONTROLLER_KILLS,
    *MESSAGE_FAULTS,
    "duplicate forecast",
    "kill agent",
    "kill Ray worker",
    "full disk",
)

CALM_TIMEOUT_S = 90
ROUNDS_BETWEEN_CALMS = 10
FAULTS_BETWEEN_RAY_LIVES = 350
_REPEATED_STEPS = ("step committed", "step sent", "ack received", "ack committed", "step acknowledged")


class Campaign:
    def __init__(self, site, history, seed):
        self.site, self.history = site, history
        self._chance = random.Random(seed)
        self._rounds = 0
        self._load_kw = 2400

    async def run(self, faults, time_limit_s, progress):
        """Go on until that many faults have struck, and every kind has, or the time is up."""
        struck, ray_lives, end_s = self.history.faults, 0, time.monotonic() + time_limit_s
        await self._round()
        await self._calm()
        while (len(struck) < faults or set(KINDS) - set(struck)) and time.monotonic() < end_s:
            if ray_lives * FAULTS_BETWEEN_RAY_LIVES <= len(struck):
                ray_lives += 1
                await self._life_on_ray(kills=1 if faults < FAULTS_BETWEEN_RAY_LIVES else 3)
            counts = Counter(struck)
            await self._round(self._draw(), kill=min(CONTROLLER_KILLS, key=counts.__getitem__))
            if self._rounds % ROUNDS_BETWEEN_CALMS == 0:
                await self._operate()
                await self._calm()
                progress(len(struck))
            if self._rounds > 60 + faults:
                raise StuckError(f"these faults never struck: {sorted(set(KINDS) - set(struck))}")
        await self._calm()

    def _draw(self):
        chance = self._chance
        drawn = chance.choices(MESSAGE_FAULTS, k=chance.randint(4, 10))
        odds = {"kill agent": 0.7, "full disk": 0.3, "duplicate forecast": 0.3}
        return drawn + [kind for kind, odd in odds.items() if chance.random() < odd]

    async def _life_on_ray(self, kills):
        """Ray takes seconds to start, so the controller's other lives plan in-process."""
        await self.site.restart_controller(on_ray=True)
        for _ in range(kills):
            await self._round([*self._draw(), "kill Ray worker"])
        await self._calm()

    async def _round(self, kinds=(), kill=None):
        site, chance = self.site, self._chance
        self._rounds += 1
        request = self._next_forecast()
        site.proxy.traps = [
            Trap(
                kind,
                chance.choice(UNITS),
                message,
                chance.randint(0, 1),
                chance.uniform(0, 2 * ACK_TIMEOUT_S),
            )
            for kind, message in (each.split() for each in kinds if each in MESSAGE_FAULTS)
        ]
        if kill:
            step = kill.removeprefix("kill controller at ")
            site.fuse.arm(step, chance.randint(0, 2) if step in _REPEATED_STEPS else 0)
        site.proxy.setting_passed.clear()
        strikes = {
            "kill agent": self._kill_agent,
            "full disk": self._fill_disk,
            "kill Ray worker": self._kill_worker,
        }
        conditions = plant_pb2.SetConditionsRequest(actual=request.forecast)
        await site.plant_stub.SetConditions(conditions, timeout=CALL_TIMEOUT_S)
        # Each strike draws from a generator of its own, so that timing does not move the seed's later draws.
        await asyncio.gather(
            self._play(request, twice="duplicate forecast" in kinds),
            *(strikes[kind](random.Random(chance.random())) for kind in kinds if kind in strikes),
        )
        site.fuse.disarm()
        site.proxy.traps = []
        await self._revive()
        for agent in site.agents.values():
            if not agent.is_alive:
                raise agent.ended()

    def _next_forecast(self):
        """A walk between a windy night and the peak, which moves every kind of unit but the renewables."""
        chance = self._chance
        self._load_kw = min(3500, max(1400, self._load_kw + chance.uniform(-500, 500))) + chance.random()
        wind_kw = {farm: chance.uniform(100, 600) for farm in ("W1", "W2")}
        forecast = grid_pb2.Forecast(load_kw=self._load_kw, renewable_kw=wind_kw)
        return api.SubmitForecastRequest(request_id=f"forecast-{self._rounds}", forecast=forecast)

    async def _play(self, request, *, twice):
        interval = await self._submit(request)
        if twice:
            await self._submit(request)
            self.history.faults.append("duplicate forecast")
        wait = api.GetIntervalRequest(interval_id=interval.id, wait=True)
        self.history.outcomes.append(plain((await self._insist("GetInterval", wait)).interval))

    async def _submit(self, request):
        interval = (await self._insist("SubmitForecast", request)).interval
        receipt = {"id": interval.id, "request_id": request.request_id, "forecast": plain(request.forecast)}
        self.history.accepted.append(receipt)
        return interval

    async def _operate(self):
        """Pause and resume, with a kill -9 straight after each is confirmed."""
        for method, request in (("Pause", api.PauseRequest), ("Resume", api.ResumeRequest)):
            name = f"{method}-{self._rounds}"
            response = await self._insist(method, request(request_id=name, reason=name))
            self.history.actions.append(plain(response.action))
            await self.site.restart_controller()
            self.history.faults.append("kill controller after an action")
            if (await self.site.status()).paused != (method == "Pause"):
                raise StuckError(f"the confirmed {name} did not survive a restart")

    async def _insist(self, method, request):
        """Call as a careful client would: again, with the same request id, until it is answered."""
        deadline_s = time.monotonic() + CALL_TIMEOUT_S
        while True:
            try:
                return await getattr(self.site.stub, method)(request, timeout=CALL_TIMEOUT_S)
            except grpc.RpcError as error:
                passing = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.RESOURCE_EXHAUSTED)
                if error.code() not in passing or time.monotonic() > deadline_s:
                    raise StuckError(f"{method}: {error.code().name}: {error.details()}") from None
            await asyncio.sleep(0.03)
            await self._revive()

    async def _revive(self):
        if step := self.site.fuse.take_blown():
            self.history.faults.append(f"kill controller at {step}")
            await self.site.restart_controller()
        elif not self.site.controller.is_alive:
            raise self.site.controller.ended()

    async def _in_a_rollout(self, chance):
        with suppress(TimeoutError):
            await asyncio.wait_for(self.site.proxy.setting_passed.wait(), 1)
        await asyncio.sleep(chance.uniform(0, 0.02))

    async def _kill_agent(self, chance):
        await self._in_a_rollout(chance)
        self.site.restart_agent(chance.choice(UNITS))
        self.history.faults.append("kill agent")

    async def _fill_disk(self, chance):
        if chance.random() < 0.7:
            await self._in_a_rollout(chance)
        if self.site.proxy.upstream is None:
            # The limit also covers standard output, so a starting controller could not say where it listens.
            return
        self.site.set_disk_full(True)
        try:
            await asyncio.sleep(chance.uniform(0.05, 0.3))
            if self.site.proxy.upstream is not None:
                # In a task, because closing a dead controller's channel cancels the calls on it.
                (status,) = await asyncio.gather(self.site.status(), return_exceptions=True)
                if any(alert.kind == "store_failing" for alert in getattr(status, "alerts", ())):
                    self.history.faults.append("full disk")
        finally:
            self.site.set_disk_full(False)

    async def _kill_worker(self, chance):
        await self._until(self.site.ray_workers, "no Ray worker came up")
        await asyncio.sleep(chance.uniform(0, 0.05))
        with suppress(psutil.NoSuchProcess):
            chance.choice(self.site.ray_workers()).kill()
            self.history.faults.append("kill Ray worker")

    async def _until(self, condition, complaint):
        deadline_s = time.monotonic() + CALM_TIMEOUT_S
        while not condition():
            if time.monotonic() > deadline_s:
                raise StuckError(complaint)
            await asyncio.sleep(0.05)

    async def _calm(self):
        """Stop the faults, send nothing more, and note where everything comes to rest."""
        began_s = time.monotonic()
        while True:
            calm = await self.site.view() | {
                "load_kw": self._load_kw,
                "after_faults": len(self.history.faults),
            }
            calm["seconds"] = time.monotonic() - began_s
            if not any(unsettled(calm)) or calm["seconds"] > CALM_TIMEOUT_S:
                self.history.calms.append(calm)
                if any(unsettled(calm)):
                    raise StuckError(f"no rest within {CALM_TIMEOUT_S} s of the last fault")
                return
            await asyncio.sleep(0.05)
