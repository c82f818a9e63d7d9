"""The steps of docs/how-to/commission.md, with the commands that it prints."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.docs.pages import ROOT, blocks
from tests.support.commands import mgcc

PLANT, PROBE, ADVISORY, ONE_UNIT = (
    block.text.splitlines() for block in blocks(ROOT / "docs/how-to/commission.md")
)


class Shell:
    """Runs the page's lines in a folder, on free ports in place of the page's."""

    def __init__(self, folder):
        self.modbus = self.controller = "127.0.0.1:0"
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._how = {
            "cwd": folder,
            "env": os.environ | {"PATH": path, "XDG_STATE_HOME": str(folder)},
            "shell": True,
        }

    def run(self, line):
        subprocess.run(
            line.replace("127.0.0.1:5020", self.modbus), check=True, capture_output=True, **self._how
        )

    @contextmanager
    def serving(self, line):
        options = {
            "agent": f"--controller={self.controller}",
            "serve": "--workers=0 --metrics=127.0.0.1:0 --ack-timeout=5",
        }
        command = line.split()[1]
        listen = "--listen=127.0.0.1:0 --json" * (command != "agent")
        line = line.replace("127.0.0.1:5020", self.modbus)
        line = f"exec {line} {options.get(command, '')} {listen} --stop-with-stdin"
        with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **self._how) as process:
            bound = json.loads(process.stdout.readline()) if listen else {}
            self.modbus = bound.get("modbus_address", self.modbus)
            self.controller = bound["address"] if command == "serve" else self.controller
            yield

    def ask(self, *arguments):
        return mgcc(*arguments, "--controller", self.controller, "--json").json

    def units_once(self, condition):
        deadline_s = time.monotonic() + 60
        while not condition(units := {each["id"]: each for each in self.ask("status")["units"]}):
            assert time.monotonic() < deadline_s, units
            time.sleep(0.1)
        return units


def versioned(units):
    return {unit_id for unit_id, unit in units.items() if unit["running_version"]}


@pytest.mark.skipif(sys.platform != "linux", reason="the page's lines need a shell")
def test_probe_then_advice_then_one_unit_then_all(tmp_path):
    shell, table = Shell(tmp_path), tmp_path / "now.csv"
    table.write_text("load_kw\n900\n")
    with shell.serving(*PLANT):
        for line in PROBE:
            shell.run(line)
        with shell.serving(ADVISORY[0]), shell.serving(ADVISORY[1]):
            shell.units_once(lambda units: all(each["measurement"] for each in units.values()))
            assert shell.ask("forecast", table)["intervals"][0]["state"] == "advised"
        assert not list(tmp_path.glob("mgcc/devices/*/*.json"))
        with shell.serving(ONE_UNIT[0]):
            with shell.serving(ONE_UNIT[1]):
                shell.units_once(lambda units: units["BESS"]["connected"])
                assert shell.ask("forecast", table)["intervals"][0]["state"] == "incomplete"
                assert versioned(shell.units_once(versioned)) == {"BESS"}
            with shell.serving(ADVISORY[1]):
                shell.units_once(lambda units: versioned(units) == units.keys())
