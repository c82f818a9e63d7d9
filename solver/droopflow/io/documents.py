"""YAML and JSON files as plain mappings, lists and scalars.

A scalar stays the text that was typed, unless it is empty or a plain integer. The model that
checks the document knows which fields are numbers, so the ids `no`, `010` and `1.10` survive
and `1e3` is a thousand, none of which holds under YAML's own typing.
"""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from droopflow.errors import InputError
from droopflow.io.text import decode, read_bytes, write_text

MAX_DEPTH = 32
MAX_VALUES = 5_000_000

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_YAML_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_YAML_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_INVISIBLE_CAUSES = {"\t": "indent with spaces, not tabs", "\xa0": "retype the no-break space near it"}
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels; check the brackets and the indentation"


def read_document(path: Path) -> Any:
    """The content of a JSON file, or of a YAML file under any other suffix."""
    text = decode(read_bytes(path), str(path))
    if path.suffix.lower() == ".json" and text.strip():
        return _parse_json(text, str(path))
    return _parse_yaml(text, str(path))


def write_document(document: Mapping[str, Any], path: Path) -> None:
    """Write JSON or YAML, as the suffix says, with every digit of each number."""
    suffix = path.suffix.lower()
    if suffix == ".json":
        text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    elif suffix in (".yaml", ".yml"):
        text = yaml.dump(
            document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110
        )
    else:
        raise InputError(f"{path}: cannot tell the format from the name; end it in .yaml or .json")
    write_text(path, text)


class _Dumper(yaml.SafeDumper):
    """Escapes unprintable characters, as YAML would read some of them as line breaks."""

    def choose_scalar_style(self) -> str:
        event: Any = self.event
        return str(super().choose_scalar_style()) if event.value.isprintable() else '"'


def _scalar(text: str) -> int | str:
    return int(text) if _PLAIN_INTEGER.fullmatch(text) else text


def _parse_json(text: str, where: str) -> Any:
    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if key in result:
                owner = f" in the element with the id {result['id']!r}" if "id" in result else ""
                raise InputError(f"{where}: the key {key!r} is given twice{owner}; keep one")
            result[key] = value
        return result

    try:
        return json.loads(
            text, object_pairs_hook=mapping, parse_int=_scalar, parse_float=str, parse_constant=str
        )
    except json.JSONDecodeError as error:
        raise InputError(
            f"{where}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}); "
            "check the commas, quotes and brackets there. JSON allows no comments and no trailing comma"
        ) from None
    except RecursionError:
        raise InputError(f"{where}: {_TOO_DEEP}") from None


def _parse_yaml(text: str, where: str) -> Any:
    try:
        return _YamlBuilder(yaml.parse(text, Loader=_YAML_PARSER), where).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        nearby = "".join(text.split("\n")[max(line - 1, 0) : line + 1])
        remedy = next(
            (remedy for character, remedy in _INVISIBLE_CAUSES.items() if character in nearby),
            "check the indentation, colons and brackets",
        )
        raise InputError(f"{where}, line {line + 1}: not valid YAML ({error.problem}); {remedy}") from None
    except yaml.YAMLError:
        raise InputError(f"{where}: holds a control character, which YAML forbids; remove it") from None


class _YamlBuilder:
    """Builds values from the parser's events, so that each limit applies before the work is done."""

    def __init__(self, events: Iterator[Any], where: str) -> None:
        self._events = events
        self._where = where
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._count = 0

    def document(self) -> Any:
        result = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, 0)
                if result is not None and value is not None:
                    raise self._error(event, "a second document starts here; keep one in a file")
                result = value if result is None else result
        return result

    def _value(self, event: Any, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise self._error(event, _TOO_DEEP)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} has no anchor; define &{event.anchor} above it")
            value, size = self._anchors[event.anchor]
            self._add(event, size)
            return value
        count_before = self._count
        self._add(event, 1)
        if isinstance(event, yaml.MappingStartEvent):
            value = self._mapping(depth + 1)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(child, depth + 1) for child in self._children()]
        elif event.style or event.tag == "tag:yaml.org,2002:str":
            value = event.value
        else:
            value = None if event.value in _YAML_NULLS else _scalar(event.value)
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - count_before
        return value

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for event in self._children():
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be a name; write `key: value`")
            if event.value in own:
                raise self._error(event, f"the key {event.value!r} is given twice; keep one")
            own[event.value] = self._value(next(self._events), depth)
            if event.value == "<<":
                sources = own["<<"] = own["<<"] if isinstance(own["<<"], list) else [own["<<"]]
                if not all(isinstance(source, dict) for source in sources):
                    raise self._error(event, "<< merges mappings only; give it the alias of one")
        for source in own.pop("<<", ()):
            own = source | own
        return own

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _add(self, event: Any, size: int) -> None:
        self._count += size
        if self._count > MAX_VALUES:
            raise self._error(
                event, f"expands to more than the limit of {MAX_VALUES:,} values; use fewer nested aliases"
            )

    def _error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._where}, line {event.start_mark.line + 1}: {message}")
