"""`mgcc resume`: end a pause."""

from mgcc.cli.actions import ReasonOption, action_to_dict, open_client
from mgcc.cli.output import JsonOption, print_json, say
from mgcc.cli.service_options import CONTROLLER_ADDRESS, ControllerOption, CredentialsOption, MicrogridOption


def command(
    controller: ControllerOption = CONTROLLER_ADDRESS,
    microgrid: MicrogridOption = "",
    reason: ReasonOption = "",
    credentials: CredentialsOption = None,
    as_json: JsonOption = False,
) -> None:
    """End a pause, and plan at once."""
    with open_client(controller, microgrid, credentials) as client:
        action = client.resume(reason)
    if as_json:
        print_json(action_to_dict(action))
    else:
        say("Resumed.")
