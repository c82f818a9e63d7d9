"""The steps that restart the timers of the settings in force, when there is no plan to send."""

from collections.abc import Mapping

from droopflow.control.situation import Situation
from droopflow.control.staging import Step
from droopflow.errors import DroopflowError
from droopflow.model.case import as_running
from droopflow.model.forecast import apply_forecast
from droopflow.model.settings import Settings, UnitSetting, as_settings, by_unit, with_start
from droopflow.safety.fallback import may_revert
from droopflow.safety.held import on_the_same_bus


def renewal_steps(
    situation: Situation, in_force: Step, remedies: Settings, *, knows_forecast: bool = True
) -> tuple[Step, ...]:
    """The situation's forecast is the one that the settings were made for, if that is known.

    The switching of a load was screened on the settings alone, so a first step rules out all others.
    """
    settings = in_force.settings
    armed = {unit: each for unit, each in in_force.fallbacks.items() if each != settings[unit]}
    pinned = {}
    if remedies.loads_closed:
        pinned = {unit: each for unit, each in settings.items() if situation.units[unit].possible[1:]}
        armed = {}
    if armed and knows_forecast:
        armed = _still_sound(armed, situation)
    new = by_unit(remedies)
    last = Step({**settings, **new}, {**settings, **armed, **new}, expires=True)
    return (Step(pinned, pinned), last) if pinned else (last,)


def _still_sound(fallbacks: Mapping[str, UnitSetting], situation: Situation) -> dict[str, UnitSetting]:
    """They pivot about their plan's operating point, which a topology or a roll-out may have left since."""
    try:
        case = as_running(with_start(apply_forecast(situation.case, situation.forecast), situation.start))
        held = {
            unit: each for unit, each in situation.held.items() if unit not in situation.forecast.unavailable
        }
        fallbacks = {unit: each for unit, each in fallbacks.items() if unit in case.unit_ids}
        is_sound = on_the_same_bus(held) == held and may_revert(case, as_settings(fallbacks), held)
    except DroopflowError:
        return {}
    return dict(fallbacks) if is_sound else {}
