"""Sending a plan: one version a step, each stored before it is sent and answered before the next."""

from collections.abc import Callable, Mapping, Sequence

from droopflow.control.staging import Step
from mgcc.controller.loop.fault_points import reach
from mgcc.controller.loop.fleet import Fleet
from mgcc.controller.loop.unit import Link, Offer, Unit
from mgcc.controller.options import LoopOptions
from mgcc.controller.store.database import StoreError
from mgcc.controller.store.journal import Journal
from mgcc.rpc.messages import settings_messages
from mgcc.rpc.schedules import storage_notices
from mgcc.v1 import agent_pb2, grid_pb2
from mgcc.v1 import controller_pb2 as api


class Rollout:
    """The sending of one plan, over the streams that were open when it was begun."""

    def __init__(
        self, fleet: Fleet, journal: Journal, options: LoopOptions, is_wanted: Callable[[], bool]
    ) -> None:
        self._fleet = fleet
        self._journal = journal
        self._options = options
        self._is_wanted = is_wanted
        self._surprises = fleet.surprises
        self._links: dict[str, Link] = {unit.id: unit.link for unit in fleet.units.values() if unit.link}
        self._last_version = fleet.version
        self._unanswered = [
            (unit, unit.holding.offers[0])
            for unit in fleet.units.values()
            if unit.movable and unit.holding.offers[1:]
        ]

    @property
    def is_void(self) -> bool:
        """Whether something has happened that the plan did not reckon with."""
        return self._fleet.surprises != self._surprises or not self._is_wanted() or self._has_moved_on()

    def _has_moved_on(self) -> bool:
        """A late answer shows that a unit has left the setting on which the plan would start it."""
        return any(
            start.version < (now := unit.holding.offers[0]).version <= self._last_version
            and now.setting != start.setting
            for unit, start in self._unanswered
        )

    async def send_all(self, steps: Sequence[Step], versions: range, plan: api.Plan) -> bool:
        """Tell whether every unit has applied each of its steps."""
        notices = storage_notices(plan)
        for step, version in zip(steps, versions, strict=False):
            if not await self.send(step, version, plan.version, plan.forecast, notices):
                return False
        return True

    async def send(
        self,
        step: Step,
        version: int,
        plan_version: int,
        forecast: grid_pb2.Forecast,
        notices: Mapping[str, str],
    ) -> bool:
        """Tell whether every unit of the step has applied it. `notices` are for agents' logs, by unit id."""
        units = [self._fleet.units[unit_id] for unit_id in step.settings]
        if self.is_void or not all(map(self._is_reachable, units)):
            return False
        message = api.Step(
            version=version,
            plan_version=plan_version,
            settings=settings_messages(step.settings),
            fallbacks=settings_messages(step.fallbacks),
            lifetime_seconds=self._options.lifetime_s if step.expires else 0.0,
            forecast=forecast,
        )
        await self._commit(step, message, units)
        if self.is_void:
            return False
        for unit in units:
            link = self._links[unit.id]
            setting = agent_pb2.VersionedSetting(
                version=version,
                setting=message.settings[unit.id],
                fallback=message.fallbacks[unit.id],
                lifetime_seconds=message.lifetime_seconds,
            )
            link.outbox = agent_pb2.ConnectResponse(setting=setting, notice=notices.get(unit.id, ""))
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

        if not await self._fleet.wait_until(is_settled, self._options.ack_timeout_s):
            for unit in filter(self._is_reachable, behind()):
                unit.benched, unit.refusal = True, ""
        if behind():
            return False
        reach("step acknowledged")
        return True

    def _is_reachable(self, unit: Unit) -> bool:
        return unit.movable and unit.link is self._links.get(unit.id)
