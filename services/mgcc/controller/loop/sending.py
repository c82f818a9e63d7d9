"""Sending a plan: one version a step, each stored before it is sent and answered before the next."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from droopflow.model.settings import UnitSetting
from mgcc.controller.loop.fault_points import reach
from mgcc.controller.loop.fleet import Fleet
from mgcc.controller.loop.unit import Link, Offer, Unit
from mgcc.controller.store.database import StoreError
from mgcc.controller.store.journal import Journal
from mgcc.rpc.messages import setting_message
from mgcc.v1 import agent_pb2, grid_pb2
from mgcc.v1 import controller_pb2 as api

ByUnit = Mapping[str, UnitSetting]


@dataclass(frozen=True)
class Step:
    """Settings of which any subset may be applied. A lifetime of 0 never ends."""

    settings: ByUnit
    fallbacks: ByUnit
    lifetime_s: float = 0.0


def stage(movable: Sequence[Unit], start: ByUnit, moves: Sequence[ByUnit], last: Step) -> list[Step]:
    """The moves, between a step that stops the old timers and one that starts the new.

    So no old fallback can mix with a half-done change, even if the controller dies in it.
    """
    pinned = {}
    for unit in movable:
        may_stay = {start[unit.id]} if moves else {start[unit.id], last.fallbacks[unit.id]}
        if not may_stay.issuperset(unit.holding.possible):
            pinned[unit.id] = start[unit.id]
    steps = [Step(settings, settings) for settings in (pinned, *moves)]
    return [step for step in (*steps, last) if step.settings]


def settings_messages(settings: ByUnit) -> dict[str, grid_pb2.Setting]:
    """Settings by unit id on the wire."""
    return {unit_id: setting_message(setting) for unit_id, setting in settings.items()}


class Rollout:
    """The sending of one plan, over the streams that were open when it was begun."""

    def __init__(
        self, fleet: Fleet, journal: Journal, *, ack_timeout_s: float, is_wanted: Callable[[], bool]
    ) -> None:
        self._fleet = fleet
        self._journal = journal
        self._ack_timeout_s = ack_timeout_s
        self._is_wanted = is_wanted
        self._surprises = fleet.surprises
        self._links: dict[str, Link] = {unit.id: unit.link for unit in fleet.units.values() if unit.link}

    @property
    def is_void(self) -> bool:
        """Whether something has happened that the plan did not reckon with."""
        return self._fleet.surprises != self._surprises or not self._is_wanted()

    async def send(self, step: Step, version: int, plan_version: int, forecast: grid_pb2.Forecast) -> bool:
        """Tell whether every unit of the step has applied it."""
        units = [self._fleet.units[unit_id] for unit_id in step.settings]
        if self.is_void or not all(map(self._is_reachable, units)):
            return False
        message = api.Step(
            version=version,
            plan_version=plan_version,
            settings=settings_messages(step.settings),
            fallbacks=settings_messages(step.fallbacks),
            lifetime_seconds=step.lifetime_s,
            forecast=forecast,
        )
        await self._commit(step, message, units)
        if self.is_void:
            return False
        for unit in units:
            link = self._links[unit.id]
            link.outbox = agent_pb2.VersionedSetting(
                version=version,
                setting=message.settings[unit.id],
                fallback=message.fallbacks[unit.id],
                lifetime_seconds=step.lifetime_s,
            )
            link.wake.set()
        return await self._await_answers(units, version)

    async def _commit(self, step: Step, message: api.Step, units: list[Unit]) -> None:
        before = [(unit.holding.offers, unit.holding.desired_version) for unit in units]
        for unit in units:
            unit.holding.add(Offer(message.version, step.settings[unit.id], step.fallbacks[unit.id]))
            unit.holding.desired_version = message.version
        try:
            await self._journal.commit(self._journal.records.put_fact(message))
        except StoreError:
            for unit, (offers, desired_version) in zip(units, before, strict=True):
                holding = unit.holding
                holding.offers[1:] = [each for each in offers if each.version > holding.offers[0].version]
                holding.desired_version = desired_version
            raise
        reach("step committed")

    async def _await_answers(self, units: list[Unit], version: int) -> bool:
        def behind() -> list[Unit]:
            return [unit for unit in units if unit.holding.running_version != version]

        def is_settled() -> bool:
            return self.is_void or not any(map(self._is_reachable, behind()))

        if not await self._fleet.wait_until(is_settled, self._ack_timeout_s):
            for unit in filter(self._is_reachable, behind()):
                unit.benched, unit.refusal = True, ""
        if behind():
            return False
        reach("step acknowledged")
        return True

    def _is_reachable(self, unit: Unit) -> bool:
        return unit.movable and unit.link is self._links.get(unit.id)
