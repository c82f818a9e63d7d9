"""What every input type shares: frozen, closed to unknown keys, finite numbers, ids as text."""

import re
import unicodedata
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StringConstraints

_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def _id_as_text(value: object) -> object:
    if isinstance(value, str):
        if _CONTROL_CHARACTER.search(value.strip()):
            raise ValueError("write it on one line, without tabs or control characters")
        # Ids that look the same are the same, whichever program wrote their accents and spaces.
        return unicodedata.normalize("NFC", value).replace("\xa0", " ")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    # Spreadsheets store the id 7 as 7.0.
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _refuse_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


Id = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200), BeforeValidator(_id_as_text)
]
# The bound keeps squares and products of inputs far from overflow.
LARGEST = 1e12
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST), BeforeValidator(_refuse_boolean)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST), BeforeValidator(_refuse_boolean)]
Positive = Annotated[float, Field(gt=0, le=LARGEST), BeforeValidator(_refuse_boolean)]
# Tighter bounds need types of their own: those above override any that a field adds.
Percentage = Annotated[float, Field(ge=0, le=100), BeforeValidator(_refuse_boolean)]
SignedFraction = Annotated[float, Field(ge=-1, le=1), BeforeValidator(_refuse_boolean)]


class Frozen(BaseModel):
    """An immutable input. `replace` makes a changed, checked copy."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new one."""
        return type(self)(**{name: getattr(self, name) for name in self.model_fields_set} | changes)


def require_order(low_name: str, low: float, high_name: str, high: float) -> None:
    """Refuse a pair of bounds that leaves no room."""
    if low > high:
        raise ValueError(
            f"{low_name} ({low:g}) is above {high_name} ({high:g}); lower it or raise {high_name}"
        )


def omitted_at(default: Any, description: str) -> Any:
    """A field that a dump leaves out at its default.

    A case that does not use the field is then written as before it existed. Older clients refuse unknown
    keys, and a checkpoint knows its case by a digest of the dump.
    """
    return Field(default, description=description, exclude_if=lambda value: value == default)
