"""`mgcc agent`: the agents of generators, renewables and dump loads."""

from contextlib import AsyncExitStack
from pathlib import Path
from typing import Annotated

import typer

from droopflow.errors import InputError
from mgcc.cli.service_options import (
    CONTROLLER_ADDRESS,
    PLANT_ADDRESS,
    ControllerOption,
    CredentialsOption,
    MicrogridOption,
    StopWithStdinOption,
    client_credentials,
    require_seconds,
)


def command(
    units: Annotated[
        list[str] | None,
        typer.Argument(metavar="[UNIT]...", help="Unit ids; all of the plant's, or the file's, if left out."),
    ] = None,
    controller: ControllerOption = CONTROLLER_ADDRESS,
    plant: Annotated[str, typer.Option(metavar="HOST:PORT", help="The plant's address.")] = PLANT_ADDRESS,
    device_file: Annotated[
        Path | None, typer.Option("--devices", metavar="FILE", help="Modbus devices, not the plant.")
    ] = None,
    device: Annotated[
        str | None,
        typer.Option(metavar="FILE.py:CLASS", help="Your device class (or MODULE:CLASS), not the plant."),
    ] = None,
    device_option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="An argument of that class; repeatable.")
    ] = None,
    microgrid: MicrogridOption = "",
    credentials: CredentialsOption = None,
    telemetry_period: Annotated[float, typer.Option(metavar="SECONDS", help="Time between reports.")] = 1.0,
    stop_with_stdin: StopWithStdinOption = False,
) -> None:
    """Run an agent for each unit: apply the controller's settings to its device, and report back."""
    from mgcc.cli.logs import configure_logging
    from mgcc.rpc.lifetime import Lifetime

    with Lifetime(stop_with_stdin=stop_with_stdin) as lifetime:
        from mgcc.agents.agent import Agent, run_all
        from mgcc.agents.loading import own_devices, simulated_devices
        from mgcc.agents.modbus.opening import open_devices
        from mgcc.rpc.refusals import explained
        from mgcc.rpc.transport import open_async_channel

        require_seconds("--telemetry-period", telemetry_period, least_s=0.01)
        if device_option and device is None:
            raise InputError("--device-option has no class to go to; add --device")
        if device_file is not None and device is not None:
            raise InputError("--devices and --device both say what the units are; leave one out")
        configure_logging()

        async def run() -> None:
            async with AsyncExitStack() as channels:
                if device_file is not None:
                    devices = await channels.enter_async_context(open_devices(device_file, units or []))
                elif device is None:
                    to_plant = await channels.enter_async_context(open_async_channel(plant))
                    devices = await simulated_devices(to_plant, plant, units or [], microgrid)
                else:
                    devices = own_devices(device, units or [], device_option or [])
                # A channel each, because a unit's credentials speak for that unit alone.
                links = []
                for unit_id, each in devices.items():
                    channel = open_async_channel(controller, client_credentials(credentials, unit_id=unit_id))
                    agent = Agent(unit_id, each, microgrid_id=microgrid, telemetry_period_s=telemetry_period)
                    links.append((agent, await channels.enter_async_context(channel)))
                with explained("controller", controller):
                    await run_all(links)

        lifetime.run(run())
