"""A device that a test can script."""

import asyncio

from mgcc.agents import Device, DeviceError, Measurement, Reading


class MemoryDevice(Device):
    """`applied` lists what it has run. It refuses with `fault`, and is out of reach while `unreadable`."""

    def __init__(self, ratings):
        self.applied = []
        self.order = self.fault = None
        self.unreadable = self.tripped = False
        self.measurement = Measurement(p_kw=120, q_kvar=30, v_pu=1.01, frequency_hz=50.02)
        self._ratings = ratings
        self._moved = asyncio.Event()

    def trip(self, tripped=True):
        self.tripped = tripped
        self._moved.set()

    async def ratings(self):
        return self._ratings

    async def apply(self, order):
        if self.fault:
            raise DeviceError(self.fault)
        self.order = order
        self.applied.append(order.in_force)

    async def read(self):
        if self.unreadable:
            raise DeviceError("no answer")
        measurement = None if self.tripped else self.measurement
        return Reading(order=self.order, measurement=measurement, tripped=self.tripped)

    async def wait_for_breaker(self, tripped):
        while self.tripped != tripped:
            self._moved.clear()
            await self._moved.wait()
