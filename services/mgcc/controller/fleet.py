"""The units of one microgrid: what each should run, what it says it runs, and closing that gap."""

import asyncio
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

import grpc

from droopflow.errors import InputError
from droopflow.model.case import Case, unknown_id
from mgcc.rpc.messages import Measurement, UnitSetting
from mgcc.rpc.refusals import RefusalError

# Versions stay exact in the doubles of JSON and Prometheus. Hellos get half, to leave room to count.
MAX_ANNOUNCED_VERSION = 2**52


@dataclass(frozen=True)
class Versioned:
    """A unit's setting and its version."""

    version: int
    setting: UnitSetting


@dataclass(eq=False)
class Link:
    """One agent's stream."""

    sent_version: int = 0
    wake: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass(eq=False)
class Unit:
    """A generator or dump load as the controller sees it."""

    id: str
    is_generator: bool
    desired: Versioned | None = None
    running_version: int = 0
    refusal: str = ""
    link: Link | None = None
    measurement: Measurement | None = None
    telemetry_time: datetime | None = None

    @property
    def in_step(self) -> bool:
        """Whether it runs the setting that is wanted of it."""
        return self.desired is not None and self.running_version == self.desired.version

    @property
    def excuse(self) -> str:
        """Why it is not in step."""
        if self.refusal:
            return f"{self.id} refused: {self.refusal}"
        return f"{self.id} did not answer" if self.link else f"{self.id} is not connected"

    def record(self, measurement: Measurement | None) -> None:
        """Take in telemetry."""
        self.measurement, self.telemetry_time = measurement, datetime.now(UTC)

    def require_link(self, link: Link) -> None:
        """End a stream that a newer one has replaced."""
        if self.link is not link:
            message = f"another agent took over {self.id!r}; run one agent a unit"
            raise RefusalError(grpc.StatusCode.ABORTED, message)

    async def next_offer(self, link: Link) -> Versioned:
        """Wait until this stream has a setting to send. A slow agent skips to the latest."""
        while True:
            self.require_link(link)
            if self.desired and not self.in_step and self.desired.version != link.sent_version:
                link.sent_version = self.desired.version
                return self.desired
            link.wake.clear()
            await link.wake.wait()


class Fleet:
    """Issues versions, and reconciles each unit with its desired setting whenever it is connected."""

    def __init__(self, case: Case) -> None:
        self.units = {unit.id: Unit(unit.id, is_generator=True) for unit in case.generators}
        self.units |= {load.id: Unit(load.id, is_generator=False) for load in case.dump_loads}
        self._version = 0
        self._heard = asyncio.Event()

    def publish(self, settings: Mapping[str, UnitSetting]) -> int:
        """Want these settings under a new version, and nothing of the other units."""
        self._version += 1
        for unit in self.units.values():
            unit.desired = Versioned(self._version, settings[unit.id]) if unit.id in settings else None
            unit.refusal = ""
            if unit.link:
                unit.link.wake.set()
        return self._version

    async def settle(self, timeout_s: float) -> list[Unit]:
        """Wait until every unit has answered, or for the timeout. Return those that are not in step."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not all(unit.refusal for unit in self._behind()):
                    self._heard.clear()
                    await self._heard.wait()
        return self._behind()

    @contextmanager
    def connect(self, unit_id: str, running: Versioned | None) -> Iterator[tuple[Unit, Link]]:
        """Hold a unit for one stream, in the place of any older stream."""
        if unit_id not in self.units:
            message = f"unit_id: {unknown_id(unit_id[:200], 'generator or dump load', self.units)}"
            raise RefusalError(grpc.StatusCode.NOT_FOUND, message)
        unit, link = self.units[unit_id], Link()
        self._adopt(unit, running)
        if unit.link:
            unit.link.wake.set()
        unit.link, unit.refusal = link, ""
        self._heard.set()
        try:
            yield unit, link
        finally:
            if unit.link is link:
                unit.link, unit.measurement = None, None

    def acknowledge(self, unit: Unit, version: int, running_version: int, refusal: str) -> None:
        """Take in an ACK or a NACK."""
        sent_version = unit.link.sent_version if unit.link else 0
        if running_version > max(sent_version, unit.running_version):
            raise InputError(f"acknowledgement.running_version: {running_version} was not sent to this unit")
        if refusal and running_version == version != unit.running_version:
            raise InputError(f"acknowledgement: version {version} is both refused and running")
        unit.running_version = max(unit.running_version, running_version)
        if unit.desired and version == unit.desired.version and not unit.in_step:
            unit.refusal = refusal[:500] or "no reason given"
        self._heard.set()

    def _adopt(self, unit: Unit, running: Versioned | None) -> None:
        version = running.version if running else 0
        if version > max(MAX_ANNOUNCED_VERSION, self._version):
            raise InputError(f"running.version: {version} is above the limit of {MAX_ANNOUNCED_VERSION}")
        unit.running_version = version
        # An earlier controller may have counted further than this one, and agents never go back.
        self._version = max(self._version, version)
        if unit.desired and version >= unit.desired.version and running != unit.desired:
            self._version += 1
            unit.desired = Versioned(self._version, unit.desired.setting)

    def _behind(self) -> list[Unit]:
        return [unit for unit in self.units.values() if unit.desired and not unit.in_step]
