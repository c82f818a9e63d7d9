"""Closes the loop: estimates each microgrid's state from its meters, and asks for a plan if need be."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

from droopflow.control.correction import Correction, leaves_band
from droopflow.control.estimate import Estimate, estimate_state
from droopflow.control.situation import Caution, Situation
from droopflow.model.forecast import Forecast
from mgcc.controller.loop.lessons import Lessons
from mgcc.controller.loop.microgrid import Microgrid
from mgcc.controller.loop.situation import situation_of
from mgcc.rpc.messages import read_message

PERIOD_S = 0.2
# A finding counts once so many estimates in a row have made it. Each is of newer reports from every unit.
ESTIMATES = 2
# A misfit must last this long to be one of the model, and be gone for as long to end.
MISMATCH_S = 30.0
# After asking for a plan, the meters wait this long to ask again, and ever longer if they keep asking.
FIRST_HOLD_S, _LONGEST_HOLD_S = 2.0, 60.0
_MOST_PROCESSOR_SHARE = 0.1
# On a dead grid nothing is measured, so plan for a forecast that is far out.
_IN_THE_DARK = Caution(load_pct=15, renewable_pct=20)

log = logging.getLogger(__name__)


class Watch:
    """Of one microgrid."""

    def __init__(self, grid: Microgrid) -> None:
        self._grid = grid
        self._reports: dict[str, int] = {}
        self._version = -1
        self._findings = Counter[str]()
        self._latest: tuple[object, Estimate] | None = None
        self._mismatch: Caution | None = None
        self._misfit_flips_s = math.inf
        self._asked_s, self._hold_s = -math.inf, FIRST_HOLD_S

    async def look(self) -> None:
        """Estimate, if every unit has reported since the last look and since the last setting."""
        grid, fleet = self._grid, self._grid.fleet
        reports = {unit.id: unit.reports for unit in fleet.units.values() if unit.link}
        if self._is_overtaken():
            self._version, self._reports = fleet.version + fleet.surprises, reports
            self._findings.clear()
        if not reports or any(count <= self._reports.get(unit_id, -1) for unit_id, count in reports.items()):
            return
        self._reports, situation = reports, situation_of(grid)
        if "dead_grid" in grid.alerts.active:
            # If the wider band does not help either, the error that was seen may be over.
            is_dark = grid.lessons.caution == _IN_THE_DARK
            self._learn(
                Lessons(caution=_IN_THE_DARK) if is_dark else replace(grid.lessons, caution=_IN_THE_DARK)
            )
        elif situation is not None:
            estimate = await self._estimate(situation)
            if not self._is_overtaken():
                self._judge(situation, estimate)

    async def first_look(self) -> None:
        """Before the first plan after a start, when all that the meters had taught is lost.

        On a forecast that has proved wrong, that plan might stop the very sets that carry the load.
        """
        grid = self._grid
        if grid.queue.position.forecast is None or grid.queue.due_id() or grid.options.open_loop:
            return
        await grid.fleet.wait_for_meters(grid.options.ack_timeout_s)
        if grid.fresh_readings() and (situation := situation_of(grid)):
            estimate = await self._estimate(situation)
            is_off = estimate.powers_fit and leaves_band(grid.case, situation.forecast, estimate.forecast)
            if is_off and not grid.queue.due_id():
                self._correct(estimate)

    def _is_overtaken(self) -> bool:
        """By a plan, or by a forecast that is due: the error of the one before it would count twice."""
        grid = self._grid
        is_busy = bool(grid.queue.due_id() or (grid.current and not grid.current.ended.is_set()))
        return is_busy or grid.fleet.version + grid.fleet.surprises != self._version

    async def _estimate(self, situation: Situation) -> Estimate:
        readings = self._grid.fresh_readings(with_outvoted=True)
        arguments = situation.case, situation.forecast, situation.start, readings
        if self._latest is None or self._latest[0] != arguments:
            self._latest = arguments, await asyncio.to_thread(estimate_state, *arguments)
        return self._latest[1]

    def _judge(self, situation: Situation, estimate: Estimate) -> None:
        grid, plan = self._grid, self._grid.latest_plan
        planned_for = read_message(Forecast, plan.forecast, "forecast") if plan else situation.forecast
        # The plan's band may have been widened, and a forecast that had no safe plan is corrected too.
        planned_for = (
            situation.forecast
            if "no_safe_plan" in grid.alerts.active
            else planned_for.replace(error_band=situation.forecast.error_band)
        )
        is_breached = "measured_breach" in grid.alerts.active
        is_off = estimate.powers_fit and (
            is_breached or leaves_band(grid.case, planned_for, estimate.forecast)
        )
        found = {f"meter {unit_id}" for unit_id in estimate.rejected} | ({"off"} if is_off else set())
        self._findings = Counter({each: self._findings[each] + 1 for each in found})
        for unit in grid.fleet.units.values():
            # It stays out until the others agree with it, or blame another.
            is_blamed = self._findings[f"meter {unit.id}"] >= (1 if unit.is_outvoted else ESTIMATES)
            unit.is_outvoted = is_blamed or (unit.is_outvoted and not estimate.fits)
        self._judge_model(estimate)
        was_dark = estimate.powers_fit and grid.lessons.caution == _IN_THE_DARK
        if self._findings["off"] >= ESTIMATES or was_dark:
            self._correct(estimate)

    def _judge_model(self, estimate: Estimate) -> None:
        grid, now_s = self._grid, time.monotonic()
        if estimate.fits == (self._mismatch is None):
            self._misfit_flips_s = math.inf
        elif now_s >= (flips_s := min(self._misfit_flips_s, now_s + MISMATCH_S)):
            # The voltages are then off by about as much as the meters miss the model.
            widened = Caution(load_pct=2.5, renewable_pct=5, voltage_pu=max(estimate.voltage_error_pu, 0.005))
            self._mismatch = None if estimate.fits else widened
            message = (
                "the meters do not fit the case; check its open lines, its impedances and the units' settings"
            )
            grid.alerts.set("model_mismatch", "" if estimate.fits else message)
            self._learn(replace(grid.lessons, caution=self._mismatch))
            self._misfit_flips_s = math.inf
        else:
            self._misfit_flips_s = flips_s

    def _correct(self, estimate: Estimate) -> None:
        grid, now_s, position = self._grid, time.monotonic(), self._grid.queue.position
        if now_s - self._asked_s < self._hold_s:
            return
        is_calm = now_s - self._asked_s > 4 * self._hold_s
        self._asked_s, self._hold_s = (
            now_s,
            FIRST_HOLD_S if is_calm else min(2 * self._hold_s, _LONGEST_HOLD_S),
        )
        correction = Correction.between(grid.case, position.forecast or Forecast(), estimate.forecast)
        seen_at, waiting_ids = grid.options.clock.now(), grid.queue.waiting_ids
        self._learn(Lessons(correction, seen_at, position.forecast_id, waiting_ids, self._mismatch))

    def _learn(self, lessons: Lessons) -> None:
        if lessons != self._grid.lessons and not self._grid.options.open_loop:
            self._grid.lessons = lessons
            self._grid.replan("meters")


async def watch_meters(microgrids: Collection[Microgrid]) -> None:
    """Run until cancelled. Many microgrids are each looked at less often, so that planning keeps its CPU."""
    watches = [(grid, Watch(grid)) for grid in microgrids]
    while True:
        began_s = time.monotonic()
        for grid, watch in watches:
            try:
                await watch.look()
            except Exception:
                log.exception("%s: the estimate broke", grid.id, extra=grid.log_fields())
        await asyncio.sleep(max(PERIOD_S, (time.monotonic() - began_s) * (1 / _MOST_PROCESSOR_SHARE - 1)))
