"""The facts of the command line: commands, flags, arguments, variables and configuration keys."""

import json
import os
from unittest import mock

import typer

from tests.support.commands import mgcc


def command_facts():
    root = _parser()
    facts = set(_parameters("mgcc", root))
    for name in root.commands:
        facts.update(facts_of(f"mgcc {name}", _parser(name).commands[name]))
    return facts


def _parser(*command):
    """The parser that `mgcc` builds for a command, caught before it runs."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as run:
        mgcc(*command, "--help")
    return typer.main.get_command(run.call_args.args[0])


def facts_of(name, command):
    yield from _parameters(name, command)
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from facts_of(f"{name} {word}", subcommand)


def _parameters(name, command):
    yield name
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        if each in arguments:
            spellings, kind = [f"argument {arguments.index(each) + 1}"], "a value"
        else:
            spellings, kind = [*each.opts, *each.secondary_opts], "a switch" if each.is_flag else "a value"
        for spelling in spellings:
            yield f"{name} takes {spelling} as {kind}"
            if each.multiple or each.nargs == -1:
                yield f"{name} takes {spelling} many times"
        for variable in [each.envvar] if isinstance(each.envvar, str) else each.envvar or ():
            yield f"{name} takes {spellings[0]} from {variable}"
        if each.required:
            yield f"{name} requires {spellings[0]}"


def configuration_facts(folder):
    """Which of its options `mgcc serve` accepts from its file, and which from the environment."""
    file = folder / "probe.json"

    def accepts(keys, variables):
        file.write_text(json.dumps({"format": 1, **keys}))
        with mock.patch.dict(os.environ, variables):
            # The configuration is checked first, and the help then keeps the service from starting.
            return mgcc("serve", "--config", file, "--help").status == 0

    assert not accepts({"no_such_key": "1"}, {}), "the probe accepts any key"
    assert not accepts({}, {"MGCC_SERVER_NO_SUCH_KEY": "1"}), "the probe accepts any variable"
    facts = set()
    for option in _parser("serve").commands["serve"].params:
        key, value = option.name, option.default if isinstance(option.default, str) else "1"
        if accepts({key: value}, {}):
            facts.add(f"the file takes {key}")
            if accepts({}, {(variable := f"MGCC_SERVER_{key.upper()}"): value}):
                facts.add(f"the environment takes {variable}")
    return facts
