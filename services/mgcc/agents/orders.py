"""An order: a setting with all that must outlive the agent which applied it."""

from datetime import UTC, datetime
from typing import Self

from pydantic import AwareDatetime, Field, model_validator

from droopflow.errors import InputError
from droopflow.io.validation import validate
from droopflow.model.base import Frozen, NonNegative
from droopflow.model.settings import UnitSetting
from mgcc.rpc.messages import read_setting, read_timestamp, setting_message, timestamp_message
from mgcc.v1 import agent_pb2, plant_pb2


class Order(Frozen):
    """What a unit was last told. A device stores it whole, and runs its `in_force`."""

    version: int = Field(ge=1, le=2**53)
    setting: UnitSetting
    fallback: UnitSetting | None = None
    lifetime_seconds: NonNegative = Field(0.0, description="0 never expires")
    applied_at: AwareDatetime
    fallback_in_force: bool = False

    @property
    def in_force(self) -> UnitSetting:
        """The setting, or its fallback once it has expired."""
        return self.fallback if self.fallback_in_force and self.fallback is not None else self.setting

    def seconds_left(self) -> float | None:
        """Time to expiry, or None if none is to come. A clock that was set back adds one lifetime at most."""
        if self.fallback_in_force or not self.lifetime_seconds:
            return None
        return self.lifetime_seconds - max(0.0, (datetime.now(UTC) - self.applied_at).total_seconds())

    def precedes(self, other: "Order") -> bool:
        """Whether going from `other` to this order would be going back."""
        return (self.version, self.fallback_in_force) < (other.version, other.fallback_in_force)

    @model_validator(mode="after")
    def _has_somewhere_to_revert_to(self) -> Self:
        if self.fallback is None and (self.lifetime_seconds or self.fallback_in_force):
            raise ValueError("it expires but has no fallback; give one, or a lifetime_seconds of 0")
        return self


def read_offer(offer: agent_pb2.VersionedSetting, applied_at: datetime, *, expired: bool = False) -> Order:
    """The order that a controller's setting becomes, or InputError."""
    try:
        fallback = read_setting(offer.fallback) if offer.HasField("fallback") else None
    except InputError as error:
        raise InputError(f"fallback: {error}") from None
    fields = {
        "version": offer.version,
        "setting": read_setting(offer.setting),
        "fallback": fallback,
        "lifetime_seconds": offer.lifetime_seconds,
        "applied_at": applied_at,
        "fallback_in_force": expired,
    }
    return validate(Order, fields, "setting")


def offer_message(order: Order) -> agent_pb2.VersionedSetting:
    """An order as the controller sent it."""
    return agent_pb2.VersionedSetting(
        version=order.version,
        setting=setting_message(order.setting),
        fallback=None if order.fallback is None else setting_message(order.fallback),
        lifetime_seconds=order.lifetime_seconds,
    )


def order_message(order: Order) -> plant_pb2.Order:
    """An order on its way to or from the plant."""
    return plant_pb2.Order(
        sent=offer_message(order),
        apply_time=timestamp_message(order.applied_at),
        fallback_in_force=order.fallback_in_force,
    )


def read_order(message: plant_pb2.Order) -> Order:
    """The reverse of `order_message`."""
    applied_at = read_timestamp(message.apply_time, "order.apply_time")
    return read_offer(message.sent, applied_at, expired=message.fallback_in_force)
