"""Ray clusters on this machine, with the launcher's settings."""

import os
import socket
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import psutil

from mgcc.cluster.environment import private_home, quiet_environment
from mgcc.cluster.processes import end_session


@contextmanager
def head_started_by_hand(token):
    """`ray start` as docs/how-to/ray.md gives it. Yields the address."""
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    with private_home() as home:
        command = [Path(sys.executable).with_name("ray"), "start", "--head", "--block", f"--port={port}"]
        command += ["--include-dashboard=false", f"--temp-dir={home}", "--num-cpus=1"]
        command += ["--min-worker-port=0", "--max-worker-port=0", "--object-store-memory=100000000"]
        environment = os.environ | quiet_environment(home) | {"RAY_AUTH_TOKEN_PATH": str(token)}
        head = psutil.Popen(command, env=environment, stdout=sys.stderr, start_new_session=True)
        try:
            wait_until(lambda: (home / "ray_current_cluster").exists() or head.poll() is not None)
            yield f"127.0.0.1:{port}"
        finally:
            end_session(head.pid)
            head.wait()


@contextmanager
def local_cluster(token):
    """Ray's own cluster for one machine, with a head that has no CPUs.

    `ray start` adds no node to a cluster that stays on loopback.
    """
    assert "ray" not in sys.modules  # it reads the settings when it is imported
    with private_home() as home:
        settings = quiet_environment(home) | {"RAY_AUTH_TOKEN_PATH": str(token), "RAY_TMPDIR": str(home)}
        with mock.patch.dict(os.environ, settings):
            from ray.cluster_utils import Cluster

            cluster = Cluster(shutdown_at_exit=False)
            try:
                cluster.add_node(num_cpus=0, include_dashboard=False, temp_dir=str(home / "ray"))
                yield cluster
            finally:
                for node in cluster.list_all_nodes():
                    kill_node(node)


def processes(node):
    servers = [psutil.Process(server.pid) for _, server in node.live_processes()]
    return [*servers, *(child for server in servers for child in server.children(recursive=True))]


def kill_node(node):
    """kill -9 every process of a node."""
    for process in processes(node):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    wait_until(lambda: not node.live_processes())


def actor_pids(node):
    return [process.pid for process in processes(node) if process.name().startswith("ray::Worker")]


def wait_until(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
