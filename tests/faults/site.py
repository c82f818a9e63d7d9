"""The system under test: a controller with its store, a plant, and a process for each agent."""

import asyncio
import resource
from contextlib import asynccontextmanager, suppress

import psutil

from droopflow.io.case_file import load_case
from mgcc.rpc.transport import open_async_channel
from mgcc.v1 import controller_pb2 as api
from mgcc.v1 import controller_pb2_grpc, plant_pb2, plant_pb2_grpc
from tests.faults.history import plain
from tests.faults.launch import Command, Fuse
from tests.faults.proxy import open_proxy

CASE_NAME = "island33"
UNITS = load_case(CASE_NAME).unit_ids
ACK_TIMEOUT_S = 0.25
CALL_TIMEOUT_S = 60
RAY_WORKERS = 1
_LISTEN = ["--listen=127.0.0.1:0", "--json"]


class Site:
    def __init__(self, folder, proxy):
        self.folder, self.proxy, self.fuse = folder, proxy, Fuse()
        self.controller = self.stub = self.plant_stub = self.plant_address = None
        self.agents = {}
        self.on_ray = False

    async def restart_controller(self, *, on_ray=False):
        await self.kill_controller()
        options = [f"--store={self.folder / 'store.db'}", f"--ack-timeout={ACK_TIMEOUT_S}", "--budget=200"]
        options += [f"--workers={RAY_WORKERS if on_ray else 0}", "--metrics=127.0.0.1:0", "--keep=1000000"]
        options += ["--deadline=4"]
        self.controller = Command(self.folder, "serve", ["serve", CASE_NAME, *_LISTEN, *options], self.fuse)
        self.on_ray = on_ray
        self.proxy.upstream = open_async_channel(await self.controller.address())
        self.stub = controller_pb2_grpc.ControllerServiceStub(self.proxy.upstream)

    async def kill_controller(self):
        self.fuse.disarm()
        if self.controller is not None:
            family = self.controller.family()
            self.controller.kill()
            # Ray's processes clear up after themselves; a straggler is not left to the next life.
            for process in (await asyncio.to_thread(psutil.wait_procs, family, 5))[1]:
                with suppress(psutil.Error):
                    process.kill()
        channel, self.proxy.upstream = self.proxy.upstream, None
        if channel is not None:
            await channel.close()

    def restart_agent(self, unit):
        if unit in self.agents:
            self.agents[unit].kill()
        peers = [f"--controller={self.proxy.address}", f"--plant={self.plant_address}"]
        self.agents[unit] = Command(self.folder, unit, ["agent", unit, *peers])

    def ray_workers(self):
        workers = []
        for process in self.controller.family():
            with suppress(psutil.Error):
                if "".join(process.cmdline()).startswith("ray::Worker"):
                    workers.append(process)
        return workers

    def set_disk_full(self, full):
        """No file of the controller takes another byte, so each write of SQLite fails in the kernel."""
        hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
        if self.controller.is_alive:
            with suppress(ProcessLookupError):
                resource.prlimit(self.controller.pid, resource.RLIMIT_FSIZE, (0 if full else hard, hard))

    async def status(self):
        return await self.stub.GetStatus(api.GetStatusRequest(), timeout=CALL_TIMEOUT_S)

    async def view(self):
        """What the controller believes, and what the plant runs."""
        status = await self.status()
        plan = {}
        if status.plan_version:
            plan = plain((await self.stub.GetPlan(api.GetPlanRequest(), timeout=CALL_TIMEOUT_S)).plan)
            del plan["steps"], plan["expected"]
        plant = await self.plant_stub.GetState(plant_pb2.GetStateRequest(), timeout=CALL_TIMEOUT_S)
        return {
            "units": plain(status)["units"],
            "plan": plan,
            "plant_versions": dict(plant.versions),
            "plant_settings": plain(plant)["settings"],
        }

    async def stored_history(self):
        entries, request = [], api.ListHistoryRequest()
        while page := (await self.stub.ListHistory(request, timeout=CALL_TIMEOUT_S)).entries:
            entries += map(plain, page)
            request.after_sequence = page[-1].sequence
        return entries


@asynccontextmanager
async def open_site(folder, history):
    async with open_proxy(history) as proxy:
        site = Site(folder, proxy)
        plant = Command(folder, "plant", ["plant", CASE_NAME, *_LISTEN, f"--record={folder / 'plant.jsonl'}"])
        try:
            site.plant_address = await plant.address()
            async with open_async_channel(site.plant_address) as channel:
                site.plant_stub = plant_pb2_grpc.PlantServiceStub(channel)
                await site.restart_controller()
                for unit in UNITS:
                    site.restart_agent(unit)
                yield site
        finally:
            await site.kill_controller()
            for command in (*site.agents.values(), plant):
                command.kill()
