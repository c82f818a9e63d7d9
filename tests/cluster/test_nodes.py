"""A cluster on three hosts. One run under strace serves this whole file."""

import sys
from ipaddress import ip_address

import pytest

from tests.cluster import nodes, on_nodes, scenarios
from tests.support.network import Endpoint, needs_strace, own_mounts

pytestmark = needs_strace


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    command = [*own_mounts(), sys.executable, "-m", "tests.cluster.on_nodes"]
    return scenarios.watch(command, tmp_path_factory.mktemp("nodes"))


@pytest.fixture(scope="module")
def report(run):
    return run[0]


@pytest.fixture(scope="module")
def front():
    found = on_nodes.front()
    assert len(found) > 1
    return found


def test_nothing_is_aimed_beyond_the_three_hosts(run):
    _, traffic, _ = run
    aimed = {
        each.host.removeprefix("::ffff:")
        for each in traffic.off_loopback
        if each.call not in ("bind", "listen")
    }
    assert aimed == set(nodes.HOSTS.values())
    assert Endpoint("connect", "127.0.0.1", 9) in traffic.endpoints  # where `ray start` posts its report


def test_a_node_without_an_address_listens_on_loopback_only(report):
    assert {ip_address(each.removeprefix("::ffff:")).is_loopback for each in report["alone_listens_on"]} == {
        True
    }


def test_a_node_that_joins_later_is_used(report):
    assert len(report["ran_on"]) == 2
    assert report["ran_on"] == report["actors"]


def test_islands_give_the_in_process_results(report, in_process):
    assert report["results"] == in_process


def test_a_host_that_is_cut_off_in_mid_run_does_not_change_the_front(report, front):
    assert report["cut_off"]["evaluations"] < on_nodes.CONFIGURATIONS / 2
    assert report["cut_off"]["front"] == front


def test_a_host_that_comes_back_in_mid_run_takes_work_again_and_does_not_change_the_front(report, front):
    assert report["back"]["evaluations"] < on_nodes.CONFIGURATIONS / 2
    assert (report["back"]["seen"], report["back"]["front"]) == (1, front)


def test_the_command_resumes_to_the_same_front_after_kill_9(report, front):
    resumed = report["resumed"]
    assert resumed["code"] == -9
    assert 1 < resumed["saved"] < on_nodes.CONFIGURATIONS
    assert resumed["left"] == 0
    assert resumed["front"] == front


def test_more_workers_than_cpus_are_refused(report):
    assert "1 CPUs, too few for 2 workers" in report["too_many"]


def test_a_head_that_is_cut_off_is_an_error(report):
    assert "Ray is gone" in report["gone"]["error"]
    assert report["gone"]["seconds"] < 30  # Ray itself would wait for a minute
