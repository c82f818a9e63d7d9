"""The facts of the Python API: names, arguments and members."""

import dataclasses
import inspect
import typing
from importlib import import_module

from pydantic import BaseModel

PUBLIC_MODULES = ("droopflow", "mgcc.agents", "mgcc.cluster")


def python_facts():
    modules = [import_module(name) for name in PUBLIC_MODULES]
    return facts_of(
        {f"{each.__name__}.{name}": getattr(each, name) for each in modules for name in each.__all__}
    )


def facts_of(public):
    """The facts of some functions and classes, given by their public names."""
    classes = {thing: name for name, thing in public.items() if inspect.isclass(thing)}
    facts = set(public)
    for name, thing in public.items():
        facts.update(_class(name, thing, classes) if inspect.isclass(thing) else _call(name, thing))
    return facts


def _class(name, cls, classes):
    for base in cls.__mro__[1:]:
        if base in classes or (base.__module__ == "builtins" and base is not object):
            yield f"{name} is a {classes.get(base, base.__name__)}"
    for method in getattr(cls, "__abstractmethods__", ()):
        yield f"{name} requires the method {method}"
    # Only mgcc builds a result, so one may gain a field that has no default.
    is_result = hasattr(cls, "to_dict") or cls.__name__.endswith("Result")
    if not is_result and not issubclass(cls, BaseException):
        yield from _call(name, cls)
    yield from _members(name, cls, classes)


def _members(name, cls, classes):
    own = [
        base for base in cls.__mro__ if base.__module__.split(".")[0] not in ("pydantic", "builtins", "abc")
    ]
    members = {key for base in own for key in (*vars(base), *inspect.get_annotations(base))}
    for key in members - set(dir(BaseModel)):
        if not key.startswith("_"):
            yield f"{name}.{key}"
            if callable(method := getattr(cls, key, None)) and inspect.isroutine(method):
                has_self = inspect.isfunction(inspect.getattr_static(cls, key))
                yield from _call(f"{name}.{key}", method, skip=has_self)
            else:
                yield f"{name}.{key} is an attribute"
    # The rows of a result have no public name, but callers read their fields.
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        for part in (field.type, *typing.get_args(field.type)):
            is_record = dataclasses.is_dataclass(part) or hasattr(part, "_fields")
            if is_record and part not in classes and not field.name.startswith("_"):
                yield from _members(f"{name}.{field.name}", part, classes)


def _call(name, function, skip=0):
    if inspect.iscoroutinefunction(function):
        yield f"{name} is awaited"
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    for position, each in enumerate(parameters):
        if each.kind is each.VAR_KEYWORD and typing.get_origin(each.annotation) is typing.Unpack:
            [options] = typing.get_args(each.annotation)
            yield from (f"{name} takes {key} by name" for key in options.__annotations__)
            yield from (f"{name} requires {key}" for key in options.__required_keys__)
        elif each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            yield f"{name} takes {each.kind.description} arguments"
        else:
            if each.kind is not each.KEYWORD_ONLY:
                yield f"{name} takes {each.name} at {position}"
            if each.kind is not each.POSITIONAL_ONLY:
                yield f"{name} takes {each.name} by name"
            if each.default is each.empty:
                yield f"{name} requires {each.name}"
            else:
                yield f"{name} defaults {each.name} to {_default(function, each)}"


def _default(function, parameter):
    value = parameter.default
    if field := getattr(function, "model_fields", {}).get(parameter.name):
        value = field.get_default(call_default_factory=True)
    if isinstance(value, BaseModel):
        # Its repr would change with each field that it gains.
        return f"{type(value).__name__}({value.model_dump(exclude_defaults=True) or ''})"
    return repr(value)
