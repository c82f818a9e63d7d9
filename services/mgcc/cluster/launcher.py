"""The one way in which Ray is started or joined, and stopped: through a driver in a process of its own."""

import os
import secrets
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from droopflow.errors import InputError
from mgcc.cluster.environment import private_home, quiet_environment
from mgcc.cluster.link import DriverLink, probe
from mgcc.cluster.processes import end_session
from mgcc.cluster.signals import sigterm_unwinds, stop_signals_deferred


@contextmanager
def launch_ray(workers: int | None, address: str | None) -> Iterator[DriverLink]:
    """Start a private cluster, or join one that stays up afterwards."""
    if address is not None:
        _require_reachable(address)
    with sigterm_unwinds():
        cleanup = ExitStack()
        try:
            with stop_signals_deferred():
                home = cleanup.enter_context(private_home())
                link = cleanup.enter_context(_driver(home, embedded=address is None))
            link.servers = link.result(link.send("start", workers, address))
            yield link
        finally:
            with stop_signals_deferred():
                cleanup.close()


@contextmanager
def _driver(home: Path, *, embedded: bool) -> Iterator[DriverLink]:
    # In a session of its own, Ctrl-C passes it by, and all that it starts can be found again.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "mgcc.cluster.driver", str(home)],
        env=_environment(home, embedded=embedded),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    assert process.stdin is not None
    assert process.stdout is not None
    link = DriverLink(process.stdin, process.stdout, lambda: end_session(process.pid))
    try:
        yield link
    finally:
        link.give_up("the executor was closed")
        process.wait()


def _environment(home: Path, *, embedded: bool) -> dict[str, str]:
    environment = {**os.environ, **quiet_environment(home)}
    # Workers load a problem's class by name, from wherever the caller found it.
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    if embedded:
        token = home / "token"
        token.write_text(secrets.token_hex(32))
        environment.pop("RAY_AUTH_TOKEN", None)
        return environment | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(token)}
    if os.path.exists(users_token := os.path.expanduser("~/.ray/auth_token")):
        environment.setdefault("RAY_AUTH_TOKEN_PATH", users_token)
    return environment | {"RAY_gcs_server_port_wait_time_s": "1"}  # one attempt, not twenty


def split_ray_address(address: str) -> tuple[str, int]:
    """The host and the port, or InputError."""
    host = port = None
    with suppress(ValueError):
        parts = urlsplit(f"//{address}")
        if parts.netloc == address and "@" not in address:
            host, port = parts.hostname, parts.port
    if not host or not port:
        raise InputError(f"The Ray address is {address!r}. Give the head's HOST:PORT, as in 127.0.0.1:6379.")
    return host, port


def _require_reachable(address: str) -> None:
    try:
        probe(*split_ray_address(address))
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"No Ray cluster answers at {address} ({error}). Start one there, or leave the address out."
        ) from error
