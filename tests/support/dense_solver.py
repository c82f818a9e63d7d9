"""A slow, dense load flow to check the kernel against.

It has no active set: limits are smooth clamps that sharpen step by step, with a finite-difference Jacobian.
"""

import numpy as np

from tests.support.equations import Equations, at_frequency


def _smooth_clip(x, low, high, width):
    return 0.5 * (low + high + np.hypot(x - low, width) - np.hypot(x - high, width))


class _System:
    def __init__(self, case):
        self.case, self.equations = case, Equations(case)
        self.buses, self.units = len(case.buses), len(case.generators)

    def unpack(self, x):
        v, e, power = np.split(
            x[..., :-1].copy().view(complex), [self.buses, self.buses + self.units], axis=-1
        )
        return v, e, power * self.equations.rating, x[..., -1:]

    def pressed(self, x):
        """Each unit's power plus a well-scaled measure of its law's pull, and the limits, in ratings."""
        eq, (v, e, power, f) = self.equations, self.unpack(x)
        pull, own = (eq.law(v, e, f) - power) / eq.rating, power / eq.rating
        p = own.real + pull.real * np.minimum(eq.droop["p_droop_pct"], 1)
        q = own.imag + pull.imag * np.minimum(eq.droop["q_droop_pct"] / 5, 1)
        return own, p, q, eq.p_range / eq.rating, eq.q_range / eq.rating

    def residuals(self, x, width):
        eq, (v, e, power, f) = self.equations, self.unpack(x)
        line_current = (v[..., eq.near] - v[..., eq.far]) / at_frequency(eq.line_z, f)
        network = eq.network_residuals(v, line_current, e, np.conj(power / e), power, f)
        own, p, q, p_range, q_range = self.pressed(x)
        p = _smooth_clip(p, *p_range, width)
        circle = np.sqrt(np.maximum(1 - p**2, 0))
        q = _smooth_clip(q, *np.clip(q_range[:, None] if x.ndim > 1 else q_range, -circle, circle), width)
        behind = network[..., -2 * self.units : -self.units]
        parts = np.concatenate([network[..., : self.buses], behind, own - p - 1j * q], axis=-1)
        return np.concatenate([parts.view(float), v[..., :1].imag], axis=-1)

    def newton(self, x, width, tolerance):
        """The root, with the sign of its Jacobian's determinant, or None."""
        for _ in range(25):
            both = self.residuals(np.vstack([x, x + 1e-8 * np.eye(len(x))]), width)
            residual, jacobian = both[0], (both[1:] - both[0]).T / 1e-8
            try:
                step = np.linalg.solve(jacobian, -residual)
            except np.linalg.LinAlgError:
                return None
            if np.abs(step).max() < tolerance:
                return x + step, np.linalg.slogdet(jacobian)[0]
            trials = x + 0.5 ** np.arange(12)[:, None] * step
            # Judging a trial by the step that it would need makes the search blind to scaling.
            lengths = np.linalg.norm(np.linalg.solve(jacobian, self.residuals(trials, width).T), axis=0)
            better = np.flatnonzero(lengths < np.linalg.norm(step))
            if not len(better):
                return None
            x = trials[better[0]]
        return None

    def is_anchored(self, x):
        """Whether something sets the frequency and the voltage: a unit on its droop, or load that yields."""
        own, p, q, _, _ = self.pressed(x)
        eq = self.equations
        by_frequency = eq.load.real @ eq.model["p_frequency_factor"] > 0
        by_voltage = eq.model["p_voltage_exponent"].any() or eq.model["q_voltage_exponent"].any()
        free_p, free_q = (
            np.isclose(own.real, p, atol=1e-8, rtol=0),
            np.isclose(own.imag, q, atol=1e-8, rtol=0),
        )
        return (by_frequency or free_p.any()) and (by_voltage or free_q.any())


def solve_dense(case):
    """The bus voltages, the units' kVA and the per-unit frequency, or None."""
    system = _System(case)
    flat = np.concatenate([np.ones(system.buses + system.units), np.full(system.units, 0.4 + 0.2j)])
    x, signs = np.append(flat.view(float), 1.0), []
    with np.errstate(all="ignore"):
        for width in (0.3, 0.1, 0.02, 2e-3, 1e-4, 0.0):
            found = system.newton(x, width, 1e-2 if width else 1e-9)
            if found is not None:
                x, signs = found[0], [*signs, found[1]]
    v, _, power, f = system.unpack(x)
    if found is None or signs[0] != signs[-1] or not system.is_anchored(x):
        return None
    v = v * np.sign(v[0].real)
    return (v, power, f[0]) if 0.5 < f[0] < 1.5 and 0.1 < np.abs(v).min() <= np.abs(v).max() < 2 else None
