import shutil
import socket
import stat
import traceback

import grpc
import pytest
from cryptography import x509

from droopflow.errors import InputError
from mgcc.rpc.transport import check_can_listen
from mgcc.security.access import read_access_list
from mgcc.security.files import read_client_credentials
from mgcc.security.server import ServerSecurity
from mgcc.security.trial import write_trial_credentials
from tests.support.commands import mgcc

SECRET = "s3cret" * 6


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def refusal(action, *arguments):
    """An error's message, once its whole traceback is known to hold no secret."""
    with pytest.raises(InputError) as caught:
        action(*arguments)
    assert SECRET not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


def test_only_the_owner_can_read_them_and_the_server_holds_no_token(trial):
    assert {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in trial.rglob("*")} == {
        (True, 0o700),
        (False, 0o600),
    }
    tokens = [path.read_bytes().strip() for path in trial.rglob("token")]
    assert len(set(tokens)) == len(tokens) > 4
    assert not [token for token in tokens for held in contents(trial / "server").values() if token in held]


def test_nothing_is_overwritten(trial):
    before = contents(trial)
    for out in (trial, trial / "viewer" / "token"):
        ran = mgcc("credentials", "island33", "--out", out)
        assert (ran.status, "not an empty folder" in ran.err) == (2, True)
    assert contents(trial) == before


def test_hosts_are_in_the_certificate_and_no_secret_is_printed(tmp_path):
    ran = mgcc("credentials", "island33", "--out", tmp_path, "--host", "mgcc.example", "--json")
    assert "G1" in ran.json["units"]
    certificate = x509.load_pem_x509_certificate((tmp_path / "server" / "certificate.pem").read_bytes())
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert names.get_values_for_type(x509.DNSName) == ["localhost", "mgcc.example"]
    assert not [path for path in tmp_path.rglob("token") if path.read_text().strip() in ran.out + ran.err]


@pytest.mark.parametrize("option", [("--days", "0"), ("--host", "mgcc.example:1"), ("--host", "0.0.0.0")])
def test_a_bad_option_is_named_and_nothing_is_written(tmp_path, option):
    ran = mgcc("credentials", "island33", "--out", tmp_path / "new", *option)
    assert (ran.status, option[0] in ran.err, list(tmp_path.iterdir())) == (2, True, [])


def test_any_unit_id_gets_its_own_credentials(tmp_path):
    units = ["../up", "..", "007", "no", "ca.pem", "Süd " * 15]
    write_trial_credentials(tmp_path, "1e3", units)
    access = read_access_list(tmp_path / "server" / "access.yaml")
    for unit in units:
        token = read_client_credentials(tmp_path / "agents", unit_id=unit).token
        caller = access.identify(token=token, common_name=None)
        assert (caller.microgrid, caller.unit) == ("1e3", unit)
    with pytest.raises(InputError, match="unit-G9"):
        read_client_credentials(tmp_path / "agents", unit_id="G9")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_read_the_same(trial, tmp_path, encoding):
    copy = shutil.copytree(trial, tmp_path / "copy")
    for path in (copy / "viewer" / "token", copy / "viewer" / "ca.pem", copy / "server" / "access.yaml"):
        path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert read_client_credentials(copy / "viewer").token == read_client_credentials(trial / "viewer").token
    assert ServerSecurity(copy / "server").access == ServerSecurity(trial / "server").access


@pytest.mark.parametrize(
    ("callers", "message"),
    [
        (f"[{{name: a, role: viewer, token_sha256: {SECRET}}}]", "entry 1, token_sha256"),
        (f"[{{name: a, role: viewer, token: {SECRET}}}]", "a key is unknown"),
        (f"[{{name: a, role: viewer, {SECRET}}}]", "a key is unknown"),
        (f"[{{name: a, role: {SECRET}}}]", "entry 1, role"),
        (f"[{SECRET}: : :", "line 2: this is not YAML"),
        ("[{name: a, role: viewer}]", "a token_sha256 or a common_name"),
        ("[{name: a, role: agent, common_name: a, unit: G1}]", "both a microgrid and a unit"),
        ("[{name: a, role: operator, common_name: a, microgrid: m}]", "other roles neither"),
        ("[{name: a, role: viewer, common_name: c}, {name: b, role: operator, common_name: c}]", "share a"),
        ("[]", "at least 1"),
    ],
)
def test_a_bad_access_file_is_explained_without_its_values(tmp_path, callers, message):
    (tmp_path / "access.yaml").write_text(f"format: 1\ncallers: {callers}")
    assert message in refusal(ServerSecurity, tmp_path)


@pytest.mark.parametrize("name", ["token", "ca.pem", "key.pem", "certificate.pem"])
def test_a_bad_client_file_is_named_but_not_quoted(trial, tmp_path, name):
    folder = shutil.copytree(trial / "viewer", tmp_path / "viewer")
    (folder / name).write_text(f"{SECRET}\n{SECRET}")
    assert name in refusal(read_client_credentials, folder)


def test_a_token_from_the_environment_needs_tls_and_is_never_shown(trial, tmp_path, monkeypatch):
    monkeypatch.setenv("MGCC_TOKEN", SECRET)
    assert "over TLS only" in refusal(read_client_credentials, None)
    assert "not a folder" in refusal(read_client_credentials, tmp_path / SECRET)
    shutil.copy(trial / "viewer" / "ca.pem", tmp_path)
    credentials = read_client_credentials(tmp_path)
    assert credentials.token == SECRET
    assert SECRET not in repr(credentials)


class TestBeyondLoopback:
    @pytest.fixture(autouse=True)
    def _no_sockets(self, monkeypatch):
        """Even if a check were broken, nothing would be bound or looked up."""

        def fail(*_, **__):
            pytest.fail("a socket was about to be opened")

        monkeypatch.setattr(socket, "create_server", fail)
        monkeypatch.setattr(socket.socket, "bind", fail)
        monkeypatch.setattr(grpc.aio, "server", fail)

    @pytest.mark.parametrize("address", ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "localhost.example:1", "0:1"])
    def test_it_takes_credentials_or_the_flag(self, trial, address):
        assert "--insecure" in refusal(check_can_listen, address)
        assert "--insecure" in refusal(ServerSecurity().add_port, None, address)
        ServerSecurity(insecure=True).check_address(address)
        ServerSecurity(trial / "server").check_address(address)

    @pytest.mark.parametrize(
        ("command", "option"), [("serve", "--listen"), ("serve", "--metrics"), ("plant", "--listen")]
    )
    def test_the_commands_refuse_it(self, monkeypatch, tmp_path, command, option):
        def loopback_is_free(address, **_):
            assert address[0] == "127.0.0.1"
            return socket.socket()

        monkeypatch.setattr(socket, "create_server", loopback_is_free)
        monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
        ran = mgcc(command, "island33", option, "0.0.0.0:0")
        assert (ran.status, "--insecure" in ran.err) == (2, True)
