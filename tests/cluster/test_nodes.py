"""One run under strace serves this whole file."""

import sys

import pytest

from tests.cluster import on_nodes, scenarios
from tests.support.network import Endpoint, needs_strace

pytestmark = needs_strace


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return scenarios.watch([sys.executable, "-m", "tests.cluster.on_nodes"], tmp_path_factory.mktemp("nodes"))


@pytest.fixture(scope="module")
def report(run):
    return run[0]


@pytest.fixture(scope="module")
def front():
    found = on_nodes.front()
    assert len(found) > 1
    return found


def test_every_node_stays_on_loopback(run):
    _, traffic, _ = run
    assert len(traffic.listeners) >= 9  # two GCSs, four raylets, a driver and two workers
    assert Endpoint("connect", "127.0.0.1", 9) in traffic.endpoints  # where `ray start` posts its report
    assert traffic.off_loopback == []


def test_a_node_that_joins_in_mid_run_is_used(report):
    assert report["actors"] == [[pid] for pid in report["ran_on"]]


def test_a_node_killed_in_mid_run_does_not_change_the_front(report, front):
    killed = report["node_killed"]
    assert killed["actors"] == 1
    assert killed["evaluations"] < on_nodes.BUDGET / 2
    assert killed["front"] == front


def test_the_command_resumes_to_the_same_front_after_kill_9(report, front):
    resumed = report["resumed"]
    assert resumed["code"] == -9
    assert 1 < resumed["saved"] < on_nodes.BUDGET
    assert resumed["left"] == 0
    assert resumed["front"] == front


def test_islands_give_the_in_process_results_on_the_node_that_is_left(report, in_process):
    assert report["results"] == in_process


def test_a_head_started_by_hand_is_joined_and_refuses_more_workers_than_cpus(report):
    assert "1 CPUs, too few for 2 workers" in report["too_many"]


def test_a_killed_head_is_an_error(report):
    assert "Ray is gone" in report["gone"]["error"]
    assert report["gone"]["seconds"] < 30  # Ray itself would wait for a minute
