"""Controls: the loopback check fails when it should. Nothing here sends a packet."""

import subprocess
import sys
import time
from subprocess import PIPE

import pytest

from tests.support.network import Endpoint, is_confined, needs_strace, parse_traffic, read_traffic, watched

V4 = '{sa_family=AF_INET, sin_port=htons(80), sin_addr=inet_addr("%s")}'
V6 = (
    '{sa_family=AF_INET6, sin6_port=htons(80), sin6_flowinfo=htonl(0), inet_pton(AF_INET6, "%s", &sin6_addr)}'
)


@needs_strace
def test_a_child_that_binds_every_interface_is_caught(tmp_path):
    if not is_confined():
        pytest.skip("unshare or ip is missing, or may not make a loopback-only namespace")
    code = "import socket; socket.create_server(('0.0.0.0', 0)); socket.socket().listen()"
    command = ["sh", "-c", '"$0" -c "$1"; true', sys.executable, code]
    subprocess.run(watched(command, tmp_path / "trace"), check=True, timeout=60)
    caught = read_traffic(tmp_path / "trace").off_loopback
    assert [(each.call, each.host) for each in caught] == [("bind", "0.0.0.0"), *[("listen", "0.0.0.0")] * 2]


@needs_strace
def test_a_long_report_arrives_whole_though_a_child_ends_while_it_is_written(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    code = "import subprocess; subprocess.Popen(['sleep', '0.2']); print('x' * 300_000)"
    with subprocess.Popen(watched([sys.executable, "-c", code], tmp_path / "trace"), stdout=PIPE) as run:
        time.sleep(1)  # the pipe is full meanwhile
        assert len(run.stdout.read()) == 300_001


@pytest.mark.parametrize(
    ("host", "outside"),
    [
        ("192.0.2.1", True),
        ("2001:db8::1", True),
        ("::ffff:192.0.2.1", True),
        ("::", True),
        ("127.0.0.1", False),
        ("::ffff:127.0.0.1", False),
        ("::1", False),
    ],
)
def test_recorded_lines_are_judged_by_their_address(host, outside):
    address, bound = (V6 % host, f"TCPv6:[[{host}]:80]") if ":" in host else (V4 % host, f"TCP:[{host}:80]")
    traffic = parse_traffic(
        f"71  connect(3<TCP:[9]>, {address}, 16) = -1 ENETUNREACH (Network is unreachable)\n"
        f'72  sendto(4<UDP:[8]>, "x"..., 9, 0, {address}, 16 <unfinished ...>\n'
        f"73  listen(5<{bound}>, 128) = 0\n"
        '74  connect(6<UNIX-STREAM:[7]>, {sa_family=AF_UNIX, sun_path="/run/x"}, 9) = 0\n'
    )
    assert traffic.endpoints == [Endpoint(call, host, 80) for call in ("connect", "sendto", "listen")]
    assert traffic.off_loopback == (traffic.endpoints if outside else [])
