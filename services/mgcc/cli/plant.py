"""`mgcc plant`: the simulator behind the agents."""

import asyncio
import sys
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Any, BinaryIO

import typer

from droopflow.errors import InputError
from mgcc.cli.flags import reads_series, refuse_series_flags
from mgcc.cli.output import CaseArgument, print_json, say
from mgcc.cli.service_options import (
    PLANT_ADDRESS,
    AnnounceOption,
    InsecureOption,
    ListenOption,
    StepOption,
    StopWithStdinOption,
    require_seconds,
    server_security,
)


@reads_series(after="actuals")
def command(
    source: CaseArgument,
    listen: ListenOption = PLANT_ADDRESS,
    actuals: Annotated[
        str | None, typer.Option(metavar="FILE", help="A forecast table of the load and wind that do happen.")
    ] = None,
    step: StepOption = 900.0,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Add a JSON line to it for every state of the plant.")
    ] = None,
    insecure: InsecureOption = False,
    as_json: AnnounceOption = False,
    stop_with_stdin: StopWithStdinOption = False,
    **reading: Any,
) -> None:
    """Simulate a microgrid for agents to act on."""
    from mgcc.cli.logs import configure_logging
    from mgcc.rpc.lifetime import Lifetime

    with Lifetime(stop_with_stdin=stop_with_stdin) as lifetime, ExitStack() as files:
        from droopflow.io.case_file import load_case
        from droopflow.io.forecast_file import read_forecasts
        from mgcc.client.timetable import timetable
        from mgcc.plant.service import open_plant
        from mgcc.plant.simulator import Plant
        from mgcc.rpc.transport import check_can_listen

        case = load_case(source)
        require_seconds("--step", step, least_s=0.01)
        if actuals is None:
            refuse_series_flags(reading, without="--actuals")
        rows = [] if actuals is None else read_forecasts(actuals, case, **reading)
        security = server_security(None, insecure=insecure)
        check_can_listen(listen, security)
        states = None if record is None else files.enter_context(_open_record(record))
        configure_logging()

        async def serve(plant: Plant) -> None:
            course = timetable(rows, now=datetime.now(UTC), step=timedelta(seconds=step))
            async with open_plant(plant, listen, security) as address:
                if as_json:
                    print_json({"address": address, "microgrid_id": case.name})
                else:
                    say(f"Simulating {case.name} at {address}")
                sys.stdout.flush()
                await plant.follow(course)
                await asyncio.Future()

        lifetime.run(serve(Plant(case, record=states)))


def _open_record(path: Path) -> BinaryIO:
    try:
        # Unbuffered, so that a state is in the file before its agent hears of it.
        return path.open("ab", buffering=0)
    except OSError as error:
        raise InputError(f"--record: cannot write {path}: {error.strerror}; name another file") from None
