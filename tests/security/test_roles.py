"""Each role on each call of a real `mgcc serve`, by token and by certificate."""

import json
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import grpc
import pytest
from google.protobuf.message_factory import GetMessageClass
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha import reflection_pb2

from mgcc.rpc.transport import open_channel
from mgcc.security.files import read_client_credentials
from mgcc.security.roles import ALLOWED_ROLES, HTTP_READ
from mgcc.v1 import agent_pb2, controller_pb2, studies_pb2
from mgcc.v1.controller_pb2_grpc import ControllerServiceStub
from tests.security.test_http import status, token
from tests.support.commands import mgcc

Code = grpc.StatusCode
HOLDERS = {"viewer": "viewer", "forecaster": "forecaster", "operator": "operator", "agent": "agents/unit-G1"}
METHODS = {
    f"/{service.full_name}/{method.name}": method
    for module in (controller_pb2, studies_pb2, agent_pb2, health_pb2, reflection_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
}
GET_STATUS = "/mgcc.v1.ControllerService/GetStatus"


def roles_in_the_manual(name):
    """The expectation comes from the manual's table, not from the code under test."""
    manual = (Path(__file__).parents[2] / "docs" / "how-to/deploy.md").read_text()
    (row,) = [line for line in manual.splitlines() if line.startswith("|") and f"`{name}`" in line]
    return {role for role, cell in zip(HOLDERS, row.split("|")[2:6], strict=True) if cell.strip() == "yes"}


@pytest.fixture(scope="module")
def servers(trial, tmp_path_factory):
    """Each server's addresses, by the proof that it takes. Logs and stores are searched for secrets last."""
    folder, started = tmp_path_factory.mktemp("servers"), {}
    with ExitStack() as stack:
        log = stack.enter_context((folder / "log").open("w"))
        for proof, flags in (("token", []), ("certificate", ["--client-certificates"])):
            command = [sys.executable, "-m", "mgcc", "serve", "island33", "--json", "--stop-with-stdin"]
            command += ["--listen=127.0.0.1:0", "--metrics=127.0.0.1:0", "--workers=0", "--budget=50"]
            command += ["--store", folder / proof, "--credentials", trial / "server", *flags]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            started[proof] = stack.enter_context(subprocess.Popen(command, **pipes))
            stack.callback(started[proof].kill)
        yield {key: json.loads(process.stdout.readline()) for key, process in started.items()}
    written = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
    assert b"G1" in written
    for path in [*trial.rglob("token"), *trial.rglob("key.pem")]:
        assert not [line for line in path.read_bytes().splitlines() if line in written]


def credentials(folder, proof):
    both = read_client_credentials(folder)
    return replace(both, key=None, certificate=None) if proof == "token" else replace(both, token=None)


def call(server, proof, path, *, unit_id="G1", microgrid_id=""):
    """The status of a call with a bare request, or OK once a stream has answered."""
    method = METHODS[path]
    request = GetMessageClass(method.input_type)()
    claim = request.hello if hasattr(request, "hello") else request
    for field, value in (("unit_id", unit_id), ("microgrid_id", microgrid_id)):
        if hasattr(claim, field):
            setattr(claim, field, value)
    kind = "_".join(
        "stream" if each else "unary" for each in (method.client_streaming, method.server_streaming)
    )
    code, text = Code.OK, ""
    payload = request.SerializeToString()
    with open_channel(server["address"], proof) as channel:
        try:
            answer = getattr(channel, kind)(path)(
                iter([payload]) if method.client_streaming else payload, timeout=60
            )
            if method.server_streaming:
                next(answer, None)
        except grpc.RpcError as error:
            code, text = error.code(), str(error)
    assert not (proof and proof.token and proof.token in text)
    return code


def test_every_call_has_a_rule_and_every_rule_a_call():
    assert set(METHODS) == set(ALLOWED_ROLES) - {HTTP_READ}


@pytest.mark.parametrize("proof", ["token", "certificate"])
@pytest.mark.parametrize("path", METHODS)
def test_each_role_on_each_call(servers, trial, proof, path):
    from_the_handler = {Code.OK, Code.INVALID_ARGUMENT, Code.NOT_FOUND, Code.FAILED_PRECONDITION}
    if path.endswith("Health/List"):
        from_the_handler = {Code.UNIMPLEMENTED}  # by gRPC's own health servicer
    allowed = roles_in_the_manual(METHODS[path].name)
    for role, holder in HOLDERS.items():
        code = call(servers[proof], credentials(trial / holder, proof), path)
        assert code in (from_the_handler if role in allowed else {Code.PERMISSION_DENIED}), role


@pytest.mark.parametrize("path", METHODS)
def test_a_stranger_may_call_nothing(servers, trial, stranger, path):
    for wrong in (None, token(stranger / "operator")):
        proof = replace(credentials(trial / "operator", "token"), token=wrong)
        assert call(servers["token"], proof, path) is Code.UNAUTHENTICATED


def test_a_connection_without_the_right_tls_fails(servers, trial, stranger):
    ours, theirs = (credentials(folder / "operator", "certificate") for folder in (trial, stranger))
    for mode, proof in [
        ("token", None),
        ("token", credentials(stranger / "operator", "token")),
        ("certificate", credentials(trial / "operator", "token")),
        ("certificate", replace(theirs, authority=ours.authority)),
    ]:
        assert call(servers[mode], proof, GET_STATUS) is Code.UNAVAILABLE


def test_a_wrong_token_is_not_saved_by_a_good_certificate(servers, trial, stranger):
    proof = replace(read_client_credentials(trial / "operator"), token=token(stranger / "operator"))
    assert call(servers["certificate"], proof, GET_STATUS) is Code.UNAUTHENTICATED


@pytest.mark.parametrize("proof", ["token", "certificate"])
def test_an_agent_speaks_only_for_its_own_unit(servers, trial, proof):
    agent = credentials(trial / HOLDERS["agent"], proof)
    for claim in ({"unit_id": "G2"}, {"unit_id": ""}, {"microgrid_id": "another"}):
        assert call(servers[proof], agent, "/mgcc.v1.AgentService/Connect", **claim) is Code.PERMISSION_DENIED


def test_an_action_is_recorded_under_its_callers_name(servers, trial):
    with open_channel(servers["token"]["address"], credentials(trial / "operator", "token")) as channel:
        stub = ControllerServiceStub(channel)
        assert stub.Pause(controller_pb2.PauseRequest(), timeout=60).action.operator == "operator"
        stub.Resume(controller_pb2.ResumeRequest(), timeout=60)


def test_the_metrics_need_a_reader(servers, trial):
    address = servers["token"]["metrics_address"]
    assert status(address, trust=trial) == 401
    assert status(address, trust=trial, Authorization=f"Bearer {token(trial / 'viewer')}") == 200


def test_a_command_uses_its_credentials(servers, trial):
    command = ["status", "--controller", servers["certificate"]["address"], "--credentials"]
    assert mgcc(*command, trial / "viewer").status == 0
    denied = mgcc(*command, trial / HOLDERS["agent"])
    assert (denied.status, "may not call" in denied.err) == (2, True)
