"""The one way in which Ray is started or joined, and stopped."""

import logging
import os
import secrets
import socket
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psutil

from droopflow.errors import InputError
from mgcc.cluster.environment import private_home, quiet_environment, temporary_environment
from mgcc.cluster.errors import ClusterError
from mgcc.cluster.signals import handlers_kept, sigterm_unwinds

_CONNECT_TIMEOUT_S = 5
_EXIT_TIMEOUT_S = 5
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_HTTP2_SETTINGS_FRAME = b"\x04"  # the type of a gRPC server's first frame
_OBJECT_STORE_BYTES = 128 * 2**20  # Ray's default reserves 30 % of the memory; only migrants travel

_DRIVER_SETTINGS = {
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",  # it would take SIGTERM from the caller
    "RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S": "0",
}

_in_use = threading.Lock()


@contextmanager
def embedded_ray(cpus: int) -> Iterator[None]:
    """A private cluster on loopback, with a token of its own."""
    with _sole_use(), sigterm_unwinds(), private_home() as home:
        token = home / "token"
        token.write_text(secrets.token_hex(32))
        settings = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": None, "RAY_AUTH_TOKEN_PATH": str(token)}
        try:
            # A start that is broken off halfway leaves processes that Ray no longer knows.
            with handlers_kept(deferred=True):
                _start(cpus, home, settings)
            yield
        finally:
            _stop(home)


@contextmanager
def joined_ray(address: str) -> Iterator[None]:
    """A connection to a running cluster, which stays up afterwards."""
    _require_reachable(address)
    settings = {"RAY_gcs_server_port_wait_time_s": "1"}  # one attempt, not twenty
    token = os.path.expanduser("~/.ray/auth_token")
    if "RAY_AUTH_TOKEN_PATH" not in os.environ and os.path.exists(token):
        settings["RAY_AUTH_TOKEN_PATH"] = token
    with _sole_use(), sigterm_unwinds(), private_home() as home:
        try:
            with handlers_kept(deferred=False):
                _join(address, home, settings)
            yield
        finally:
            _stop(home)


@contextmanager
def _sole_use() -> Iterator[None]:
    ray = sys.modules.get("ray")
    if (ray is not None and ray.is_initialized()) or not _in_use.acquire(blocking=False):
        raise InputError("Ray is already in use in this process. Share one executor between the searches.")
    try:
        if ray is not None and ray._private.ray_constants.ENABLE_RAY_CLUSTER:
            raise InputError(
                "Ray was imported with settings that listen on every interface. "
                "Import it after open_executor, or set RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 first."
            )
        yield
    finally:
        _in_use.release()


def _start(cpus: int, home: Path, settings: Mapping[str, str | None]) -> None:
    try:
        _init(
            home,
            settings,
            address="local",
            num_cpus=cpus,
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE_BYTES,
            _temp_dir=str(home),
        )
    except Exception as error:
        raise ClusterError(f"Ray did not start: {error} Use 0 workers to search in-process.") from error


def _join(address: str, home: Path, settings: Mapping[str, str | None]) -> None:
    try:
        _init(home, settings, address=address)
    except Exception as error:
        raise InputError(
            f"Cannot join Ray at {address}. Check that it is the head's port, that this machine is a node of "
            f"the cluster, and that it has the cluster's token. Ray says: {error}"
        ) from error


def _init(home: Path, settings: Mapping[str, str | None], **options: Any) -> None:
    environment = {**quiet_environment(home), **_DRIVER_SETTINGS, **settings}
    excepthook = sys.excepthook
    with temporary_environment(environment), redirect_stdout(sys.stderr):
        import ray  # reads some of the settings as it loads

        sys.excepthook = excepthook
        # Ray would otherwise present the token of the cluster that this process used last.
        ray._raylet.AuthenticationTokenLoader.instance().reset_cache()  # type: ignore[attr-defined]
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)


def _stop(home: Path) -> None:
    with handlers_kept(deferred=True):
        started = _processes_of(home)
        if (ray := sys.modules.get("ray")) is not None:
            ray.shutdown()
        # Workers and agents outlive Ray's shutdown by a moment, and would write into the removed folder.
        for process in started:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs([process for process in started if _is_running(process)], timeout=_EXIT_TIMEOUT_S)


def _processes_of(home: Path) -> list[psutil.Process]:
    """Our children that were told of this private folder, and their descendants."""
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(str(home) in argument for argument in child.cmdline()):
                found += [child, *child.children(recursive=True)]
    return found


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


def _require_reachable(address: str) -> None:
    """Ray itself retries for minutes."""
    host = port = None
    with suppress(ValueError):
        parts = urlsplit(f"//{address}")
        if parts.netloc == address and "@" not in address:
            host, port = parts.hostname, parts.port
    if not host or not port:
        raise InputError(f"The Ray address is {address!r}. Give the head's HOST:PORT, as in 127.0.0.1:6379.")
    try:
        with socket.create_connection((host, port), timeout=_CONNECT_TIMEOUT_S) as connection:
            if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
                connection.sendall(_HTTP2_GREETING)
                if connection.recv(4)[3:] != _HTTP2_SETTINGS_FRAME:
                    raise ConnectionError("another kind of server has that port")
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"No Ray cluster answers at {address} ({error}). Start one there, or leave the address out."
        ) from error
