"""The circuit as its sources see it, with a few states however many buses it has.

With ξ = √inductance·J, the circuit is ξ = R·u − σ·M·ξ, where M is the inverse of its matrix between the
inductors. Block Arnoldi projects this on span(R, M·R, M²·R, …), which matches the leading moments about
σ = 0. A passive circuit has M + Mᴴ ≥ 0, and an orthogonal projection keeps that, so the reduced circuit
has no unstable mode of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from droopflow.physics.stability.circuit import Circuit, Complexes

# The basis grows until what it leaves out is below TOLERANCE at |σ| = REACH. The error in a mode is about
# the square of that.
REACH = 5.0
TOLERANCE = 1e-3
# A mode with a shorter time constant, in units of 1/ω_nom, follows its input at once.
LEAST_TIME_CONSTANT = 1e-6


class Terminals(NamedTuple):
    """Source currents = direct·u + outputs·z, where time_constant·σ·z = inputs·u − z."""

    direct: Complexes
    inputs: Complexes
    outputs: Complexes
    time_constant: Complexes


def reduce_circuit(circuit: Circuit) -> Terminals:
    """Reduce a circuit with one sparse factorisation."""
    sources, size = len(circuit.emf), len(circuit.drive)
    factors = splu(circuit.matrix, relax=1, panel_size=1)
    static = factors.solve(circuit.drive)
    inductors = np.flatnonzero(circuit.inductance)
    root = np.sqrt(circuit.inductance[inductors])[:, np.newaxis]
    start = root * static[inductors]

    basis = np.zeros((len(inductors), 0), dtype=np.complex128)
    responses = np.zeros((size, 0), dtype=np.complex128)
    # Every direction of the first block counts, however weak: the units' gains may magnify it.
    block, strength, _ = np.linalg.svd(start, full_matrices=False)
    block = block[:, strength > 1e-12 * strength.max(initial=0.0)]
    weight = np.ones(block.shape[1])
    while block.shape[1]:
        forcing = np.zeros((size, block.shape[1]), dtype=np.complex128)
        forcing[inductors] = root * block
        response = factors.solve(forcing)
        basis, responses = np.hstack([basis, block]), np.hstack([responses, response])
        rest = root * response[inductors] * (REACH * weight)
        for _pass in range(2):
            rest -= basis @ (basis.conj().T @ rest)
        block, strength, _ = np.linalg.svd(rest, full_matrices=False)
        block, weight = block[:, strength > TOLERANCE], np.minimum(strength[strength > TOLERANCE], 1.0)

    time_constant, shapes = np.linalg.eig(basis.conj().T @ (root * responses[inductors]))
    slow = np.abs(time_constant) > LEAST_TIME_CONSTANT
    inputs = np.linalg.solve(shapes, basis.conj().T @ start)[slow]
    outputs = responses[:sources] @ shapes[:, slow] / time_constant[slow]
    return Terminals(
        static[:sources] - outputs @ inputs,
        np.asarray(inputs, dtype=np.complex128),
        outputs,
        np.asarray(time_constant[slow], dtype=np.complex128),
    )
