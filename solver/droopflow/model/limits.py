"""What a safe operating point must hold, and over which forecast error."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from droopflow.model.base import Frozen, Id, Percentage, Positive, omitted_at, require_order


class Limits(Frozen):
    """Bounds on voltage, frequency and the droop gains that a plan may use."""

    v_min_pu: Positive = Field(0.95, description="lowest bus voltage")
    v_max_pu: Positive = Field(1.05, description="highest bus voltage")
    f_min_hz: Positive | None = Field(None, description="lowest frequency; nominal − 0.5 % if left out")
    f_max_hz: Positive | None = Field(None, description="highest frequency; nominal + 0.5 % if left out")
    p_droop_min_pct: Positive = Field(0.1, description="stiffest P gain that a screened plan may use")
    p_droop_max_pct: Positive = Field(5.0, description="softest P gain that a screened plan may use")
    q_droop_min_pct: Positive = Field(1.0, description="stiffest Q gain that a screened plan may use")
    q_droop_max_pct: Positive = Field(10.0, description="softest Q gain that a screened plan may use")
    max_sharing_s: Positive = omitted_at(60.0, "the longest time constant in which gensets may share load")

    @model_validator(mode="after")
    def _leave_room(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError(f"v_min_pu ({self.v_min_pu:g}) must be below v_max_pu ({self.v_max_pu:g})")
        require_order("p_droop_min_pct", self.p_droop_min_pct, "p_droop_max_pct", self.p_droop_max_pct)
        require_order("q_droop_min_pct", self.q_droop_min_pct, "q_droop_max_pct", self.q_droop_max_pct)
        return self


class ErrorBand(Frozen):
    """How far the actual load and renewable output may lie from the forecast, either way."""

    load_pct: Percentage = Field(5.0, description="of every load")
    renewable_pct: Percentage = Field(10.0, description="of every renewable's output")


RideThroughMode = Literal["prefer", "require", "off"]


def _off_as_text(value: object) -> object:
    """Most YAML writers and readers take a bare `off` for false."""
    return "off" if value is False else value


class RideThrough(Frozen):
    """The units whose sudden loss is checked, and where the grid must stay after it."""

    mode: Annotated[RideThroughMode, BeforeValidator(_off_as_text)] = Field(
        "prefer", description="prefer rides through what it can; require gives no plan unless that is all"
    )
    units: tuple[Id, ...] | None = Field(
        None, description="whose loss is checked; all without storage if left out"
    )
    f_min_hz: Positive | None = Field(None, description="lowest settled frequency; nominal − 2 % if left out")
    f_max_hz: Positive | None = Field(
        None, description="highest settled frequency; nominal + 2 % if left out"
    )
    v_min_pu: Positive | None = Field(None, description="lowest settled voltage; 0.9 if left out")
    v_max_pu: Positive | None = Field(None, description="highest settled voltage; 1.1 if left out")
    dip_hz: Positive | None = Field(
        None, description="furthest swing from nominal on the way; 5 % if left out"
    )
