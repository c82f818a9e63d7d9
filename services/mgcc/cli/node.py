"""`mgcc node`: one machine of a Ray cluster."""

from typing import Annotated

import typer

from mgcc.cli.output import say


def command(
    join: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The head to join. Without it, this is the head.")
    ] = None,
    ip: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where the other nodes reach this machine.")
    ] = "127.0.0.1",
    port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="A head's is 6379. Another node takes any free one.")
    ] = None,
    cpus: Annotated[
        int | None, typer.Option(min=0, help="How many workers it takes. Default: its cores.")
    ] = None,
) -> None:
    """Run a node of a Ray cluster, which reports to nobody and needs the cluster's token."""
    from mgcc.cluster.node import HEAD_PORT, run_node

    role = f"a node of {join}" if join else f"the head at {ip}:{port or HEAD_PORT}"
    run_node(
        ip=ip,
        join=join,
        port=port,
        cpus=cpus,
        announce=lambda: say(f"Running {role}. Ctrl-C stops it.", stderr=True),
    )
