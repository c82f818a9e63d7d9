"""A generator's power at its bus, where its meter is, and behind its output impedance, where its droop is."""

from typing import Any

from droopflow.model.devices import Generator


def impedance_loss_kva(unit: Generator, power_kva: Any, v_pu: Any) -> Any:
    """What the output impedance takes, from the complex power and the voltage at either of its ends.

    The reactance is that at the nominal frequency. Arrays are taken too.
    """
    return complex(unit.output_r_pct, unit.output_x_pct) / 100 * abs(power_kva / v_pu) ** 2 / unit.s_max_kva


def behind_impedance(unit: Generator, terminal_kva: complex, bus_v_pu: float) -> tuple[complex, float]:
    """The power and the voltage that the unit's droop acts on."""
    if not bus_v_pu:
        return terminal_kva, 0.0
    current_pu = (terminal_kva / bus_v_pu).conjugate() / unit.s_max_kva
    v_pu = abs(bus_v_pu + complex(unit.output_r_pct, unit.output_x_pct) / 100 * current_pu)
    return terminal_kva + impedance_loss_kva(unit, terminal_kva, bus_v_pu), v_pu
