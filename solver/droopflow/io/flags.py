"""How an argument becomes a flag of a command and a key of a request: it is marked with an `Option`.

The list of commands imports this, so it must import nothing slow.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple


class Form(NamedTuple):
    """How a value is written. No `sent` type may name a path: a request must not reach the server's files."""

    sent: Any  # its type in a request; None where a request may not give it
    typed: Any = str  # its type as a flag; a list makes the flag repeatable
    parse: Callable[[Any], Any] | None = None  # reads the flag's value; a repeatable one's as a key and value
    expected: str = ""  # what a text is not, if `parse` raises ValueError


class Option(NamedTuple):
    """One way to give an argument. Without `help` it has no flag. `marked` fills in what is left out."""

    form: Form
    help: str = ""
    metavar: str | None = None
    key: str = ""
    flag: str = ""
    argument: str = ""
    default: Any = None


def marked(argument: str, annotation: Any, default: Any = None) -> Iterator[Option]:
    """The options that mark an argument's annotation."""
    for option in getattr(annotation, "__metadata__", ()):
        key = option.key or argument
        flag = option.flag or f"--{key.replace('_', '-')}"
        yield option._replace(key=key, flag=flag, argument=argument, default=default)


def marked_keys(keywords: type) -> list[Option]:
    """The options that mark the keys of a TypedDict."""
    return [
        option for key, annotation in keywords.__annotations__.items() for option in marked(key, annotation)
    ]
