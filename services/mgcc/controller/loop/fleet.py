"""The units of one microgrid, and what their agents say."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import partial

import grpc

from droopflow.errors import InputError
from droopflow.model.case import Case, unknown_id
from droopflow.model.measurement import Measurement
from droopflow.model.settings import apply_settings, as_settings, by_unit, settings_of
from mgcc.controller.loop.alarms import count_report
from mgcc.controller.loop.fault_points import reach
from mgcc.controller.loop.greeting import Greeting
from mgcc.controller.loop.unit import Holding, Link, Offer, Unit
from mgcc.controller.store.journal import Journal
from mgcc.rpc.clock import Clock
from mgcc.rpc.refusals import RefusalError
from mgcc.v1 import controller_pb2 as api

# Versions stay exact in the doubles of JSON and Prometheus. Hellos get half, to leave room to count.
MAX_ANNOUNCED_VERSION = 2**52


class Fleet:
    """Issues versions, and asks for a new plan when an agent tells something that calls for one.

    `surprises` counts the news that voids a plan in the making: a trip, an unknown setting, a new topology.
    """

    def __init__(self, case: Case, journal: Journal, clock: Clock, replan: Callable[[str], None]) -> None:
        self.version = 0
        self.surprises = 0
        self.units: dict[str, Unit] = {}
        own = by_unit(settings_of(case))
        for kind, units in (
            (api.UNIT_KIND_GENERATOR, case.generators),
            (api.UNIT_KIND_RENEWABLE, case.renewables),
            (api.UNIT_KIND_DUMP_LOAD, case.dump_loads),
            (api.UNIT_KIND_SWITCHABLE_LOAD, case.switchable_loads),
        ):
            for unit in units:
                offer = Offer(0, own[unit.id], own[unit.id])
                self.units[unit.id] = Unit(unit.id, kind, offer, Holding([offer]))
        self._case, self._clock = case, clock
        self._ratings_kva = case.ratings_kva
        self._generators = {unit.id: unit for unit in case.generators}
        self._journal = journal
        self._replan = replan
        self._heard = asyncio.Event()

    @property
    def tripped(self) -> list[str]:
        """The units that said they are out of service."""
        return [unit.id for unit in self.units.values() if unit.holding.tripped]

    def restore(self, version: int, holdings: Mapping[str, Holding]) -> None:
        """Go on from the store. A unit that a changed case has made another starts afresh."""
        self.version = version
        for unit_id in holdings.keys() & self.units.keys():
            unit, holding = self.units[unit_id], holdings[unit_id]
            holding.offers = [offer if offer.version else unit.own for offer in holding.offers]
            holding.record.end_by(self._clock.now())
            with suppress(InputError):
                for offer in holding.offers:
                    self._require_fit(unit, offer)
                unit.holding = holding

    def reserve_versions(self, count: int) -> range:
        """Versions that have never been used."""
        self.version += count
        return range(self.version - count + 1, self.version + 1)

    async def wait_until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        """Wait for agents to make a condition true, and tell whether they did in time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not condition():
                    self._heard.clear()
                    await self._heard.wait()
        return condition()

    def outdate_readings(self) -> None:
        """Have `wait_for_meters` wait for each unit's next report."""
        for unit in self.units.values():
            unit.is_outdated = True

    async def wait_for_meters(self, timeout_s: float) -> None:
        """Until every connected unit has reported, and has done so since any unit last changed."""
        units = self.units.values()
        await self.wait_until(lambda: not any(unit.is_outdated for unit in units if unit.link), timeout_s)

    @contextmanager
    def connect(self, unit_id: str, hello: Greeting) -> Iterator[tuple[Unit, Link]]:
        """Hold a unit for one stream, in the place of any older stream."""
        if unit_id not in self.units:
            message = f"unit_id: {unknown_id(unit_id[:200], 'unit', self.units)}"
            raise RefusalError(grpc.StatusCode.NOT_FOUND, message)
        unit = self.units[unit_id]
        misfit = hello.misfit(self._case, unit_id, unit.own.setting)
        link = Link(hello.takes_standby, None if misfit else hello.abilities, misfit or hello.hands_off[:500])
        running = hello.running if misfit else hello.on_device(unit.own.setting)
        self._adopt(unit, running or unit.own, hello.fallback_in_force and hello.running is not None)
        if unit.link:
            unit.link.wake.set()
        unit.link, unit.benched, unit.refusal, unit.ready = link, False, "", hello.ready
        unit.is_outdated, unit.reported_version = True, unit.holding.running_version
        self._set_tripped(unit, hello.tripped)
        self._record(unit)
        self._replan("agent")
        try:
            yield unit, link
        finally:
            if unit.link is link:
                unit.link, unit.measurement, unit.signs, unit.impossible = None, None, {}, ""
                self._heard.set()

    def acknowledge(
        self, unit: Unit, version: int, running_version: int, refusal: str, *, fallback_in_force: bool
    ) -> None:
        """Take in an ACK or a NACK. One that comes twice changes nothing."""
        holding = unit.holding
        if refusal and running_version == version != holding.running_version:
            raise InputError(f"acknowledgement: version {version} is both refused and running")
        reach("ack received")
        news = self._learn(unit, running_version, fallback_in_force, "acknowledgement")
        refused = running_version < version and any(each.version == version for each in holding.offers[1:])
        refusal = (refusal[:500] or "no reason given") if refused else ""
        if refused:
            holding.drop(version)
            if version == holding.desired_version:
                unit.benched, unit.refusal = True, refusal
        if news or refused:
            self._record(unit, version, refusal)

    def report(
        self,
        unit: Unit,
        measurement: Measurement | None,
        running_version: int,
        *,
        fallback_in_force: bool,
        tripped: bool,
        ready: bool,
    ) -> None:
        """Take in telemetry. It stands in for an answer that was lost."""
        news = self._learn(unit, running_version, fallback_in_force, "telemetry")
        unit.impossible = (
            measurement.fault(self._ratings_kva[unit.id], self._case.frequency_hz) if measurement else ""
        )
        measurement = None if unit.impossible else measurement
        unit.measurement, unit.telemetry_time, unit.reports = measurement, datetime.now(UTC), unit.reports + 1
        if measurement and unit.id in self._generators and (store := self._generators[unit.id].storage):
            unit.holding.record.see_charge(store, measurement, self._clock)
        if self._set_tripped(unit, tripped) or news:
            self._record(unit)
        # The report that follows a setting was read as it was applied, so perhaps before the others' were.
        is_read_back, unit.reported_version = running_version != unit.reported_version, running_version
        count_report(self._case, unit, is_read_back=is_read_back)
        if unit.is_outdated and not is_read_back:
            unit.is_outdated = False
            self._heard.set()
        if ready > unit.ready:
            self._replan("ready")
        unit.ready = ready

    def failed_starts(self) -> list[str]:
        """The sets that have lately been warming for too long, with their agents connected."""
        for unit_id, generator in self._generators.items():
            unit = self.units[unit_id]
            if unit.link and not unit.ready:
                unit.holding.record.time_the_start(generator, self._clock)
        return [unit.id for unit in self.units.values() if unit.holding.record.has_failed(self._clock)]

    def rest_ends(self) -> list[datetime]:
        """When each set that failed to start may be tried again."""
        return [end for unit in self.units.values() if (end := unit.holding.record.rest_end(self._clock))]

    def _learn(self, unit: Unit, version: int, fallback_in_force: bool, field: str) -> bool:
        holding = unit.holding
        if version > max(holding.desired_version, holding.running_version):
            raise InputError(f"{field}.running_version: {version} was not sent to this unit")
        before = holding.offers[0].setting
        if not holding.learn(version, fallback_in_force):
            return False
        if holding.offers[0].setting != before:
            self.outdate_readings()
        answered_late = unit.benched and version == holding.desired_version
        if answered_late:
            unit.benched = False
        if version == holding.desired_version:
            unit.refusal = ""
        if answered_late or fallback_in_force:
            self._replan("agent")
        return True

    def _adopt(self, unit: Unit, running: Offer, fallback_in_force: bool) -> None:
        if running.version > max(MAX_ANNOUNCED_VERSION, self.version):
            message = f"running.version: {running.version} is above the limit of {MAX_ANNOUNCED_VERSION}"
            raise InputError(message)
        self._require_fit(unit, running)
        holding = unit.holding
        if running not in holding.offers and running.expired() not in holding.offers:
            self.surprises += 1
        # An agent may have died between setting its device and noting that. One that has gone back was reset.
        was_reset = running.version < holding.offers[0].version
        unanswered = [] if was_reset else [each for each in holding.offers if each.version > running.version]
        in_force = running.expired() if fallback_in_force else running
        if in_force.setting != holding.offers[0].setting:
            self.outdate_readings()
        holding.offers = [in_force, *unanswered]
        holding.running_version, holding.fallback_in_force = running.version, fallback_in_force
        holding.ever_connected = True
        # A controller with another store may have counted further, and agents never go back.
        self.version = max(self.version, running.version)

    def _require_fit(self, unit: Unit, offer: Offer) -> None:
        for setting in (offer.setting, offer.fallback):
            try:
                apply_settings(self._case, as_settings({unit.id: setting}))
            except InputError as error:
                raise InputError(f"running: {error}") from None

    def _set_tripped(self, unit: Unit, tripped: bool) -> bool:
        if unit.holding.tripped == tripped:
            return False
        unit.holding.tripped = tripped
        self.surprises += 1
        self.outdate_readings()
        self._replan("trip")
        return True

    def _record(self, unit: Unit, version: int = 0, refusal: str = "") -> None:
        unit.holding.record.see(unit.holding.offers[0].setting, unit.holding.tripped, self._clock)
        answer = api.Answer(
            unit_id=unit.id,
            version=version,
            running_version=unit.holding.running_version,
            refusal=refusal,
            fallback_in_force=unit.holding.fallback_in_force,
        )
        self._journal.note_fact(answer, partial(reach, "ack committed") if version else None)
        self._heard.set()
