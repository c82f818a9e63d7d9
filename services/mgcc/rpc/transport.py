"""Addresses, channels and servers, with the options that every connection needs."""

import ipaddress
import logging
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from droopflow.errors import InputError

# gRPC sends no pings by default, so a cut cable would look like a quiet peer for hours.
_KEEPALIVE = (
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
)
_SERVER_OPTIONS = (
    *_KEEPALIVE,
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    # Otherwise a second server on the port starts without a word and takes half of the agents.
    ("grpc.so_reuseport", 0),
)
_CHANNEL_OPTIONS = (
    *_KEEPALIVE,
    # A site's web proxy must not carry control traffic.
    ("grpc.enable_http_proxy", 0),
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.min_reconnect_backoff_ms", 5_000),
    ("grpc.max_reconnect_backoff_ms", 5_000),
    ("grpc.max_receive_message_length", 64 * 2**20),
)

log = logging.getLogger(__name__)


def split_address(address: str) -> tuple[str, int]:
    """The host, without brackets, and the port of HOST:PORT."""
    host, _, port = address.rpartition(":")
    if not host.strip("[]") or not (port.isdecimal() and len(port) <= 5 and int(port) <= 65535):
        raise InputError(f"{address!r} is not an address; give HOST:PORT, such as 127.0.0.1:50051")
    return host.strip("[]"), int(port)


def join_address(host: str, port: int) -> str:
    """HOST:PORT, with brackets round an IPv6 host."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def cannot_listen(address: str, reason: str) -> InputError:
    """The error for an address that cannot be bound."""
    return InputError(f"cannot listen on {address}: {reason}; give another address, or port 0 for a free one")


def check_can_listen(address: str) -> None:
    """Refuse an address that is taken or foreign, before a slow start is spent on it."""
    host, port = split_address(address)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        socket.create_server((host, port), family=family).close()
    except (OSError, TypeError) as error:
        raise cannot_listen(address, str(error).partition(" (while")[0]) from None


def open_channel(address: str) -> grpc.Channel:
    """A blocking channel."""
    return grpc.insecure_channel(join_address(*split_address(address)), options=_CHANNEL_OPTIONS)


def open_async_channel(address: str) -> grpc.aio.Channel:
    """An asyncio channel."""
    return grpc.aio.insecure_channel(join_address(*split_address(address)), options=_CHANNEL_OPTIONS)


@asynccontextmanager
async def open_server(
    address: str, services: Mapping[str, Callable[[grpc.aio.Server], None]]
) -> AsyncIterator[str]:
    """Serve, with health and reflection, and yield the bound address.

    `services` maps each full service name to the function that adds it to a server.
    """
    host, port = split_address(address)
    server = grpc.aio.server(options=_SERVER_OPTIONS)
    health_service = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(health_service, server)
    for name, add_to in services.items():
        add_to(server)
        await health_service.set(name, health_pb2.HealthCheckResponse.SERVING)
    reflection.enable_server_reflection([*services, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
    try:
        port = server.add_insecure_port(join_address(host, port))
    except RuntimeError:
        raise cannot_listen(address, "it is in use, or not an address of this machine") from None
    if not _is_loopback(host):
        log.warning("%s is open to the network, with neither encryption nor authentication", address)
    await server.start()
    try:
        yield join_address(host, port)
    finally:
        await health_service.enter_graceful_shutdown()
        # Agent streams never end by themselves, so the grace period is always used up.
        await server.stop(grace=0.2)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
