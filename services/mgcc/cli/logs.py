"""The log of a long-running command, as text or as JSON lines. A line says what it is about."""

import json
import logging
from datetime import UTC, datetime
from typing import Literal

from droopflow.errors import InputError

LEVELS = ("debug", "info", "warning", "error")
_FIELDS = ("microgrid", "interval", "plan_version")


def configure_logging(format: Literal["text", "json"] = "text", level: str | int = "info") -> None:
    """Send mgcc's log to standard error, in the place of any earlier handler."""
    formatters = {"text": _TextFormatter, "json": _JsonFormatter}
    if format not in formatters:
        raise InputError(f"the log format is {format!r}; use text or json")
    if isinstance(level, str) and level.lower() not in LEVELS:
        raise InputError(f"the log level is {level!r}; use {', '.join(LEVELS)}")
    handler = logging.StreamHandler()
    handler.setFormatter(formatters[format]())
    logger = logging.getLogger("mgcc")
    logger.handlers = [handler]
    logger.propagate = False
    logger.setLevel(level.upper() if isinstance(level, str) else level)


def _fields_of(record: logging.LogRecord) -> dict[str, str | int]:
    """Callers give them as `extra`. An interval or version of 0 means that there is none."""
    return {name: value for name in _FIELDS if (value := getattr(record, name, None))}


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        # A caller's reason or an agent's refusal must not pass for a line of its own.
        message = "".join(each if each.isprintable() else repr(each)[1:-1] for each in record.message)
        # The message itself starts with the microgrid.
        tags = " ".join(
            f"{name}={value}" for name, value in _fields_of(record).items() if name != "microgrid"
        )
        line = f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname} {message}"
        return f"{line} [{tags}]" if tags else line


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **_fields_of(record),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)
