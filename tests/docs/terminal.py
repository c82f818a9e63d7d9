"""Types the manual's shell lines, as a reader would.

Commands run as printed. Only a service and its clients get more options, for free ports and no Ray.
"""

import json
import subprocess
import sys
from contextlib import ExitStack

from tests.docs.pages import shell_lines
from tests.support.commands import mgcc

_SERVER = ["--listen=127.0.0.1:0", "--json"]
_CLIENTS = ("forecast", "status")


class Terminal(ExitStack):
    """Stops the services that it started when it is closed."""

    def __init__(self):
        super().__init__()
        self._addresses = {}

    def run(self, block):
        """Returns what the block printed."""
        return "".join(self._type(line, words) for line, words in shell_lines(block))

    def _type(self, line, words):
        if words[0] != "mgcc":
            return subprocess.run(line, shell=True, check=True, capture_output=True, text=True).stdout
        command, arguments = words[1], words[1:]
        if command in ("serve", "plant", "agent"):
            self._start(command, arguments)
            return ""
        if command in _CLIENTS:
            arguments += ["--controller", self._addresses["serve"]]
        ran = mgcc(*arguments)
        assert ran.status == 0, f"{line}\n{ran.err}"
        return ran.out

    def _start(self, command, arguments):
        if command == "serve":
            options = [*_SERVER, "--metrics=127.0.0.1:0", "--workers=0", "--store=store.sqlite"]
            options += ["--ack-timeout=60"]  # the agent may be slow to start
        elif command == "plant":
            options = _SERVER
        else:
            options = ["--controller", self._addresses["serve"], "--plant", self._addresses["plant"]]
        process = subprocess.Popen(
            [sys.executable, "-m", "mgcc", *arguments, *options, "--stop-with-stdin"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        self.callback(_stop, process)
        if command != "agent":
            self._addresses[command] = json.loads(process.stdout.readline())["address"]


def _stop(process):
    process.communicate(timeout=60)
    assert process.returncode == 0, process.args
