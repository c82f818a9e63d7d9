"""The options that the commands round the controller share."""

from typing import Annotated

import typer

from droopflow.errors import InputError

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
AnnounceOption = Annotated[bool, typer.Option("--json", help="Once ready, print the addresses as JSON.")]
StopWithStdinOption = Annotated[
    bool, typer.Option("--stop-with-stdin", help="Stop when standard input ends, as when a parent dies.")
]


def require_seconds(option: str, seconds: float, *, least_s: float) -> None:
    """Refuse a duration that is too short, over a day, or not a number."""
    if not least_s <= seconds <= _DAY_S:
        raise InputError(f"{option} is {seconds:g}; give {least_s:g} to {_DAY_S} seconds")
