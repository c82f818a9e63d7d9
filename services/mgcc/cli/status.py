"""`mgcc status`: the state of a running controller."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mgcc.cli.output import JsonOption, console, print_json, say, table
from mgcc.cli.service_options import CONTROLLER_ADDRESS, ControllerOption, MicrogridOption

if TYPE_CHECKING:
    from mgcc.v1.controller_pb2 import GetStatusResponse, Plan, UnitStatus


def command(
    controller: ControllerOption = CONTROLLER_ADDRESS,
    microgrid: MicrogridOption = "",
    as_json: JsonOption = False,
) -> None:
    """Show the present interval, the latest plan, and what each unit runs and measures."""
    from mgcc.controller.client import ControllerClient

    with ControllerClient(controller, microgrid_id=microgrid) as client:
        status = client.status()
        plan = client.plan(status.plan_version) if status.plan_version else None
    if as_json:
        print_json(_document(status, plan))
    else:
        _show(status, plan)


def _document(status: GetStatusResponse, plan: Plan | None) -> dict[str, Any]:
    from mgcc.controller.client import interval_to_dict
    from mgcc.rpc.messages import as_dict
    from mgcc.v1.controller_pb2 import UnitKind

    return {
        "microgrid_id": status.microgrid_id,
        "version": status.plan_version,
        "interval": interval_to_dict(status.interval) if status.HasField("interval") else None,
        "queued_intervals": status.queued_intervals,
        "expected_metrics": dict(sorted(plan.expected.metrics.items())) if plan else None,
        "units": [
            {
                "id": unit.unit_id,
                "kind": UnitKind.Name(unit.kind).removeprefix("UNIT_KIND_").lower(),
                "connected": unit.connected,
                "desired_version": unit.desired_version,
                "running_version": unit.running_version,
                "refusal": unit.refusal,
                "setting": as_dict(plan.settings[unit.unit_id]) if plan and unit.desired_version else None,
                "measurement": as_dict(unit.measurement) if unit.HasField("measurement") else None,
            }
            for unit in status.units
        ],
    }


def _show(status: GetStatusResponse, plan: Plan | None) -> None:
    from mgcc.controller.client import describe_interval

    interval = (
        describe_interval(status.interval) if status.HasField("interval") else "no interval has started"
    )
    say(f"{status.microgrid_id}: {interval}")
    if plan:
        fuel, frequency_hz = plan.expected.metrics["fuel"], plan.expected.frequency_hz
        say(f"Plan {plan.version} expects {frequency_hz:.3f} Hz and fuel of {fuel:,.1f} per hour.")
    say(f"Forecasts waiting: {status.queued_intervals}\n")
    headers = ["unit", "agent", "wanted", "running", "P kW", "Q kvar", "V pu", "f Hz"]
    console().print(table("Units", headers, map(_unit_row, status.units)))
    for unit in status.units:
        if unit.refusal:
            say(f"{unit.unit_id} refused version {unit.desired_version}: {unit.refusal}")


def _unit_row(unit: UnitStatus) -> list[str]:
    meters = unit.measurement
    figures = [
        f"{meters.p_kw:.1f}",
        f"{meters.q_kvar:.1f}",
        f"{meters.v_pu:.4f}",
        f"{meters.frequency_hz:.3f}",
    ]
    return [
        unit.unit_id,
        "connected" if unit.connected else "away",
        str(unit.desired_version or "-"),
        str(unit.running_version or "-"),
        *(figures if unit.HasField("measurement") else ["-"] * len(figures)),
    ]
