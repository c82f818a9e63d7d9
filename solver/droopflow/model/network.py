"""The passive network: buses with their loads, and the lines between them."""

from typing import Self

from pydantic import Field, model_validator

from droopflow.model.base import Frozen, Id, NonNegative, Number, Positive


class LoadModel(Frozen):
    """P = P₀·|V|^a·(1 + k·(f/f_nom − 1)), and the same for Q."""

    p_voltage_exponent: Number = Field(0.0, description="a for P: 0 is constant power, 2 constant impedance")
    q_voltage_exponent: Number = Field(0.0, description="a for Q")
    p_frequency_factor: Number = Field(0.0, description="k for P")
    q_frequency_factor: Number = Field(0.0, description="k for Q")


class Bus(Frozen):
    """A node and the load on it."""

    id: Id
    kv: Positive = Field(description="nominal line-to-line voltage")
    p_kw: Number = Field(0.0, description="active load at nominal voltage and frequency")
    q_kvar: Number = Field(0.0, description="reactive load at nominal voltage and frequency")
    load_model: LoadModel | None = Field(None, description="overrides the case's load model")


class Line(Frozen):
    """A series impedance between two buses of one voltage level."""

    id: Id
    from_bus: Id
    to_bus: Id
    r_ohm: NonNegative = Field(description="resistance")
    x_ohm: Number = Field(description="reactance at nominal frequency")
    closed: bool = Field(True, description="whether the line is in service")
    switchable: bool = Field(True, description="whether a study may open or close it")
    i_max_a: Positive | None = Field(None, description="current limit")

    @model_validator(mode="after")
    def _joins_two_buses(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError(f"from_bus and to_bus are both {self.to_bus!r}; name two different buses")
        return self
