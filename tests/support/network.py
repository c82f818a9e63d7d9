"""Watch what a process tree does on the network, where it can reach nothing but loopback.

    run = subprocess.run(watched(command, log), ...)
    traffic = read_traffic(log)
    assert traffic.listeners and traffic.off_loopback == []

A refused attempt is recorded like any other, so the check is as sharp inside the namespace as outside.
"""

import ipaddress
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil
import pytest

needs_strace = pytest.mark.skipif(shutil.which("strace") is None, reason="strace is not installed")

_CALLS = "bind,listen,connect,sendto,sendmsg,sendmmsg"
_CALL = re.compile(r"^(?:\d+ +)?(\w+)\(")
_ADDRESS = re.compile(r'sin6?_port=htons\((\d+)\)[^}]*?(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"')
_TCP_LISTENER = re.compile(r"listen\(\d+<TCP(?:v6)?:\[(?:\[?([0-9a-f:.]+?)\]?:(\d+)|\d+)\]>")


def has_loopback_only():
    return [name for _, name in socket.if_nameindex()] == ["lo"]


@cache
def _namespace_prefix():
    if sys.platform != "linux" or has_loopback_only():
        return ()
    for flags in ("-n", "-rn"):  # as root, or as root of a user namespace
        prefix = ("unshare", flags, "sh", "-c", 'ip link set lo up && exec "$@"', "sh")
        with suppress(OSError):
            if subprocess.run([*prefix, "true"], capture_output=True, timeout=30).returncode == 0:
                return prefix
    return ()


def is_confined():
    """Whether `confined` commands really have nothing but loopback."""
    return has_loopback_only() or bool(_namespace_prefix())


def confined(command):
    """The command in a loopback-only namespace, unless we are in one or may not make one. Keeps its pid."""
    return [*_namespace_prefix(), *map(str, command)]


def own_mounts():
    """What runs a command in a mount namespace of its own."""
    return ["unshare", "--mount" if os.geteuid() == 0 else "-rm"]


def watched(command, log):
    """The confined command, with its whole tree's network calls written to `log`.

    strace returns when the last process of the tree has ended, with the command's exit code.
    """
    strace = ["strace", "-f", "--seccomp-bpf", "-qq", "-yy", "-s", "1", "-e", "signal=none"]
    # Traced, even an ignored signal cuts a write to a full pipe short, and unbuffered Python drops the rest.
    strace += ["-E", "PYTHONUNBUFFERED"]
    return confined([*strace, "-e", f"trace={_CALLS}", "-o", log, *command])


@dataclass(frozen=True)
class Endpoint:
    call: str
    host: str
    port: int

    @property
    def is_loopback(self):
        address = ipaddress.ip_address(self.host)
        return (getattr(address, "ipv4_mapped", None) or address).is_loopback


@dataclass(frozen=True)
class Traffic:
    """Every IP address that was bound, listened on, connected to or sent to."""

    endpoints: list[Endpoint]

    @property
    def listeners(self):
        return [endpoint for endpoint in self.endpoints if endpoint.call == "listen"]

    @property
    def connections(self):
        return [endpoint for endpoint in self.endpoints if endpoint.call == "connect"]

    @property
    def off_loopback(self):
        return [endpoint for endpoint in self.endpoints if not endpoint.is_loopback]


def parse_traffic(trace):
    endpoints = []
    for line in trace.splitlines():
        call = match[1] if (match := _CALL.match(line)) else "resumed"
        endpoints += [Endpoint(call, host, int(port)) for port, host in _ADDRESS.findall(line)]
        if listener := _TCP_LISTENER.search(line):
            # Listening without a bind takes every interface.
            endpoints.append(Endpoint("listen", listener[1] or "0.0.0.0", int(listener[2] or 0)))
    return Traffic(endpoints)


def read_traffic(log):
    return parse_traffic(Path(log).read_text(errors="replace"))


def survivors(processes, timeout_s=10):
    """Those of the psutil processes that still run after waiting for them to end."""
    deadline = time.monotonic() + timeout_s
    while True:
        alive = []
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    alive.append(process)
        if not alive or time.monotonic() >= deadline:
            return alive
        time.sleep(0.05)
