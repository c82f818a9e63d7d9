"""A store that release 2362296 wrote while it ran island33: forecasts, actions, a study and an adoption."""

import json
import shutil
from datetime import UTC, datetime

import grpc
import pytest

from droopflow import parse_case
from mgcc.v1 import controller_pb2 as api
from mgcc.v1.controller_pb2_grpc import ControllerServiceStub
from tests.release.facts import HERE, narrowed
from tests.release.processes import SERVE, announcement, ask, started, until

RELEASE = HERE / "2362296"
ADOPTED = ["24", "32", "33", "34", "35"]
WAITING_ID, WAITING_START = 3, datetime(2028, 1, 14, 5, tzinfo=UTC)


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    store = shutil.copyfile(RELEASE / "store.sqlite", tmp_path_factory.mktemp("store") / "store.sqlite")
    with started(*SERVE, "island33", "--store", store) as process:
        yield announcement(process)["address"]


@pytest.fixture
def stub(address):
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        yield ControllerServiceStub(channel)


def test_the_history_starts_as_it_did(address, tmp_path):
    released = json.loads((RELEASE / "history.json").read_text())["entries"]
    ask("history", "--out", tmp_path / "history.json", "--controller", address)
    present = json.loads((tmp_path / "history.json").read_text())["entries"]
    assert narrowed(present[: len(released)], released) == released


def test_the_study_is_fetched_with_its_files(address, tmp_path):
    case, report = tmp_path / "plan.yaml", tmp_path / "plan.html"
    result = ask("study", "fetch", 1, "--out", case, "--report", report, "--controller", address)
    assert len(result["front"]) == 6
    assert result["chosen"]["open_lines"] == ADOPTED
    assert [line["id"] for line in ask("flow", case)["lines"] if not line["closed"]] == ADOPTED
    assert "island33" in report.read_text()


def test_the_adopted_topology_holds(stub):
    case = parse_case(json.loads(stub.GetCase(api.GetCaseRequest(), timeout=30).case_json))
    assert [line.id for line in case.lines if not line.closed] == ADOPTED


def test_the_forecast_waits_for_2028(stub):
    def interval():
        return stub.GetInterval(api.GetIntervalRequest(interval_id=WAITING_ID), timeout=30).interval

    stored, queued = interval(), stub.GetStatus(api.GetStatusRequest(), timeout=30).queued_intervals
    assert (stored.start_time.ToDatetime(UTC), stored.forecast.load_kw) == (WAITING_START, 2600)
    if datetime.now(UTC) < WAITING_START:
        assert (stored.state, queued) == (api.INTERVAL_STATE_QUEUED, 1)
    else:
        # Its day has come, so the controller must take it up.
        until(lambda: interval().state != api.INTERVAL_STATE_QUEUED)
