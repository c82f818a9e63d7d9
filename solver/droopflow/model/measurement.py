"""What a unit's meter reads."""

from droopflow.model.base import Frozen, NonNegative, Number, Percentage, omitted_at


class Measurement(Frozen):
    """What a unit measures at its terminals. Power is what a generator supplies or a dump load draws."""

    p_kw: Number
    q_kvar: Number
    v_pu: NonNegative
    frequency_hz: NonNegative
    available_kw: NonNegative | None = None
    soc_pct: Percentage | None = omitted_at(None, "a battery's charge")
