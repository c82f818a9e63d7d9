"""The options that the commands round the controller share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from droopflow.errors import InputError

if TYPE_CHECKING:
    from mgcc.rpc.transport import ClientCredentials
    from mgcc.security.server import ServerSecurity

CONTROLLER_ADDRESS = "127.0.0.1:50051"
PLANT_ADDRESS = "127.0.0.1:50052"
METRICS_ADDRESS = "127.0.0.1:9464"
_DAY_S = 86_400

ControllerOption = Annotated[str, typer.Option(metavar="HOST:PORT", help="The controller's address.")]
ListenOption = Annotated[
    str, typer.Option(metavar="HOST:PORT", help="gRPC address; port 0 takes a free one.")
]
MetricsOption = Annotated[str, typer.Option(metavar="HOST:PORT", help="Address of the Prometheus endpoint.")]
MicrogridOption = Annotated[
    str, typer.Option(metavar="NAME", help="The case's name, if the controller runs several.")
]
StepOption = Annotated[float, typer.Option(metavar="SECONDS", help="Length of a row that has no time.")]
AlgorithmOption = Annotated[
    str, typer.Option(metavar="NAME", help="Of each search, as for a study: islands, nevergrad:CMA, …")
]
AnnounceOption = Annotated[bool, typer.Option("--json", help="Once ready, print the addresses as JSON.")]
StopWithStdinOption = Annotated[
    bool, typer.Option("--stop-with-stdin", help="Stop when standard input ends, as when a parent dies.")
]
CredentialsOption = Annotated[
    Path | None,
    typer.Option(
        "--credentials",
        metavar="DIR",
        envvar="MGCC_CREDENTIALS",
        help="Call over TLS: a folder with ca.pem, and a token or a client certificate.",
    ),
]
ServerCredentialsOption = Annotated[
    Path | None,
    typer.Option(
        "--credentials",
        metavar="DIR",
        envvar="MGCC_SERVER_CREDENTIALS",
        help="Serve over TLS, to known callers only: a folder with certificate.pem, key.pem and access.yaml.",
    ),
]
ClientCertificatesOption = Annotated[
    bool, typer.Option(help="Demand a certificate signed by the folder's ca.pem.")
]
InsecureOption = Annotated[
    bool, typer.Option(help="Listen beyond loopback with neither TLS nor authentication.")
]


def server_security(
    credentials: Path | None, *, client_certificates: bool = False, insecure: bool = False
) -> "ServerSecurity":
    """What a server's three security options ask for."""
    from mgcc.security.server import ServerSecurity

    return ServerSecurity(credentials, client_certificates=client_certificates, insecure=insecure)


def client_credentials(credentials: Path | None, *, unit_id: str | None = None) -> "ClientCredentials | None":
    """What a client's --credentials holds; for an agent, what it holds for that unit."""
    from mgcc.security.files import read_client_credentials

    return read_client_credentials(credentials, unit_id=unit_id)


def require_seconds(option: str, seconds: float, *, least_s: float) -> None:
    """Refuse a duration that is too short, over a day, or not a number."""
    if not least_s <= seconds <= _DAY_S:
        raise InputError(f"{option} is {seconds:g}; give {least_s:g} to {_DAY_S} seconds")
