"""Studies as operations, in real child processes."""

import asyncio
import json
import sqlite3
import struct
import subprocess
import sys
from contextlib import closing, contextmanager

import psutil
import pytest
from grpc import StatusCode

from droopflow import SearchOptions, dispatch, load_case, solve_flow
from droopflow.errors import InputError
from droopflow.model.case import open_lines_of
from mgcc.client.controller import ControllerClient
from mgcc.client.studies import StudyClient
from mgcc.controller.options import StudyLimits
from mgcc.controller.studies.kinds import read_case, read_options
from mgcc.v1 import controller_pb2
from mgcc.v1 import studies_pb2 as api
from mgcc.v1.studies_pb2_grpc import StudyServiceStub
from tests.controller.harness import ISLAND, agents, controller, eventually, in_loop, refusal, scrape
from tests.support.commands import mgcc as command

ENDLESS = '{"budget": 100000000}'


def children(pid=None):
    everyone = psutil.Process(pid).children()
    return [each for each in everyone if is_alive(each) and "mgcc.cli.study_worker" in each.cmdline()]


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


async def submit(stub, **fields):
    return (await stub.SubmitStudy(api.SubmitStudyRequest(**{"kind": "dispatch"} | fields))).study


async def watch(stub, study, until=lambda study: False):
    async for response in stub.WatchStudy(api.WatchStudyRequest(study_id=study.id)):
        if until(response.study):
            break
    return response.study


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        ("dispach", {}, "did you mean 'dispatch'"),
        ("dispatch", {"objectives": "fule"}, "fule"),
        ("dispatch", {"weights": "1,2"}, "weights"),
        ("dispatch", {"budget": 0}, "budget"),
        ("dispatch", {"report": "report.html"}, "unknown key 'report'"),
        ("site", {"units": "G9"}, "G9"),
        ("partition", {}, "parts is missing"),
        ("dump-load", {"scenarios": "table.csv"}, "scenarios"),
        ("reconfigure", {"states": "table.csv"}, "use 'default' or 'none'"),
        ("reconfigure", {"checkpoint": "file"}, "unknown key 'checkpoint'"),
        ("reconfigure", {"resume": True}, "unknown key 'resume'"),
        ("reconfigure", {"states": "default", "forecasts": [{}]}, "both give the states"),
        ("reconfigure", {"states": "none", "state_model": {}}, "has no parameters"),
        ("reconfigure", {"objectives": "cut_flow"}, "cut_flow"),
        ("reconfigure", {"droop": "central"}, "droop is 'central'"),
        ("reconfigure", {"forecasts": [{"renewable_kw": {"W9": 1}}]}, "W9"),
    ],
)
def test_options_are_checked_before_any_search(kind, options, cause):
    with pytest.raises(InputError, match=cause):
        read_options(kind, json.dumps(options)).check(ISLAND)


@pytest.mark.parametrize("key", ["buses", "network"])
def test_a_case_that_is_sent_follows_no_path(tmp_path, key):
    table = tmp_path / "buses.csv"
    table.write_text("id,kv\n1,11\n")
    with pytest.raises(InputError, match=f"{key} .*(give a list|inline)"):
        read_case(json.dumps({"frequency_hz": 50, key: str(table)}))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("site", {"units": "G1", "candidates": "2,3"}),
        ("dump-load", {"droop": "free", "candidates": "6", "load_model": "constant"}),
        ("partition", {"parts": "2", "keep_sites": "true"}),
    ],
)
def test_a_kind_reports_progress_and_keeps_its_front_when_stopped(tmp_path, kind, options):
    def stop(progress):
        if progress.violation == 0:
            raise KeyboardInterrupt

    options = read_options(kind, json.dumps(options | {"screened": "false"}))
    result = options.run(ISLAND, stop, tmp_path / "checkpoint")
    assert (result.interrupted, result.screened, result.chosen.flow.converged) == (True, False, True)


@in_loop
async def test_the_queue_is_bounded_a_cancel_keeps_the_front_and_the_loop_goes_on():
    limits = StudyLimits(niceness=1, most_open=3, kept=2)
    async with controller(study_limits=limits) as mgcc, agents(mgcc.address):
        stub = StudyServiceStub(mgcc.channel)
        assert (await refusal(submit(stub, options_json="{")))[0] == StatusCode.INVALID_ARGUMENT
        first = await submit(stub, request_id="a", options_json=ENDLESS)
        second, third = await submit(stub), await submit(stub)
        assert (await submit(stub, request_id="a", options_json=ENDLESS)).id == first.id
        assert (await refusal(submit(stub, request_id="a")))[0] == StatusCode.ALREADY_EXISTS
        assert (await refusal(submit(stub)))[0] == StatusCode.RESOURCE_EXHAUSTED
        await stub.CancelStudy(api.CancelStudyRequest(study_id=second.id))

        await watch(stub, first, until=lambda study: study.least_objectives)
        (child,) = children()
        assert child.nice() == min(19, psutil.Process().nice() + 1)
        assert (await mgcc.play()).state == controller_pb2.INTERVAL_STATE_ACKNOWLEDGED
        samples = await asyncio.to_thread(scrape, mgcc.metrics_address)
        assert 0 < samples["mgcc_study_progress_ratio", "dispatch"] < 1
        assert (samples["mgcc_studies", "queued"], samples["mgcc_studies", "running"]) == (1, 1)
        early = stub.FetchStudy(api.FetchStudyRequest(study_id=first.id, part=api.STUDY_PART_RESULT))
        assert (await refusal(early.read()))[0] == StatusCode.FAILED_PRECONDITION

        await stub.CancelStudy(api.CancelStudyRequest(study_id=first.id))
        assert (await watch(stub, first)).state == api.STUDY_STATE_CANCELLED
        fetched = await asyncio.to_thread(
            command, "study", "fetch", 1, "--controller", mgcc.address, "--json"
        )
        assert (fetched.json["interrupted"], fetched.json["chosen"]["screening"]["safe"]) == (True, True)

        await eventually(children)
        children()[0].kill()
        assert (await watch(stub, third)).state == api.STUDY_STATE_FAILED
        kept = (await stub.ListStudies(api.ListStudiesRequest())).studies
    assert [study.id for study in kept] == [first.id, third.id]


@in_loop
async def test_a_study_of_a_sent_case_starts_again_and_gives_what_its_seed_gives(tmp_path):
    store, out, report = tmp_path / "store", tmp_path / "chosen.yaml", tmp_path / "report.html"
    submission = ("study", "submit", "dispatch", "island33", "--set=budget=300", "--set=seed=4", "--json")

    def run(mgcc, *arguments):
        return asyncio.to_thread(command, *arguments, "--controller", mgcc.address)

    async with controller(store_path=store) as mgcc:
        await run(mgcc, *submission, "--request-id=a")
        await eventually(children)
    assert not children()
    async with controller(store_path=store) as mgcc:
        ended = (await run(mgcc, *submission, "--request-id=a", "--watch")).json
        assert (ended["id"], ended["state"], ended["starts"]) == (1, "succeeded", 2)
    async with controller(store_path=store) as mgcc:
        assert "succeeded" in (await run(mgcc, "study", "list")).out
        assert "1 (chosen)" in (await run(mgcc, "study", "fetch", 1, "--out", out, "--report", report)).out
        assert "has no topologies" in (await run(mgcc, "adopt", "--study", 1)).err
    expected = dispatch(ISLAND, options=SearchOptions(budget=300, seed=4)).chosen.metrics["fuel"]
    assert solve_flow(load_case(out)).metrics["fuel"] == pytest.approx(expected, rel=1e-6)
    assert "<svg" in report.read_text()


@contextmanager
def serving(store):
    arguments = [
        sys.executable,
        "-m",
        "mgcc",
        "serve",
        "island33",
        "--json",
        "--stop-with-stdin",
        "--advisory",
    ]
    arguments += ["--listen=127.0.0.1:0", "--metrics=127.0.0.1:0", "--workers=0", "--budget=50"]
    arguments += ["--store", store, "--study-niceness=0"]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        try:
            yield server, json.loads(server.stdout.readline())["address"]
        finally:
            server.kill()


def test_a_reconfiguration_dies_with_its_controller_resumes_and_is_adopted(tmp_path):
    store = tmp_path / "store"
    options = {"states": "none", "objectives": "loss_kw,switchings", "screened": False, "exhaustive": True}
    with serving(store) as (server, address), StudyClient(address) as client:
        study = client.submit("reconfigure", options)
        next(each for each in client.watch(study.id) if each.evaluations)
        (child,) = children(server.pid)
        child.suspend()  # so that it cannot finish first
        server.kill()
        server.wait()
        if is_alive(child):
            child.resume()
        asyncio.run(asyncio.wait_for(eventually(lambda: not is_alive(child)), 30))
    assert not (tmp_path / "store.studies/1/result").exists()
    # Only a run that reads the checkpoint can take the case's own configuration for infeasible.
    with closing(sqlite3.connect(f"{store}.studies/1/checkpoint")) as checkpoint, checkpoint:
        own = b"".join(index.to_bytes(4, "little") for index in range(32, 37))
        spoil = "UPDATE ranges SET scores = ? WHERE configurations = ?"
        assert checkpoint.execute(spoil, (struct.pack("<3d", 1, 1e9, 1e9), own)).rowcount == 1

    async def go_on():
        async with controller(store_path=store) as mgcc:
            ended = await watch(StudyServiceStub(mgcc.channel), study)
            assert (ended.state, ended.starts) == (api.STUDY_STATE_SUCCEEDED, 2), ended.message
            await asyncio.to_thread(adopt_an_entry, mgcc.address)

    def adopt_an_entry(address):
        front = command("study", "fetch", 1, "--controller", address, "--json").json["front"]
        assert min(plan["metrics"]["switchings"] for plan in front) > 0
        adopt = ("adopt", "--controller", address, "--study", 1, "--entry")
        assert f"give 1 to {len(front)}" in command(*adopt, len(front) + 1).err
        assert command(*adopt, len(front)).status == 0
        with ControllerClient(address) as client:
            assert list(open_lines_of(client.case())) == front[-1]["open_lines"]

    in_loop(go_on)()
