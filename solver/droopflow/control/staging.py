"""The steps in which a decision is sent. Each must be acknowledged before the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from droopflow.control.situation import UnitState
from droopflow.model.settings import Settings, UnitSetting, by_unit


@dataclass(frozen=True)
class Step:
    """Settings of which any subset may be applied. If they expire, each unit goes to its fallback."""

    settings: Mapping[str, UnitSetting]
    fallbacks: Mapping[str, UnitSetting]
    expires: bool = False


def stage(
    units: Mapping[str, UnitState], moves: Sequence[Settings], settings: Settings, fallbacks: Settings
) -> tuple[Step, ...]:
    """The moves, between a step that stops the old timers and one that starts the new.

    So no old fallback can mix with a half-done change, even if the controller dies in it.
    """
    movable = {unit_id: unit.possible for unit_id, unit in units.items() if unit.movable}
    last = Step(by_unit(settings.only(movable)), by_unit(fallbacks.only(movable)), expires=True)
    pinned = {}
    for unit_id, (start, *others) in movable.items():
        if any(moves or other != last.fallbacks[unit_id] for other in others):
            pinned[unit_id] = start
    steps = [Step(each, each) for each in (pinned, *(by_unit(move.only(movable)) for move in moves))]
    return tuple(step for step in (*steps, last) if step.settings)
