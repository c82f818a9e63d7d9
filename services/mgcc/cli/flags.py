"""Gives a command the flags that the library declares with an `Option`."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, TypeVar, cast

import typer

from droopflow.errors import InputError
from droopflow.io.flags import Option, marked_keys
from droopflow.io.series.options import SeriesOptions

Command = TypeVar("Command", bound=Callable[..., None])

_SERIES_OPTIONS = marked_keys(SeriesOptions)


def add_flags(command: Command, options: Iterable[Option], *, after: str) -> Command:
    """Put flags behind one of the command's parameters. Their values arrive in its `**` parameter."""
    # typer reads a command's options from its signature.
    *own, _ = inspect.signature(command).parameters.values()
    at = [parameter.name for parameter in own].index(after) + 1
    behind = (parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in own[at:])
    parameters = [*own[:at], *map(_parameter, options), *behind]
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def reads_series(*, after: str) -> Callable[[Command], Command]:
    """Marks a command that takes the options of a series."""
    return lambda command: add_flags(command, _SERIES_OPTIONS, after=after)


def refuse_series_flags(values: Mapping[str, object], *, without: str) -> None:
    """Refuse an option of a series where no table is given, as it would do nothing."""
    for option in _SERIES_OPTIONS:
        if values[option.key] is not None:
            raise InputError(f"{option.flag} belongs to {without}; add that, or leave it out")


def parsed(option: Option, value: Any) -> Any:
    """A flag's value as its argument takes it."""
    if option.form.parse is None:
        return value
    if isinstance(value, list):
        return dict(parsed(option, entry) for entry in value)
    try:
        return option.form.parse(value)
    except ValueError:
        expected = option.form.expected.format(flag=option.flag)
        raise InputError(f"{option.flag} {value!r} is not {expected}") from None


def _parameter(option: Option) -> inspect.Parameter:
    flag = typer.Option(option.flag, metavar=option.metavar, help=option.help)
    # The default of a flag that is parsed is no text, so the study supplies it.
    default = None if option.form.parse else option.default
    annotation = cast(Any, Annotated)[option.form.typed | None, flag]
    return inspect.Parameter(
        option.key, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )
