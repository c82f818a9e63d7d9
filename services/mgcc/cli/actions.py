"""What `mgcc pause`, `resume` and `rollback` share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from mgcc.cli.service_options import client_credentials

if TYPE_CHECKING:
    from pathlib import Path

    from mgcc.client.controller import ControllerClient
    from mgcc.v1.controller_pb2 import Action

ReasonOption = Annotated[str, typer.Option(metavar="TEXT", help="Why, for the history.")]


def open_client(address: str, microgrid_id: str, credentials: Path | None) -> ControllerClient:
    """A client for the three options that every command of the controller has."""
    from mgcc.client.controller import ControllerClient

    return ControllerClient(address, microgrid_id=microgrid_id, credentials=client_credentials(credentials))


def action_to_dict(action: Action) -> dict[str, Any]:
    """An action as its command prints it in JSON."""
    return {"action": action.kind, "operator": action.operator, "paused": action.kind != "resume"}
