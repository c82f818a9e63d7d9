"""The droop loops closed round the reduced circuit, for any gains at one operating point.

Each source has an angle δ and filtered powers P̃ and Q̃:

    dδ/dt = −ω_nom·m·P̃        Δ|E| = −n·Q̃        d(P̃ + jQ̃)/dt = corner·(E·conj(I) − P̃ − jQ̃)

The frame turns with one source, which removes the mode at zero: turning a whole island changes nothing.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eig

from droopflow.blas import one_blas_thread
from droopflow.errors import InfeasibleError
from droopflow.model.grid import Bools, Floats, Grid, Ints
from droopflow.physics.batch import Flows
from droopflow.physics.kernel import tables
from droopflow.physics.stability.circuit import Circuit, Complexes, OperatingPoint, build_circuit
from droopflow.physics.stability.reduction import reduce_circuit
from droopflow.physics.topology import Topology

# A mode that decays more slowly cannot be told from an undamped one.
LEAST_DECAY_PER_S = 1e-7
# Stands for a gain of zero where gains are combined as conductances in parallel.
_TINY_GAIN = 1e-100


class IslandModel:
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
        """Each source's gain on the common base, and its filter's corner."""
        stiffness = self._rating / np.maximum(gain[self.units], _TINY_GAIN)
        total = np.bincount(self._source, stiffness)
        corner = total / np.bincount(self._source, stiffness / self._corner)
        return np.where(total < 1e-50 / _TINY_GAIN, 1 / total, 0.0), corner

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


@dataclass(frozen=True)
class LinearModel:
    """Every island at one operating point. Gains are as in `Points`, with an entry for each unit."""

    islands: tuple[IslandModel, ...]

    def modes(self, p_gain: Floats, q_gain: Floats) -> Complexes:
        """The eigenvalues of all islands, in 1/s."""
        with one_blas_thread():
            return np.concatenate([island.modes(p_gain, q_gain) for island in self.islands])

    def worst_mode(self, p_gain: Floats, q_gain: Floats) -> complex:
        """The mode farthest to the right; of a pair, the upper one."""
        modes = self.modes(p_gain, q_gain)
        worst = modes[modes.real.argmax()]
        return complex(worst.real, abs(worst.imag))

    def is_stable(self, p_gain: Floats, q_gain: Floats) -> bool:
        """Whether every mode decays."""
        return self.worst_mode(p_gain, q_gain).real < -LEAST_DECAY_PER_S

    def participation(self, p_gain: Floats, q_gain: Floats) -> Floats:
        """Each unit's share in the worst mode; 0 outside that mode's island."""
        shares = np.zeros(len(p_gain))
        with one_blas_thread():
            island = max(self.islands, key=lambda island: island.modes(p_gain, q_gain).real.max())
            shares[island.units] = island.participation(p_gain, q_gain)
        return shares


def linearise(
    grid: Grid, topology: Topology, flows: Flows, row: int = 0, *, closed: Bools | None = None
) -> LinearModel:
    """The model of one flow of a batch that was solved with phasors.

    Where the batch has several trees, `closed` must give the closed branches of that flow.
    """
    if not len(flows.raw.voltage):
        raise ValueError('the flows must be solved with detail="phasors"')
    if closed is None and any(len(island.trees) > 1 for island in topology.islands):
        raise ValueError("the topology has several trees; give this flow's closed branches")
    if (flows.summary[:, tables.STATUS, row] != tables.CONVERGED).any():
        raise InfeasibleError("no equilibrium, so there is no operating point to assess")
    point = OperatingPoint(
        points=flows.points.take([row]),
        closed=grid.closed if closed is None else closed,
        voltage=flows.raw.voltage[0::2, row] + 1j * flows.raw.voltage[1::2, row],
        unit_power=flows.unit_p[row] + 1j * flows.unit_q[row],
        unit_v=flows.unit_v[row],
    )
    rating, omega = point.points.rating[0], math.tau * grid.case.frequency_hz
    corner = np.array([unit.power_filter_rad_s for unit in grid.case.generators])
    islands = []
    with one_blas_thread():
        for island, frequency in zip(topology.islands, flows.frequency[row], strict=True):
            buses = np.unique(island.trees[0, : island.size, tables.BUS])
            units = island.units[rating[island.units] > 0]
            circuit = build_circuit(grid, point, buses, units, float(frequency))
            islands.append(IslandModel(circuit, units, rating[units], corner[units], omega))
    return LinearModel(tuple(islands))
