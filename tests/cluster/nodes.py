"""Three hosts in network namespaces of our own, on a bridge with no route out, and Ray's nodes on them."""

import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from ipaddress import ip_network

import psutil

from mgcc.cluster.processes import end_session

NETWORK = ip_network("192.0.2.0/24")  # set aside for documentation
HOSTS = {name: str(NETWORK[number]) for number, name in enumerate(("head", "near", "far"), 1)}
HEAD = f"{HOSTS['head']}:6379"


def _ip(command):
    subprocess.run(["ip", *command.split()], check=True)


def make_hosts():
    """Needs a mount namespace of its own, which keeps the names private and removes them at its end."""
    subprocess.run(["mount", "-t", "tmpfs", "hosts", "/run"], check=True)
    _ip("netns add switch")
    _ip("-n switch link add bridge0 up type bridge")
    for host, address in HOSTS.items():
        _ip(f"netns add {host}")
        _ip(f"-n switch link add {host} up master bridge0 type veth peer name eth0 netns {host}")
        _ip(f"-n {host} address add {address}/{NETWORK.prefixlen} dev eth0")
        _ip(f"-n {host} link set eth0 up")
        _ip(f"-n {host} link set lo up")


def plug(host, *, is_in):
    """Out of the bridge, its link stays up and its packets vanish."""
    _ip(f"-n switch link set {host} {'master bridge0' if is_in else 'nomaster'}")


def on(host, *command):
    return ["nsenter", f"--net=/run/netns/{host}", *command]


class Node:
    def __init__(self, host, *options):
        self._command = on(host, sys.executable, "-m", "mgcc", "node", *options)
        self.process = None
        self.keep_running()

    def keep_running(self):
        """As Kubernetes would. Ray ends a node that the head has given up."""
        if self.process is None or self.process.poll() is not None:
            self.process = psutil.Popen(self._command, stdout=sys.stderr, start_new_session=True)

    def family(self):
        with suppress(psutil.Error):
            return self.process.children(recursive=True)
        return []

    def pids_of(self, name):
        return [each.pid for each in self.family() if each.as_dict(["name"])["name"].startswith(name)]


@contextmanager
def running_node(host, *options):
    node = Node(host, *options)
    try:
        yield node
    finally:
        if node.process.poll() is None:
            node.process.terminate()
            with suppress(psutil.TimeoutExpired):
                node.process.wait(10)
        end_session(node.process.pid)


def worker_node(host):
    return running_node(host, f"--join={HEAD}", f"--ip={HOSTS[host]}", "--cpus=1")


def wait_until(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
