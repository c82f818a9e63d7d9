"""One unit as the controller knows it: above all, the settings that it may hold."""

import asyncio
from dataclasses import dataclass, field
from datetime import datetime

import grpc

from droopflow.model.abilities import Abilities
from droopflow.model.measurement import Measurement
from droopflow.model.settings import UnitSetting
from mgcc.controller.loop.running_record import RunningRecord
from mgcc.rpc.refusals import RefusalError
from mgcc.v1 import agent_pb2
from mgcc.v1 import controller_pb2 as api


@dataclass(frozen=True)
class Offer:
    """A setting under its version, and what it reverts to. Version 0 is the case's, or was found."""

    version: int
    setting: UnitSetting
    fallback: UnitSetting

    def expired(self) -> "Offer":
        """What is left of it after its expiry."""
        return Offer(self.version, self.fallback, self.fallback)


@dataclass
class Holding:
    """What is stored of a unit. `offers` has the last acknowledged one, then those without an answer."""

    offers: list[Offer]
    running_version: int = 0
    desired_version: int = 0
    fallback_in_force: bool = False
    tripped: bool = False
    ever_connected: bool = False
    record: RunningRecord = field(default_factory=RunningRecord)

    @property
    def possible(self) -> list[UnitSetting]:
        """The settings that it may hold, likeliest first.

        Fallbacks always count: whatever was sent earlier expires before a plan that is made now.
        """
        settings = [offer.setting for offer in self.offers] + [offer.fallback for offer in self.offers]
        return list(dict.fromkeys(settings))

    def add(self, offer: Offer) -> None:
        """Count on an offer that is about to be sent. Repeats to a silent unit do not pile up."""
        content = (offer.setting, offer.fallback)
        others = [each for each in self.offers[1:] if (each.setting, each.fallback) != content]
        self.offers = [self.offers[0], *others, offer]

    def drop(self, version: int) -> None:
        """Forget an offer that was refused."""
        self.offers[1:] = [offer for offer in self.offers[1:] if offer.version != version]

    def learn(self, version: int, fallback_in_force: bool) -> bool:
        """Take in what the agent says that it runs, and tell whether that is news."""
        if (version, fallback_in_force) <= (self.running_version, self.fallback_in_force):
            return False
        self.running_version, self.fallback_in_force = version, fallback_in_force
        for index, offer in enumerate(self.offers):
            if offer.version == version:
                self.offers = [offer.expired() if fallback_in_force else offer, *self.offers[index + 1 :]]
                break
        return True


@dataclass(eq=False)
class Link:
    """One agent's stream. It starts empty, so a new stream is never handed an old step."""

    takes_standby: bool = False
    abilities: Abilities | None = None
    hands_off: str = ""  # why its unit must be planned around
    outbox: agent_pb2.ConnectResponse | None = None
    wake: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass(eq=False)
class Unit:
    """A generator, renewable or load. One that refused or was silent is `benched`: planned around."""

    id: str
    kind: api.UnitKind.ValueType
    own: Offer
    holding: Holding
    link: Link | None = None
    benched: bool = False
    refusal: str = ""
    ready: bool = False
    measurement: Measurement | None = None
    telemetry_time: datetime | None = None
    reports: int = 0
    reported_version: int = 0
    signs: dict[str, int] = field(default_factory=dict)  # of trouble: in how many reports in a row
    impossible: str = ""  # what was wrong with its latest measurement, which was dropped
    is_outdated: bool = False  # it has not reported since it connected, or some unit tripped or moved
    is_outvoted: bool = False  # its measurement disagrees with all the others

    @property
    def meter_fault(self) -> str:
        """Why its meter is not believed; empty if it is."""
        return (
            self.impossible
            or "it disagrees with the other meters, as if stuck or wrongly scaled" * self.is_outvoted
        )

    @property
    def reading(self) -> Measurement | None:
        """Its measurement, if that is believed."""
        return None if self.is_outvoted else self.measurement

    @property
    def movable(self) -> bool:
        """Whether a plan may count on changing its setting."""
        return self.link is not None and not (self.benched or self.link.hands_off)

    @property
    def expected(self) -> bool:
        """Whether it should have an agent. Many renewables take no cap, and so never get one."""
        return self.holding.ever_connected or self.kind != api.UNIT_KIND_RENEWABLE

    @property
    def excuse(self) -> str:
        """Why it was not moved."""
        if self.link and self.link.hands_off:
            return f"{self.id} is left alone: {self.link.hands_off}"
        if self.refusal:
            return f"{self.id} refused: {self.refusal}"
        return f"{self.id} did not answer" if self.link else f"{self.id} is not connected"

    def require_link(self, link: Link) -> None:
        """End a stream that a newer one has replaced."""
        if self.link is not link:
            message = f"another agent took over {self.id!r}; run one agent a unit"
            raise RefusalError(grpc.StatusCode.ABORTED, message)

    async def next_setting(self, link: Link) -> agent_pb2.ConnectResponse:
        """Wait until this stream has a setting to send."""
        while True:
            self.require_link(link)
            if link.outbox is not None:
                setting, link.outbox = link.outbox, None
                return setting
            link.wake.clear()
            await link.wake.wait()
