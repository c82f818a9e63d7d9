"""What a unit's meter reads."""

from droopflow.model.base import Frozen, NonNegative, Number


class Measurement(Frozen):
    """What a unit measures at its terminals. Power is what a generator supplies or a dump load draws."""

    p_kw: Number
    q_kvar: Number
    v_pu: NonNegative
    frequency_hz: NonNegative
    available_kw: NonNegative | None = None
