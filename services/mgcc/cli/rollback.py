"""`mgcc rollback`: go back to an earlier plan."""

from typing import Annotated

import typer

from mgcc.cli.actions import ReasonOption, action_to_dict, open_client
from mgcc.cli.output import EXIT_INFEASIBLE, JsonOption, print_json, say
from mgcc.cli.service_options import CONTROLLER_ADDRESS, ControllerOption, CredentialsOption, MicrogridOption


def command(
    version: Annotated[
        int, typer.Argument(min=0, max=2**53, help="A plan from `mgcc history`; 0 is the one before this.")
    ] = 0,
    controller: ControllerOption = CONTROLLER_ADDRESS,
    microgrid: MicrogridOption = "",
    reason: ReasonOption = "",
    credentials: CredentialsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Go back to an earlier plan's settings, if they are safe now, and pause."""
    from mgcc.client.controller import describe_interval, interval_to_dict, state_name
    from mgcc.v1.controller_pb2 import Interval

    with open_client(controller, microgrid, credentials) as client:
        action = client.roll_back(version, reason)
        interval = client.outcome(Interval(id=action.interval_id))
    if as_json:
        outcome = {"to_version": action.plan_version, "interval": interval_to_dict(interval)}
        print_json(action_to_dict(action) | outcome)
    else:
        say(f"Back to plan {action.plan_version}, as {describe_interval(interval)}")
        say("The loop is paused until `mgcc resume`.")
    if state_name(interval) in ("infeasible", "failed"):
        raise typer.Exit(EXIT_INFEASIBLE)
