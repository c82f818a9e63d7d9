"""`mgcc plant`: the simulator behind the agents."""

import asyncio
import sys

from mgcc.cli.output import CaseArgument, print_json, say
from mgcc.cli.service_options import PLANT_ADDRESS, AnnounceOption, ListenOption, StopWithStdinOption


def command(
    source: CaseArgument,
    listen: ListenOption = PLANT_ADDRESS,
    as_json: AnnounceOption = False,
    stop_with_stdin: StopWithStdinOption = False,
) -> None:
    """Simulate a microgrid for agents to act on."""
    from mgcc.rpc.lifetime import Lifetime, log_to_stderr

    with Lifetime(stop_with_stdin=stop_with_stdin) as lifetime:
        from droopflow.io.case_file import load_case
        from mgcc.agents.plant import Plant, open_plant
        from mgcc.rpc.transport import check_can_listen

        case = load_case(source)
        check_can_listen(listen)
        log_to_stderr()

        async def serve(plant: Plant) -> None:
            async with open_plant(plant, listen) as address:
                if as_json:
                    print_json({"address": address, "microgrid_id": case.name})
                else:
                    say(f"Simulating {case.name} at {address}")
                sys.stdout.flush()
                await asyncio.Future()

        lifetime.run(serve(Plant(case)))
