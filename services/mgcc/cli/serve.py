"""`mgcc serve`: the controller."""

import asyncio
import sys
from typing import Annotated

import typer

from droopflow.errors import InputError
from mgcc.cli.output import CaseArgument, print_json, say
from mgcc.cli.service_options import (
    CONTROLLER_ADDRESS,
    METRICS_ADDRESS,
    AnnounceOption,
    ListenOption,
    MetricsOption,
    StopWithStdinOption,
    require_seconds,
)

DEFAULT_WORKERS = 2


def command(
    source: CaseArgument,
    listen: ListenOption = CONTROLLER_ADDRESS,
    metrics: MetricsOption = METRICS_ADDRESS,
    deadline: Annotated[float, typer.Option(metavar="SECONDS", help="Time to plan an interval.")] = 30.0,
    ack_timeout: Annotated[float, typer.Option(metavar="SECONDS", help="Time for agents to answer.")] = 5.0,
    workers: Annotated[
        int | None,
        typer.Option(min=0, help=f"Ray workers ({DEFAULT_WORKERS} if embedded); 0 plans in-process."),
    ] = None,
    ray: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use a running Ray cluster.")] = None,
    seed: Annotated[int, typer.Option(help="Seed of each search.")] = 0,
    budget: Annotated[int | None, typer.Option(help="Candidates that each search may try.")] = None,
    as_json: AnnounceOption = False,
    stop_with_stdin: StopWithStdinOption = False,
) -> None:
    """Run the controller: plan each forecast, and stream the settings to the agents."""
    from mgcc.rpc.lifetime import Lifetime, log_to_stderr

    with Lifetime(stop_with_stdin=stop_with_stdin) as lifetime:
        from droopflow.io.case_file import load_case
        from droopflow.search.options import SearchOptions
        from mgcc.cluster import open_executor
        from mgcc.controller.planner import DispatchPlanner
        from mgcc.controller.server import open_controller
        from mgcc.rpc.transport import check_can_listen

        require_seconds("--deadline", deadline, least_s=0.01)
        require_seconds("--ack-timeout", ack_timeout, least_s=0.01)
        options = SearchOptions(seed=seed, budget=budget)
        case = load_case(source)
        if not case.generators:
            raise InputError(f"{source}: the case has no generators to control; add one")
        check_can_listen(listen)
        check_can_listen(metrics)
        log_to_stderr()
        if workers is None and ray is None:
            workers = DEFAULT_WORKERS

        async def serve(planner: DispatchPlanner) -> None:
            async with open_controller(
                [(case, planner)], address=listen, metrics_address=metrics, ack_timeout_s=ack_timeout
            ) as bound:
                if as_json:
                    print_json(vars(bound) | {"microgrid_id": case.name})
                else:
                    say(f"Controlling {case.name} at {bound.address}")
                    say(f"Metrics at http://{bound.metrics_address}/metrics")
                sys.stdout.flush()
                await asyncio.Future()

        with (
            open_executor(workers=workers, address=ray) as executor,
            DispatchPlanner(executor, options, deadline_s=deadline) as planner,
        ):
            lifetime.check()
            planner.warm_up(case)
            lifetime.run(serve(planner))
