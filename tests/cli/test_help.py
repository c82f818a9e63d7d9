"""The lists of commands in `--help`."""

import re
import subprocess
import sys

import pytest

from mgcc.cli.app import COMMANDS
from tests.support.commands import mgcc


def listing(*command):
    return mgcc(*command, "--help").out.partition("\nCommands:\n")[2]


def summaries(text):
    rows = re.findall(r"^  (\S+) +(.*(?:\n {3}.*)*)", text, re.MULTILINE)
    return {name: " ".join(summary.split()) for name, summary in rows}


def test_each_command_is_under_its_heading():
    groups = [part.split(":\n", 1) for part in listing().strip().split("\n\n")]
    assert len(groups) == len(set(COMMANDS.values())) > 1
    assert {name: heading for heading, rows in groups for name in summaries(rows)} == COMMANDS


@pytest.mark.parametrize("columns", [60, 80, 200])
@pytest.mark.parametrize("group", [(), ("study",)])
def test_no_summary_is_cut_short(monkeypatch, group, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    text = listing(*group)
    assert max(map(len, text.splitlines())) <= columns
    assert len(summaries(text)) == (5 if group else len(COMMANDS))
    for name, summary in summaries(text).items():
        whole = mgcc(*group, name, "--help").out.split("\n\n")[1]
        # A line may be folded at a hyphen.
        assert "".join(summary.split()) == "".join(whole.split())


def test_the_list_imports_nothing_slow():
    script = (
        "import atexit, sys; from mgcc.cli.app import main\n"
        "slow = {'numpy', 'numba', 'pydantic', 'grpc', 'ray'}\n"
        "atexit.register(lambda: print(sorted(slow & set(sys.modules)), file=sys.stderr)); main(['--help'])"
    )
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert ran.stderr.strip() == "[]"
