"""The demo's child processes, which end when it does, however it does."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import Self

from droopflow.errors import DroopflowError

STOP_TIMEOUT_S = 30.0
_SHOWN_LOG_LINES = 15


class Child:
    """One `mgcc` command. It stops when its standard input ends, which also happens if we are killed."""

    def __init__(self, arguments: list[str]) -> None:
        self._name = f"mgcc {arguments[0]}"
        self._log = tempfile.TemporaryFile("a+", encoding="utf-8", errors="replace")  # noqa: SIM115
        self._process = subprocess.Popen(
            # -P: a folder named like one of our packages in the working directory must not be imported.
            [sys.executable, "-P", "-m", "mgcc", *arguments, "--stop-with-stdin"],
            # The settings and credentials of the user's real service are not the demo's.
            env={name: value for name, value in os.environ.items() if not name.startswith("MGCC_")},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            # Ctrl-C then reaches only us, so no child is cut off before we stop using it.
            start_new_session=True,
        )

    def addresses(self) -> dict[str, str]:
        """Wait for a server that was started with --json to say where it listens."""
        assert self._process.stdout is not None
        for line in self._process.stdout:
            if line.startswith(b'{"address"'):
                return dict(json.loads(line))
        self._process.wait()
        raise self._ended_early()

    def check(self) -> None:
        """Raise if the process has ended."""
        if self._process.poll() is not None:
            raise self._ended_early()

    def tell(self, line: str) -> None:
        """Write to its standard input."""
        assert self._process.stdin is not None
        try:
            os.write(self._process.stdin.fileno(), f"{line}\n".encode())
        except BrokenPipeError:
            self._process.wait()
            raise self._ended_early() from None

    def ask_to_stop(self) -> None:
        """Close its standard input."""
        assert self._process.stdin is not None
        self._process.stdin.close()

    def finish(self, timeout_s: float) -> None:
        """Wait for it to end; past the timeout, kill it with all that it started."""
        try:
            self._process.wait(timeout_s)
        except subprocess.TimeoutExpired:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
        assert self._process.stdout is not None
        self._process.stdout.close()
        self._log.close()

    def _ended_early(self) -> DroopflowError:
        self._log.seek(0)
        tail = "".join(self._log.readlines()[-_SHOWN_LOG_LINES:]).rstrip()
        return DroopflowError(f"`{self._name}` ended with status {self._process.returncode}\n{tail}".rstrip())


class Children:
    """Starts commands, and stops them all when the context ends."""

    def __init__(self) -> None:
        self._children: list[Child] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for child in self._children:
            child.ask_to_stop()
        deadline = time.monotonic() + STOP_TIMEOUT_S
        for child in self._children:
            child.finish(max(0.0, deadline - time.monotonic()))

    def start(self, *arguments: str) -> Child:
        """Start `mgcc` with these arguments."""
        self._children.append(Child(list(arguments)))
        return self._children[-1]

    def check(self) -> None:
        """Raise if any of them has ended."""
        for child in self._children:
            child.check()
