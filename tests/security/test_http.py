import base64
import http.client
import socket
import ssl

import pytest

from mgcc.rpc.transport import split_address
from mgcc.security.http import open_http_server
from mgcc.security.server import ServerSecurity


def page(_, start_response):
    start_response("200 OK", [])
    return [b"process_open_fds 3"]


def status(address, *, trust=None, certificate=None, method="GET", **headers):
    if trust is None:
        connection = http.client.HTTPConnection(address, timeout=30)
    else:
        context = ssl.create_default_context(cafile=trust / "viewer" / "ca.pem")
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        if certificate:
            context.load_cert_chain(certificate / "certificate.pem", certificate / "key.pem")
        connection = http.client.HTTPSConnection(address, timeout=30, context=context)
    try:
        connection.request(method, "/metrics", headers=headers)
        response = connection.getresponse()
        assert (b"process_" in response.read()) == (response.status == 200)
        return response.status
    except (ssl.SSLError, ConnectionError):
        return None
    finally:
        connection.close()


def token(folder):
    return (folder / "token").read_text().strip()


@pytest.mark.parametrize(
    ("holder", "expected"), [("viewer", 200), ("forecaster", 200), ("operator", 200), ("agents/unit-G1", 403)]
)
def test_each_role_by_token_password_and_certificate(trial, holder, expected):
    basic = base64.b64encode(f"anyone:{token(trial / holder)}".encode()).decode()
    with open_http_server(page, "127.0.0.1:0", security=ServerSecurity(trial / "server")) as address:
        assert status(address, trust=trial, Authorization=f"Bearer {token(trial / holder)}") == expected
        assert status(address, trust=trial, Authorization=f"Basic {basic}") == expected
    security = ServerSecurity(trial / "server", client_certificates=True)
    with open_http_server(page, "127.0.0.1:0", security=security) as address:
        assert status(address, trust=trial, certificate=trial / holder) == expected


def test_strangers_are_refused_and_a_silent_one_holds_up_nobody(trial, stranger, capfd):
    with (
        open_http_server(page, "127.0.0.1:0", security=ServerSecurity(trial / "server")) as address,
        socket.create_connection(split_address(address)),
    ):
        assert status(address, trust=trial) == 401
        for value in (f"Bearer {token(stranger / 'viewer')}", "Bearer", "Basic é", token(trial / "viewer")):
            assert status(address, trust=trial, Authorization=value) == 401
        assert status(address) is None
    security = ServerSecurity(trial / "server", client_certificates=True)
    with open_http_server(page, "127.0.0.1:0", security=security) as address:
        assert status(address, trust=trial) is None
        assert status(address, trust=trial, certificate=stranger / "viewer") is None
    assert capfd.readouterr().err == ""


def test_without_credentials_it_is_read_only_and_for_loopback_names():
    with open_http_server(page, "127.0.0.1:0") as address:
        assert (
            status(address) == status(address, Host="localhost:1") == status(address, Host="[::1]:1") == 200
        )
        assert status(address, Host="rebound.example") == 403
        assert status(address, method="POST") == 405
