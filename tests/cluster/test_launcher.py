import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from droopflow.errors import InputError
from mgcc.cluster import open_executor
from mgcc.cluster.signals import sigterm_unwinds
from tests.cluster import scenarios
from tests.support.commands import mgcc
from tests.support.network import confined, needs_strace, survivors


@needs_strace
class TestEmbedded:
    @pytest.fixture(scope="class")
    @staticmethod
    def run(tmp_path_factory):
        return scenarios.watch(scenarios.command("embedded"), tmp_path_factory.mktemp("embedded"))

    def test_listens_on_and_connects_to_loopback_only(self, run):
        _, traffic, _ = run
        assert len(traffic.listeners) >= 4  # the GCS, the raylet, the driver and the worker
        assert traffic.connections
        assert traffic.off_loopback == []

    def test_one_worker_gives_the_in_process_results(self, run, in_process):
        assert run[0]["results"] == in_process

    def test_keeps_the_callers_environment_and_handlers(self, run):
        assert run[0]["kept_inside"]
        assert run[0]["kept_after"]
        assert not run[0]["imported_ray"]

    def test_sigterm_leaves_no_process_and_no_file(self, run):
        report, _, home = run
        assert report["exit_code"] == 143
        assert report["started"] >= 3
        assert report["left"] == 0
        assert not Path(report["folder"]).exists()
        assert not (home / ".ray").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [((), "there is no token"), (("--ip", "0.0.0.0"), "give the address"), (("--join", "head"), "HOST:PORT")],
)
def test_a_node_is_not_started_without_a_token_or_an_address(options, words, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"):
        monkeypatch.delenv(name, raising=False)
    ran = mgcc("node", *options)
    assert (ran.status, words in ran.err) == (2, True)


def test_the_callers_own_sigterm_handler_stays():
    def handler(*_):
        pass

    before = signal.signal(signal.SIGTERM, handler)
    try:
        with sigterm_unwinds():
            assert signal.getsignal(signal.SIGTERM) is handler
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)


def test_ctrl_c_ends_only_the_search_and_kill_9_leaves_nothing_behind():
    command = confined(scenarios.command("endless"))
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as driver:
        try:
            folder = Path(json.loads(driver.stdout.readline())["folder"])
            started = psutil.Process(driver.pid).children(recursive=True)
            assert folder.exists()
            assert len(started) >= 3
            os.killpg(driver.pid, signal.SIGINT)
            assert json.loads(driver.stdout.readline()) == {"interrupted": True}
            assert json.loads(driver.stdout.readline()) == {"folder": str(folder)}  # the next search runs
            driver.kill()
            assert driver.wait(timeout=60) == -9
            assert survivors(started, timeout_s=30) == []
            assert driver.stdout.read() == ""
            assert not folder.exists()
        finally:
            driver.kill()


def test_no_workers_means_no_ray():
    code = (
        "import sys; from mgcc.cluster import open_executor\n"
        "with open_executor(), open_executor(workers=0): sys.exit('ray' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_an_unreachable_address_is_refused():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        assert f"No Ray cluster answers at {address}" in scenarios.refusal(address=address)


def test_another_kind_of_server_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        server.settimeout(30)
        refusal = pool.submit(scenarios.refusal, address=f"127.0.0.1:{server.getsockname()[1]}")
        with server.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            assert "another kind of server" in refusal.result()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": -1}, "workers is -1"),
        ({"workers": 1.0}, "workers is 1.0"),
        ({"workers": 5000}, "from 0 to 64"),
        ({"address": ""}, "HOST:PORT"),
        ({"address": "auto"}, "HOST:PORT"),
        ({"address": "127.0.0.1:99999"}, "HOST:PORT"),
        ({"address": "ray://127.0.0.1:10001"}, "HOST:PORT"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message), open_executor(**options):
        pass
