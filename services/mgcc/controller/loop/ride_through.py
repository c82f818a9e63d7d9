"""Which losses need an operator. Many healthy sites never survive some, so only a turn for the worse does.

The plans carry the marks, so the alert outlasts a restart with them.
"""

from collections.abc import Container

from mgcc.v1 import controller_pb2 as api


def mark_lost_ride_through(plan: api.Plan, before: api.Plan | None) -> None:
    """Set `survived_before` on a plan's losses, from the plan before it."""
    once = {loss.unit_id for loss in before.losses if loss.survives or loss.survived_before} if before else ()
    for loss in plan.losses:
        loss.survived_before = not loss.survives and loss.unit_id in once


def ride_through_alert(plan: api.Plan | None, in_service: Container[str]) -> str:
    """The alert's message, or nothing. It has no figures: each change of it is logged and stored."""
    losses = plan.losses if plan else ()
    unit_ids = [loss.unit_id for loss in losses if loss.survived_before and loss.unit_id in in_service]
    return f"the grid would no longer survive the loss of {' or '.join(unit_ids)}" if unit_ids else ""
