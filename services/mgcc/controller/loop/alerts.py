"""The conditions of one microgrid that need an operator."""

import logging
from collections.abc import Callable

from mgcc.controller.store.journal import Journal
from mgcc.v1 import controller_pb2 as api

KINDS = (
    "no_safe_plan",
    "load_shed",
    "planning_failed",
    "unit_held",
    "unit_tripped",
    "ride_through_lost",
    "dead_grid",
    "measured_breach",
    "bad_meter",
    "model_mismatch",
    "start_failed",
    "storage_ending",
    "cluster_lost",
    "store_failing",
    "clock_jump",
    "certificate_ending",
)

LogFields = dict[str, str | int]

log = logging.getLogger(__name__)


class Alerts:
    """Logs and records each alert when it is raised, not for as long as it lasts."""

    def __init__(self, microgrid_id: str, journal: Journal, log_fields: Callable[[], LogFields]) -> None:
        self.active: dict[str, api.Alert] = {}
        self._id = microgrid_id
        self._journal = journal
        self._log_fields = log_fields

    def set(self, kind: str, message: str) -> None:
        """Raise an alert; an empty message ends it."""
        earlier = self.active.get(kind)
        if not message:
            if self.active.pop(kind, None):
                log.info("%s: alert %s ended", self._id, kind, extra=self._log_fields())
        elif earlier is None or earlier.message != message:
            alert = self.active[kind] = api.Alert(kind=kind, message=message)
            if earlier is None:
                alert.start_time.GetCurrentTime()
            else:
                alert.start_time.CopyFrom(earlier.start_time)
            log.error("%s: alert %s: %s", self._id, kind, message, extra=self._log_fields())
            self._journal.note_fact(alert)
