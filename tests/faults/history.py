"""What a campaign saw, as plain JSON. Messages are in protobuf's JSON form, with versions as numbers."""

import json
from dataclasses import dataclass, field
from datetime import UTC, datetime

from google.protobuf.json_format import MessageToDict

_WHOLE_NUMBERS = {"id", "interval_id", "version", "plan_version", "running_version", "desired_version"}


@dataclass
class History:
    case: str
    faults: list = field(default_factory=list)  # those that struck, by name
    states: list = field(default_factory=list)  # the plant's record
    offers: list = field(default_factory=list)  # settings as they left the controller
    claims: list = field(default_factory=list)  # versions as they left the agents
    accepted: list = field(default_factory=list)  # forecasts that the controller confirmed
    outcomes: list = field(default_factory=list)  # final states that it reported
    actions: list = field(default_factory=list)  # operator actions that it confirmed
    calms: list = field(default_factory=list)  # the controller's view and the plant's, after each calm
    trials: list = field(default_factory=list)  # what the meters showed for five reports, and the alerts
    stored: list = field(default_factory=list)  # its history, read after a last kill -9

    def entries(self, kind):
        return [entry[kind] for entry in self.stored if kind in entry]

    def save(self, path):
        path.write_text(json.dumps(vars(self)))


def time_of(entry):
    """Of a stored entry or a state of the plant."""
    return datetime.fromisoformat(entry["time"]) if "time" in entry else datetime.min.replace(tzinfo=UTC)


def plain(message):
    fields = MessageToDict(
        message, preserving_proto_field_name=True, always_print_fields_with_no_presence=True
    )
    return _with_numbers(fields)


def _with_numbers(value):
    if isinstance(value, list):
        return [_with_numbers(each) for each in value]
    if isinstance(value, dict):
        return {
            key: int(each) if key in _WHOLE_NUMBERS else _with_numbers(each) for key, each in value.items()
        }
    return value
