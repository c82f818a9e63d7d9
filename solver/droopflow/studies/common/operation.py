"""Droop settings and dump-load setpoints, searched in dispatch space.

Any operating point can be had with any gains, by moving the setpoints. So a candidate states what it
wants (each unit's P and Q, each dump load's power, the voltage level, and the gains), one flow shares
the remaining imbalance by rating, and the droop lines are then laid through the resulting point. That
is smooth and well scaled, where a search of raw (f0, v0, gain) is not.
"""

from typing import NamedTuple

import numpy as np

from droopflow.model.case import Case
from droopflow.model.grid import Floats, Points, to_grid
from droopflow.physics.batch import Detail, Flows, solve_batch
from droopflow.physics.kernel import tables
from droopflow.physics.to_settings import island_of_unit
from droopflow.physics.topology import topology_of
from droopflow.safety.band import at_corners, corners_of
from droopflow.safety.breaches import breaches, pinned
from droopflow.safety.gains import Gains, gain_bounds
from droopflow.safety.held import Held, held_cases
from droopflow.safety.mixtures import mix

# Room beyond a unit's limits, in ratings: its share of the imbalance must not keep it from a limit.
_OVERHANG = 0.05
# The most that a screened plan gives up, as a share of an objective, for each of two comforts: gains in the
# middle of their range, and voltages near 1 pu. This settles what the objective leaves open.
_COMFORT = 1e-4


def planned_frequency(case: Case) -> float:
    """In per unit: nominal, unless that leaves little room to one of the limits."""
    low, high = (hz / case.frequency_hz for hz in case.frequency_range_hz)
    return min(max(1.0, 0.75 * low + 0.25 * high), 0.25 * low + 0.75 * high)


class Operated(NamedTuple):
    """Candidates as droop settings, their flows at the forecast, and their constraints."""

    points: Points
    flows: Flows
    constraints: Floats
    surcharge: Floats  # a small share to add to each objective


class Operation:
    """The variables of one operating point, and the limits on it.

    With a `ceiling` on the gains it is screened: the gains are variables, and the limits hold over the
    error band. Without one it keeps the case's gains and holds the limits at the forecast only.
    """

    def __init__(self, case: Case, ceiling: Gains | None, held: Held | None = None) -> None:
        cases = held_cases(case, held)
        self.grid, self.ceiling = to_grid(cases[0]), ceiling
        self.topology = topology_of(self.grid)
        self._variants = [(to_grid(each).points, corners_of(each) if ceiling else ()) for each in cases]
        self.movable = [unit_id for unit_id in case.unit_ids if unit_id not in (held or ())]
        self._is_held = np.array([[unit_id in (held or ()) for unit_id in case.unit_ids]])
        self._island_of_unit = island_of_unit(self.topology)
        bounds = self._bounds()
        stops = np.cumsum([len(low) for low, _ in bounds.values()])
        self._columns = {
            name: slice(stop - len(low), stop)
            for (name, (low, _)), stop in zip(bounds.items(), stops, strict=True)
        }
        self.lower = np.concatenate([low for low, _ in bounds.values()])
        self.upper = np.concatenate([high for _, high in bounds.values()])

    def _bounds(self) -> dict[str, tuple[Floats, Floats]]:
        case, own = self.grid.case, self.grid.points
        units, levels = np.ones(len(case.generators)), np.ones(len(self.topology.islands))
        dump_max = np.array([(load.p_max_kw, load.q_max_kvar) for load in case.dump_loads]).reshape(-1, 2)
        # P and Q are fractions of each unit's range.
        bounds = dict.fromkeys("pq", (-_OVERHANG * units, (1 + _OVERHANG) * units))
        for name, most in zip(("dump_p", "dump_q"), dump_max.T / self.grid.base_kva, strict=True):
            stuck, present = self._is_held[0, len(case.unit_ids) - len(most) :], getattr(own, name)[0]
            bounds[name] = np.where(stuck, present, 0.0), np.where(stuck, present, most)
        bounds["level"] = case.limits.v_min_pu * levels, case.limits.v_max_pu * levels
        if self.ceiling:
            for name, low, high in zip(
                ("log_p_gain", "log_q_gain"), gain_bounds(case)[0], self.ceiling, strict=True
            ):
                bounds[name] = np.log(low) * units, np.log(max(high, low)) * units
        return bounds

    def operate(
        self, candidates: Floats, base: Points | None = None, *, detail: Detail = "magnitudes"
    ) -> Operated:
        """Turn candidates into settings and check them. `base` may vary the sites and sizes by candidate."""
        points, flows = self._lay_droop_lines(candidates, base or self.grid.points, detail)
        rows, some_held = [], self._is_held.any()
        for own, corners in self._variants[::-1]:
            # A held unit keeps its own line. Its variables then only tell the others what to expect.
            variant = pinned(mix(points, own, self._is_held) if some_held else points)
            if some_held:
                # The likeliest variant comes last, and gives the metrics.
                flows = solve_batch(self.grid, self.topology, variant, limited=False, detail=detail)
            rows.append(breaches(self.grid, flows))
            if corners:
                shifted = at_corners(variant, len(candidates), corners)
                in_band = solve_batch(self.grid, self.topology, shifted, limited=False, detail="magnitudes")
                rows.append(breaches(self.grid, in_band).reshape(-1, len(candidates)))
        constraints = np.concatenate(rows) if len(rows) > 1 else rows[0]
        return Operated(points, flows, constraints.T, self._surcharge(candidates, flows))

    def _lay_droop_lines(self, candidates: Floats, base: Points, detail: Detail) -> tuple[Points, Flows]:
        wanted = {name: candidates[:, columns] for name, columns in self._columns.items()}
        stiff = np.zeros_like(self.grid.points.f0)
        balancing = base._replace(
            p0=base.p_min + wanted["p"] * (base.p_max - base.p_min),
            q0=base.q_min + wanted["q"] * (base.q_max - base.q_min),
            dump_p=wanted["dump_p"],
            dump_q=wanted["dump_q"],
            f0=stiff + planned_frequency(self.grid.case),
            v0=wanted["level"][:, self._island_of_unit],
            p_gain=stiff,
            q_gain=stiff,
        )
        on_one_signal = self.topology._replace(shares_signal=(True,) * len(self.topology.islands))
        flows = solve_batch(self.grid, on_one_signal, pinned(balancing), limited=False, detail=detail)
        solved = flows.converged[:, None]
        on_own_voltage = ~np.array(self.topology.shares_signal)[self._island_of_unit]
        points = flows.points._replace(
            p0=np.where(solved, flows.unit_p, balancing.p0),
            q0=np.where(solved, flows.unit_q, balancing.q0),
            v0=np.where(solved & on_own_voltage, flows.unit_v, balancing.v0),
            p_gain=np.exp(wanted["log_p_gain"]) if self.ceiling else base.p_gain,
            q_gain=np.exp(wanted["log_q_gain"]) if self.ceiling else base.q_gain,
        )
        return points, flows

    def _surcharge(self, candidates: Floats, flows: Flows) -> Floats:
        if not self.ceiling:
            return np.zeros(len(candidates))
        gains, limits = slice(self._columns["log_p_gain"].start, None), self.grid.case.limits
        low, high = self.lower[gains], self.upper[gains]
        off_centre = (2 * candidates[:, gains] - low - high) / np.where(high > low, high - low, 1.0)
        off_nominal = (flows.summary[0, tables.V_FIRST] - 1) * 2 / (limits.v_max_pu - limits.v_min_pu)
        return np.asarray(_COMFORT * ((off_centre**2).mean(axis=1) + np.minimum(off_nominal**2, 1.0)))

    def candidate_for(self, case: Case) -> Floats:
        """The candidate nearest to where this case's settings put its units."""
        own = to_grid(case).points
        flows = solve_batch(self.grid, self.topology, own, detail="magnitudes")
        solved = bool(flows.converged[0])
        p, q = (flows.unit_p, flows.unit_q) if solved else (own.p0, own.q0)
        roots = [island.trees[0, 0, tables.BUS] for island in self.topology.islands]
        values = {
            "p": (p - own.p_min) / np.maximum(own.p_max - own.p_min, 1e-12),
            "q": (q - own.q_min) / np.maximum(own.q_max - own.q_min, 1e-12),
            "dump_p": own.dump_p,
            "dump_q": own.dump_q,
            "level": flows.magnitude[:, roots] if solved else np.ones((1, len(roots))),
            "log_p_gain": np.log(np.maximum(own.p_gain, 1e-12)),
            "log_q_gain": np.log(np.maximum(own.q_gain, 1e-12)),
        }
        candidate: Floats = np.concatenate([values[name][0] for name in self._columns])
        return candidate.clip(self.lower, self.upper)
