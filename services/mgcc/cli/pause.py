"""`mgcc pause`: stop changing settings."""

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
    """Stop changing settings. Those in force are renewed, and plans are made as advice."""
    with open_client(controller, microgrid, credentials) as client:
        action = client.pause(reason)
    if as_json:
        print_json(action_to_dict(action))
    else:
        say("Paused. The units keep their settings until `mgcc resume`.")
