"""Why a flow has no equilibrium, in the user's words."""

from droopflow.physics.flow_result import Cause
from droopflow.physics.kernel import tables

# For each status: its cause, what happened, the unit of the imbalance, and the remedy.
FAILURES: dict[int, tuple[Cause, str, str, str]] = {
    tables.SHORTAGE: ("shortage", "too little generation", "kW", "shed load or add a generator"),
    tables.SURPLUS: ("surplus", "a surplus of generation", "kW", "curtail renewables or use a dump load"),
    tables.REACTIVE_SHORTAGE: (
        "voltage_collapse",
        "voltage collapse for lack of reactive power",
        "kvar",
        "shed load, or add a capacitor or a generator",
    ),
    tables.REACTIVE_SURPLUS: (
        "surplus",
        "a surplus of reactive power",
        "kvar",
        "take out capacitors or lower the units' q_min_kvar",
    ),
    tables.COLLAPSE: ("voltage_collapse", "voltage collapse", "", "shed load or strengthen the network"),
}


def explain(status: int, imbalance_kva: float) -> tuple[Cause, str]:
    """The cause of a failed flow, and a sentence for the user."""
    cause, what, unit, remedy = FAILURES[status]
    amount = (
        f" (about {imbalance_kva:,.{0 if imbalance_kva >= 10 else 2}f} {unit})"
        if unit and imbalance_kva
        else ""
    )
    return cause, f"no equilibrium: {what}{amount}; {remedy}"
