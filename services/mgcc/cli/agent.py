"""`mgcc agent`: the agents of generators and dump loads."""

from typing import Annotated

import typer

from mgcc.cli.service_options import (
    CONTROLLER_ADDRESS,
    PLANT_ADDRESS,
    ControllerOption,
    MicrogridOption,
    StopWithStdinOption,
    require_seconds,
)


def command(
    units: Annotated[
        list[str] | None,
        typer.Argument(metavar="[UNIT]...", help="Unit ids; all of the plant's if left out."),
    ] = None,
    controller: ControllerOption = CONTROLLER_ADDRESS,
    plant: Annotated[str, typer.Option(metavar="HOST:PORT", help="The plant's address.")] = PLANT_ADDRESS,
    microgrid: MicrogridOption = "",
    telemetry_period: Annotated[float, typer.Option(metavar="SECONDS", help="Time between reports.")] = 1.0,
    stop_with_stdin: StopWithStdinOption = False,
) -> None:
    """Run an agent for each unit: apply the controller's settings to the plant, and report back."""
    from mgcc.rpc.lifetime import Lifetime, log_to_stderr

    with Lifetime(stop_with_stdin=stop_with_stdin) as lifetime:
        from mgcc.agents.agent import run_simulated_agents

        require_seconds("--telemetry-period", telemetry_period, least_s=0.01)
        log_to_stderr()
        lifetime.run(
            run_simulated_agents(
                units or [],
                controller=controller,
                plant=plant,
                microgrid_id=microgrid,
                telemetry_period_s=telemetry_period,
            )
        )
