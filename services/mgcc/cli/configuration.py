"""The options of `mgcc serve` from a file and the environment. A flag beats both, and the file comes last.

The keys, their types and their ranges are those of the command's own flags.
"""

import os
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

import typer

from droopflow.errors import InputError

FORMAT = 1
VARIABLE_PREFIX = "MGCC_SERVER_"
_FILE_VARIABLE = f"{VARIABLE_PREFIX}CONFIG"
# These are between the process and its parent, and say nothing of the site.
_FLAGS_ONLY = ("config", "as_json", "stop_with_stdin")
_PATH_KEYS = ("store", "credentials")
# Other programs have taught people to write INFO and JSON.
_ANY_CASE_KEYS = ("log_format", "log_level")


def _set_defaults(context: typer.Context, path: Path | None) -> Path | None:
    by_key = {str(each.name): each for each in context.command.params if each.name not in _FLAGS_ONLY}
    given = (_from_file(path, by_key) if path else {}) | _from_environment(by_key)
    context.default_map = {
        key: _checked(context, by_key[key], where, value) for key, (where, value) in given.items()
    }
    return path


ConfigOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        envvar=_FILE_VARIABLE,
        is_eager=True,
        callback=_set_defaults,
        help=f"A YAML file of these options. {VARIABLE_PREFIX}<OPTION> overrides it, and a flag both.",
    ),
]


def _from_file(path: Path, keys: Mapping[str, object]) -> dict[str, tuple[str, Any]]:
    from droopflow.io.documents import read_document
    from droopflow.io.format_version import check_format

    document = read_document(path)
    if not isinstance(document, dict) or "format" not in document:
        raise InputError(f"{path}: no format; start it with `format: {FORMAT}`, then a `key: value` a line")
    check_format(document.pop("format"), FORMAT, str(path), kind="configurations")
    given = {}
    for key, value in document.items():
        if key not in keys:
            raise InputError(f"{path}: unknown key {key!r}; {_suggestion(key.lower(), keys)}")
        if value is None:
            raise InputError(f"{path}: {key} is empty; give a value, or remove the line")
        if key == "cases":
            value = [_case_beside(path, each) for each in (value if isinstance(value, list) else [value])]
        elif key in _PATH_KEYS and isinstance(value, str | int):
            value = _beside(path, str(value))
        given[key] = (f"{path}: {key}", value)
    return given


def _beside(file: Path, path: str) -> str:
    return str(file.parent / os.path.expanduser(path))


def _case_beside(file: Path, source: Any) -> Any:
    """A name with neither folder nor suffix is a built-in case's."""
    is_path = isinstance(source, str) and (Path(source).suffix or Path(source).name != source)
    return _beside(file, source) if is_path else source


def _from_environment(keys: Iterable[str]) -> dict[str, tuple[str, Any]]:
    known = {VARIABLE_PREFIX + key.upper(): key for key in keys}
    given = {}
    for name, text in os.environ.items():
        if not name.startswith(VARIABLE_PREFIX) or name == _FILE_VARIABLE or not text:
            continue
        if name not in known:
            names = [key.upper() for key in (*known.values(), "config")]
            advice = _suggestion(name.removeprefix(VARIABLE_PREFIX), names, prefix=VARIABLE_PREFIX)
            raise InputError(f"unknown environment variable {name}; {advice}")
        given[known[name]] = (name, text.split(os.pathsep) if known[name] == "cases" else text)
    return given


def _suggestion(name: str, known: Iterable[str], *, prefix: str = "") -> str:
    names = sorted(known)
    if close := get_close_matches(name, names, n=1):
        return f"did you mean {prefix}{close[0]}?"
    return f"use one of {', '.join(prefix + each for each in names)}"


def _checked(context: typer.Context, parameter: Any, where: str, value: Any) -> Any:
    """Check here, so that an error names the file or the variable, and not a flag that nobody typed."""
    several = parameter.name == "cases"
    values = value if several else [value]
    if not values or not all(isinstance(each, str | int) and each != "" for each in values):
        raise InputError(f"{where} is {value!r}; give {'a list of cases' if several else 'a single value'}")
    typed = [str(each) for each in values] if several else str(value)
    if parameter.name in _ANY_CASE_KEYS:
        typed = str(value).lower()
    try:
        parameter.process_value(context, typed)
    except typer.BadParameter as error:
        cause = error.message.removeprefix("Value error, ")
        raise InputError(f"{where} is {value!r}: {cause}") from None
    return typed
