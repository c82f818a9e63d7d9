"""`mgcc adopt`: take on another topology."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Annotated, Any

import typer

from droopflow.errors import InputError
from mgcc.cli.actions import ReasonOption, open_client
from mgcc.cli.output import JsonOption, OpenOption, print_json, say, split_list
from mgcc.cli.service_options import CONTROLLER_ADDRESS, ControllerOption, CredentialsOption, MicrogridOption

_PLANT_TIMEOUT_S = 30.0


def command(
    open_lines: OpenOption = None,
    study: Annotated[
        int | None, typer.Option(metavar="ID", min=1, max=2**53, help="A reconfigure study with a result.")
    ] = None,
    entry: Annotated[
        int, typer.Option(min=0, max=2**31, help="A plan of its front, from 1; 0 is the chosen one.")
    ] = 0,
    check: Annotated[bool, typer.Option("--check", help="Make every check, and change nothing.")] = False,
    plant: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Also switch this simulated plant.")
    ] = None,
    controller: ControllerOption = CONTROLLER_ADDRESS,
    microgrid: MicrogridOption = "",
    reason: ReasonOption = "",
    credentials: CredentialsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Plan on another topology from now on. The controller operates no switch."""
    from mgcc.rpc.messages import as_dict
    from mgcc.rpc.refusals import explained
    from mgcc.rpc.transport import open_channel
    from mgcc.v1 import controller_pb2 as api
    from mgcc.v1 import plant_pb2, plant_pb2_grpc

    if (open_lines is None) == (study is None) or (entry and study is None):
        raise InputError("give either --open IDS, or --study ID with an optional --entry")
    request = api.AdoptTopologyRequest(
        reason=reason,
        check_only=check,
        open_lines=None if open_lines is None else api.LineIds(ids=split_list(open_lines)),
        entry=None if study is None else api.FrontEntry(study_id=study, number=entry),
    )
    with open_client(controller, microgrid, credentials) as client, ExitStack() as stack:
        simulator: Any = None
        if plant is not None and not check:
            # A plant that is not there is found out before the controller has changed.
            simulator = plant_pb2_grpc.PlantServiceStub(stack.enter_context(open_channel(plant)))
            name = client.status().microgrid_id
            with explained("plant", plant):
                simulator.GetState(plant_pb2.GetStateRequest(microgrid_id=name), timeout=_PLANT_TIMEOUT_S)
        action = client.adopt(request)
        topology = action.topology
        if simulator is not None:
            with explained("plant", str(plant)):
                switching = plant_pb2.SetOpenLinesRequest(open_lines=topology.open_lines)
                simulator.SetOpenLines(switching, timeout=_PLANT_TIMEOUT_S)
    if as_json:
        outcome = {"action": action.kind, "operator": action.operator, "adopted": not check}
        print_json(outcome | as_dict(topology) | {"study_id": topology.study_id})
        return
    say(f"{'It can be adopted' if check else 'Adopted'}. Open lines: {_listed(topology.open_lines)}")
    say(f"To close: {_listed(topology.closes)}. To open: {_listed(topology.opens)}.")
    for fault in topology.faults_until_replanned:
        say(f"until a new plan is rolled out: {fault}")


def _listed(ids: Sequence[str]) -> str:
    return ", ".join(ids) or "none"
