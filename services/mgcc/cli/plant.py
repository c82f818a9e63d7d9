"""`mgcc plant`: the simulator behind the agents."""

import asyncio
import sys
from datetime import UTC, datetime, timedelta
from typing import Annotated

import typer

from mgcc.cli.output import CaseArgument, print_json, say
from mgcc.cli.service_options import (
    PLANT_ADDRESS,
    AnnounceOption,
    ListenOption,
    StepOption,
    StopWithStdinOption,
    require_seconds,
)


def command(
    source: CaseArgument,
    listen: ListenOption = PLANT_ADDRESS,
    actuals: Annotated[
        str | None, typer.Option(metavar="FILE", help="A forecast table of the load and wind that do happen.")
    ] = None,
    step: StepOption = 900.0,
    as_json: AnnounceOption = False,
    stop_with_stdin: StopWithStdinOption = False,
) -> None:
    """Simulate a microgrid for agents to act on."""
    from mgcc.rpc.lifetime import Lifetime, log_to_stderr

    with Lifetime(stop_with_stdin=stop_with_stdin) as lifetime:
        from droopflow.io.case_file import load_case
        from droopflow.io.forecast_file import read_forecasts
        from mgcc.agents.plant import Plant, open_plant
        from mgcc.controller.timetable import timetable
        from mgcc.rpc.transport import check_can_listen

        case = load_case(source)
        require_seconds("--step", step, least_s=0.01)
        rows = [] if actuals is None else read_forecasts(actuals, case)
        check_can_listen(listen)
        log_to_stderr()

        async def serve(plant: Plant) -> None:
            course = timetable(rows, now=datetime.now(UTC), step=timedelta(seconds=step))
            async with open_plant(plant, listen) as address:
                if as_json:
                    print_json({"address": address, "microgrid_id": case.name})
                else:
                    say(f"Simulating {case.name} at {address}")
                sys.stdout.flush()
                await plant.follow(course)
                await asyncio.Future()

        lifetime.run(serve(Plant(case)))
