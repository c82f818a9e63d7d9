"""How the sources' currents differ, at slow speeds, when loads follow the case's model.

The circuit holds loads as admittances, which is right for the first cycles. A governor acts over seconds,
and a load that keeps its power then damps it less. So the circuit is solved at rest once more, with each
bus's true current differentiated by its voltage and the frequency. That is not complex-linear, so real and
imaginary parts are unknowns of their own.
"""

import numpy as np
from scipy.sparse import block_array, diags_array
from scipy.sparse.linalg import splu

from droopflow.model.grid import Grid, Ints
from droopflow.physics.stability.circuit import Circuit, Complexes, OperatingPoint, bus_terms

_NUDGE = 1e-5


def static_response(grid: Grid, point: OperatingPoint, buses: Ints, f: float, circuit: Circuit) -> Complexes:
    """The sources' currents by Re ΔE and Im ΔE of each source, each responder's power, and the frequency.

    The frequency acts here on loads and shunts only: the circuit's inductors have their own answer to it.
    """

    def drawn(voltage_step: complex, f_step: float) -> Complexes:
        moved = point._replace(voltage=point.voltage + voltage_step)
        admittance, injection = bus_terms(grid, moved, buses, f + f_step)
        return admittance * moved.voltage[buses] - injection

    def slope(voltage_step: complex, f_step: float) -> Complexes:
        change = (drawn(voltage_step, f_step) - drawn(-voltage_step, -f_step)) / (2 * _NUDGE)
        return np.concatenate([np.zeros(len(circuit.inductance)), change])

    sources, size = len(circuit.emf), len(circuit.drive)
    admittance = circuit.matrix.diagonal() * (np.arange(size) >= len(circuit.inductance))
    by_real = circuit.matrix + diags_array(slope(_NUDGE, 0.0) - admittance)
    by_imag = 1j * circuit.matrix + diags_array(slope(1j * _NUDGE, 0.0) - 1j * admittance)
    matrix = block_array([[by_real.real, by_imag.real], [by_real.imag, by_imag.imag]], format="csc")
    emf, responders = circuit.drive[:, :sources], circuit.drive[:, sources + 1 :]
    drive = np.column_stack([emf, 1j * emf, responders, -slope(0.0, _NUDGE)])
    solution = splu(matrix).solve(np.vstack([drive.real, drive.imag]))
    return np.asarray(solution[:sources] + 1j * solution[size : size + sources])
