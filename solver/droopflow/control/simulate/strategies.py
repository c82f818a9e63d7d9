"""The ways of running a site that a simulation compares. Each plays some rows, and tallies every one."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from droopflow.control.decision import NoSafePlanError, Policy
from droopflow.control.look_ahead import HORIZON_S, WHOLE_PERIODS, outlook_of, programme_for
from droopflow.control.outlook import Period, after
from droopflow.control.roster import Roster
from droopflow.control.simulate.course import Course
from droopflow.control.simulate.result import Tally
from droopflow.control.simulate.site import Site
from droopflow.control.step import decide
from droopflow.errors import InfeasibleError
from droopflow.model.case import Case
from droopflow.model.forecast import apply_forecast
from droopflow.model.settings import Settings, by_unit, settings_of
from droopflow.safety.losses import checked_units
from droopflow.studies.schedule.horizon import with_only
from droopflow.studies.schedule.remedies import Choice
from droopflow.studies.schedule.step_plans import as_outlined

Strategy = Callable[[Site, Course, Policy], Iterator[Tally]]

_MOST_DECISIONS_IN_A_ROW = 20
# With perfect foresight, each solve settles so many rows, and looks at the day after them too.
FORESIGHT_ROWS = 24
# What cycle charging pays for a kWh that the battery lacks, in kWh of fuel at the dearest rate.
_EAGERNESS = 10.0


def _controller(site: Site, course: Course, policy: Policy) -> Iterator[Tally]:
    """The control step, at the start of each row and whenever else the service would call it."""
    for row in course.rows:
        tally, actual, length_s = Tally(), course.actuals[row], course.seconds(row)
        site.trip(actual)
        elapsed_s = 0.0
        for turn in range(_MOST_DECISIONS_IN_A_ROW):
            situation = replace(
                site.situation(course.expected(row, row)),
                ahead=course.ahead(row, elapsed_s),
                on_schedule=turn > 0,
            )
            began_s, lasts_s, awaited = time.thread_time(), None, frozenset[str]()
            try:
                decision = decide(situation, policy)
            except InfeasibleError as error:
                tally.no_plan, site.outlook = str(error), ()
                if isinstance(error, NoSafePlanError):
                    site.apply(by_unit(error.remedies), tally)
                    lasts_s, awaited = error.lasts_s, error.awaited
            else:
                for step in decision.steps:
                    site.apply(step.settings, tally, step.fallbacks)
                site.outlook, lasts_s, awaited = decision.outlook, decision.lasts_s, decision.awaited
                tally.fatal_loss |= bool(decision.screening.fatal_losses)
            tally.cpu_s += time.thread_time() - began_s
            seconds = min(lasts_s or math.inf, site.ready_in_s(awaited))
            is_last = seconds >= length_s - elapsed_s or turn == _MOST_DECISIONS_IN_A_ROW - 1
            seconds = length_s - elapsed_s if is_last else seconds
            if seconds:
                site.play(actual, seconds, tally)
            site.outlook, elapsed_s = after(site.outlook, seconds), elapsed_s + seconds
            if is_last:
                break
        yield tally


def _by_rule(site: Site, course: Course, policy: Policy, *, charges: bool) -> Iterator[Tally]:
    """The cheapest sets for each row by itself, on the controller's reserve. Charge above a floor is free.

    If it `charges`, the sets that run anyway fill the batteries as fast as they can. Sets join at once, and
    run on the case's own gains without the screen.
    """
    for row in course.rows:
        tally, actual, forecast = Tally(), course.actuals[row], course.expected(row, row)
        site.trip(actual)
        situation = site.situation(forecast)
        roster, rows = Roster(situation), [(0.0, situation.forecast), (course.seconds(row), forecast)]
        if programme := programme_for(situation, roster, rows, 1):
            worth = programme.feedback.final_worth
            programme.feedback.final_worth = {}
            programme.feedback.extra_final_kwh = _above_floor_kwh(roster.case, course.seconds(row) / 3600)
            outline = programme.solve()
            if charges and outline.running_at(0) - worth.keys():
                programme.feedback.final_worth = {unit: _EAGERNESS * each for unit, each in worth.items()}
                outline = programme.solve(outline)
            site.apply(by_unit(_settings_for(roster, outlook_of(programme.horizon, outline)[0])), tally)
        site.play(actual, course.seconds(row), tally)
        yield tally


def _above_floor_kwh(case: Case, hours: float) -> dict[str, float]:
    """By battery, from its charge up to one that stands in for the largest set, or else is half full.

    A rule that emptied the batteries would have to run a second set for reserve, and be easy to beat.
    """
    stores = {unit.id: unit.storage for unit in case.generators if unit.storage}
    lost = [unit for unit in case.generators if unit.id in checked_units(case)]
    reserve_kw = (
        max((unit.p_range_kw[1] for unit in lost), default=0.0)
        + case.error_band.load_pct / 100 * case.load_kw
    )
    capacity_kwh, above_kwh = sum(store.capacity_kwh for store in stores.values()), {}
    for unit, store in stores.items():
        floor_kwh = min(
            -store.stored_kwh(reserve_kw * store.capacity_kwh / capacity_kwh, hours),
            store.energy_kwh(store.soc_max_pct - store.soc_min_pct) / 2,
        )
        above_kwh[unit] = floor_kwh + store.energy_kwh(
            store.soc_min_pct - min(store.soc_pct, store.soc_max_pct)
        )
    return above_kwh


def _settings_for(roster: Roster, period: Period) -> Settings:
    choice = Choice(period.running, period.shed)
    case = with_only(roster.case, *choice)
    caps_kw = {
        each.id: period.p_kw[each.id]
        for each in case.renewables
        if period.p_kw[each.id] < each.output_kw - 1e-6
    }
    running = settings_of(as_outlined(case, period.p_kw, Settings())) | Settings(renewable_caps_kw=caps_kw)
    return running | roster.off_the_bus(choice, frozenset())


def _fixed_droop(site: Site, course: Course, policy: Policy) -> Iterator[Tally]:
    """Every unit that may run does, on the case's own settings."""
    own = {unit.id: site.case.droop_of(unit) for unit in site.case.generators if unit.stoppable}
    for row in course.rows:
        site.apply(own, tally := Tally())
        site.play(course.actuals[row], course.seconds(row), tally)
        yield tally


def _foresight(site: Site, course: Course, policy: Policy) -> Iterator[Tally]:
    """The controller's programme on the actuals themselves. Its powers are booked without a load flow."""
    for first in course.rows[::FORESIGHT_ROWS]:
        kept = range(first, min(first + FORESIGHT_ROWS, course.rows.stop))
        end = min(course.row_at(course.edges_s[kept.stop] + HORIZON_S), len(course.actuals))
        begins_s = (course.edges_s[first : end + 1] - course.edges_s[first]).tolist()
        rows = list(zip(begins_s, [*course.actuals[first:end], course.actuals[first]], strict=True))
        situation = site.situation(course.actuals[first].model_copy(update={"unavailable": ()}))
        roster = Roster(situation)
        programme = programme_for(situation, roster, rows, len(kept) + WHOLE_PERIODS)
        assert programme is not None
        outline = programme.solve()
        for row, period in zip(kept, outlook_of(programme.horizon, outline), strict=False):
            tally, whole = Tally(), apply_forecast(site.case, course.actuals[row])
            lines = Settings(droop={unit: situation.start.droop[unit] for unit in period.running})
            site.apply(
                by_unit(lines | roster.off_the_bus(Choice(period.running, period.shed), frozenset())), tally
            )
            resting = {unit.id for unit in site.case.generators} - period.running
            p_kw = {unit: kw for unit, kw in period.p_kw.items() if unit not in resting}
            site.book(
                whole,
                p_kw,
                list(period.shed),
                float(outline.unserved_kw[row - first]),
                course.seconds(row),
                tally,
            )
            yield tally


STRATEGIES: dict[str, Strategy] = {
    "controller": _controller,
    "perfect_foresight": _foresight,
    "load_following": partial(_by_rule, charges=False),
    "cycle_charging": partial(_by_rule, charges=True),
    "fixed_droop": _fixed_droop,
}
