"""The droop loops of ideal sources closed round the reduced circuit, for any gains at one operating point.

Each source has an angle δ and filtered powers P̃ and Q̃:

    dδ/dt = −ω_nom·m·P̃        Δ|E| = −n·Q̃        d(P̃ + jQ̃)/dt = corner·(E·conj(I) − P̃ − jQ̃)

The frame turns with one source, which removes the mode at zero: turning a whole island changes nothing.
"""

import numpy as np
from scipy.linalg import eig

from droopflow.model.grid import Bools, Floats, Ints
from droopflow.physics.stability.circuit import Circuit, Complexes
from droopflow.physics.stability.reduction import reduce_circuit

# Stands for a gain of zero where gains are combined as conductances in parallel.
_TINY_GAIN = 1e-100


def in_parallel(gain: Floats, rating: Floats, corner: Floats, source: Ints) -> tuple[Floats, Floats]:
    """Each source's gain on the common base, and its filter's corner, from those of its units."""
    stiffness = rating / np.maximum(gain, _TINY_GAIN)
    total = np.bincount(source, stiffness)
    joint_corner = total / np.bincount(source, stiffness / corner)
    return np.where(total < 1e-50 / _TINY_GAIN, 1 / total, 0.0), joint_corner


class IdealIsland:
    """The states are the sources' δ, P̃ and Q̃, then the real and the imaginary parts of the circuit's."""

    def __init__(self, circuit: Circuit, units: Ints, rating: Floats, corner: Floats, omega: float) -> None:
        self.units, self._rating, self._corner, self._omega = units, rating, corner, omega
        self._source = circuit.source_of_unit
        terminals, emf = reduce_circuit(circuit), circuit.emf
        n, order = len(emf), len(terminals.time_constant)
        self._sources = n
        # The circuit's inputs and states by the model's, with Δ|E| in the place of Q̃.
        u = np.zeros((n + 1, 3 * n + 2 * order), dtype=np.complex128)
        u[:n, :n], u[:n, 2 * n : 3 * n] = np.diag(1j * emf), np.diag(emf / np.abs(emf))
        u[n, :n] = 1j * np.bincount(self._source) / len(units)
        z = np.hstack([np.zeros((order, 3 * n)), np.eye(order), 1j * np.eye(order)])
        current = terminals.direct @ u + terminals.outputs @ z
        power = (circuit.power / emf)[:, np.newaxis] * u[:n] + emf[:, np.newaxis] * current.conj()
        rate = (omega / terminals.time_constant)[:, np.newaxis] * (terminals.inputs @ u - z)
        self._open_loop = np.vstack([np.zeros((n, u.shape[1])), power.real, power.imag, rate.real, rate.imag])
        turned = terminals.inputs @ u[:, :n].sum(axis=1)
        self._rotation = np.concatenate([np.ones(n), np.zeros(2 * n), turned.real, turned.imag])

    def _in_parallel(self, gain: Floats) -> tuple[Floats, Floats]:
        return in_parallel(gain[self.units], self._rating, self._corner, self._source)

    def _matrix(self, p_gain: Floats, q_gain: Floats) -> tuple[Floats, Bools]:
        """The state matrix, and which states it keeps."""
        (p_slope, p_corner), (q_slope, q_corner) = self._in_parallel(p_gain), self._in_parallel(q_gain)
        n, matrix = self._sources, self._open_loop.copy()
        angles, filters = np.arange(n), np.arange(n, 3 * n)
        matrix[:, 2 * n : 3 * n] *= -q_slope
        matrix[filters, filters] -= 1.0
        matrix[n : 3 * n] *= np.concatenate([p_corner, q_corner])[:, np.newaxis]
        matrix[angles, n + angles] = -self._omega * p_slope
        frame = int(p_slope.argmin())
        matrix[:, n + frame] += self._omega * p_slope[frame] * self._rotation
        # An isochronous source never moves against the frame, which is then isochronous too.
        kept = np.ones(len(matrix), dtype=np.bool_)
        kept[:n] = (p_slope > 0) & (angles != frame)
        return matrix[kept][:, kept], kept

    def modes(self, p_gain: Floats, q_gain: Floats) -> Complexes:
        """The eigenvalues, in 1/s."""
        return np.asarray(np.linalg.eigvals(self._matrix(p_gain, q_gain)[0]), dtype=np.complex128)

    def participation(self, p_gain: Floats, q_gain: Floats) -> Floats:
        """Each unit's share of the participation factors of the worst mode."""
        matrix, kept = self._matrix(p_gain, q_gain)
        values, left, right = eig(matrix, left=True)
        worst, n = values.real.argmax(), self._sources
        factors = np.zeros(len(kept), dtype=np.complex128)
        factors[kept] = left[:, worst].conj() * right[:, worst]
        # In a fixed frame the angles' factors do not depend on the choice of frame. The left vector is then
        # orthogonal to the rotation, and the right one gains the frame's own swing.
        p_slope = self._in_parallel(p_gain)[0]
        frame = int(p_slope.argmin())
        if p_slope[frame] > 0 and values[worst] != 0:
            row, column = np.zeros_like(factors), np.zeros_like(factors)
            row[kept], column[kept] = left[:, worst].conj(), right[:, worst]
            row[frame] = -row @ self._rotation
            column -= self._rotation * self._omega * p_slope[frame] * column[n + frame] / values[worst]
            factors = row * column
        by_source = np.abs(factors[: 3 * n]).reshape(3, n).sum(axis=0)
        shares = self._rating * (by_source / np.bincount(self._source, self._rating))[self._source]
        return np.asarray(shares / (shares.sum() or 1.0))
