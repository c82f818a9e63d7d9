"""Droop settings and dump-load setpoints, searched in dispatch space.

Any operating point can be had with any gains, by moving the setpoints. So a candidate states what it
wants (each unit's P and Q, each dump load's power, the voltage level, and the gains), one flow shares
the remaining imbalance by rating, and the droop lines are then laid through the resulting point. That
is smooth and well scaled, where a search of raw (f0, v0, gain) is not.
"""

from typing import NamedTuple

import numpy as np

from droopflow.model.case import Case
from droopflow.model.devices import Droop
from droopflow.model.grid import Floats, Grid, Points, to_grid
from droopflow.model.settings import DumpSetpoint, Settings
from droopflow.physics.batch import Flows, solve_batch
from droopflow.physics.kernel import tables
from droopflow.physics.topology import topology_of
from droopflow.studies.band import at_corners, corners_of
from droopflow.studies.breaches import breaches

# Room beyond a unit's limits, in ratings: its share of the imbalance must not keep it from a limit.
_OVERHANG = 0.05
# A gain so soft that the unit stays at its setpoint.
_RIGID_GAIN = 1e9


class Operated(NamedTuple):
    """Candidates as droop settings, their flows at the forecast, and their constraints."""

    points: Points
    flows: Flows
    constraints: Floats


class Operation:
    """The variables of one operating point, and the limits on it."""

    def __init__(self, grid: Grid, *, screened: bool) -> None:
        self.grid, self.screened = grid, screened
        self.topology = topology_of(grid)
        self.corners = corners_of(grid.case) if screened else ()
        self._island_of_unit = np.zeros(len(grid.case.generators), dtype=np.int64)
        for index, island in enumerate(self.topology.islands):
            self._island_of_unit[island.units] = index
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
        limits, levels = case.limits, np.ones(len(self.topology.islands))
        dump_max = np.array([(load.p_max_kw, load.q_max_kvar) for load in case.dump_loads]).reshape(-1, 2)
        dump_p_max, dump_q_max = dump_max.T / self.grid.base_kva
        whole_range = np.full(len(case.generators), _OVERHANG)
        bounds = {
            # As fractions of each unit's range.
            "p": (-whole_range, 1 + whole_range),
            "q": (-whole_range, 1 + whole_range),
            "dump_p": (0 * dump_p_max, dump_p_max),
            "dump_q": (0 * dump_q_max, dump_q_max),
            "level": (limits.v_min_pu * levels, limits.v_max_pu * levels),
        }
        if self.screened:
            # Without corners the gains change nothing, so they stay as near the case's as allowed.
            for name, gains, low, high in (
                ("log_p_gain", own.p_gain[0], limits.p_droop_min_pct / 100, limits.p_droop_max_pct / 100),
                ("log_q_gain", own.q_gain[0], limits.q_droop_min_pct / 100, limits.q_droop_max_pct / 100),
            ):
                pair = (
                    (0 * gains + low, 0 * gains + high) if self.corners else (np.clip(gains, low, high),) * 2
                )
                bounds[name] = np.log(pair[0]), np.log(pair[1])
        return bounds

    @property
    def _frequency(self) -> float:
        """Nominal, unless that leaves little room to one of the limits."""
        low, high = (hz / self.grid.case.frequency_hz for hz in self.grid.case.frequency_range_hz)
        return min(max(1.0, 0.75 * low + 0.25 * high), 0.25 * low + 0.75 * high)

    def operate(self, candidates: Floats, base: Points | None = None) -> Operated:
        """Turn candidates into settings and check them. `base` may vary the sites and sizes by candidate."""
        base = base or self.grid.points
        wanted = {name: candidates[:, columns] for name, columns in self._columns.items()}
        p_rigid = np.where(base.p_max > base.p_min, 0.0, _RIGID_GAIN)
        q_rigid = np.where(base.q_max > base.q_min, 0.0, _RIGID_GAIN)
        balancing = base._replace(
            p0=base.p_min + wanted["p"] * (base.p_max - base.p_min),
            q0=base.q_min + wanted["q"] * (base.q_max - base.q_min),
            dump_p=wanted["dump_p"],
            dump_q=wanted["dump_q"],
            f0=np.full_like(self.grid.points.f0, self._frequency),
            v0=wanted["level"][:, self._island_of_unit],
            p_gain=p_rigid,
            q_gain=q_rigid,
        )
        on_one_signal = self.topology._replace(shares_signal=(True,) * len(self.topology.islands))
        flows = solve_batch(self.grid, on_one_signal, balancing, limited=False, detail="magnitudes")
        solved = flows.converged[:, None]
        on_own_voltage = ~np.array(self.topology.shares_signal)[self._island_of_unit]
        points = flows.points._replace(
            p0=np.where(solved, flows.unit_p, balancing.p0),
            q0=np.where(solved, flows.unit_q, balancing.q0),
            v0=np.where(solved & on_own_voltage, flows.unit_v, balancing.v0),
            p_gain=np.exp(wanted["log_p_gain"]) if self.screened else base.p_gain,
            q_gain=np.exp(wanted["log_q_gain"]) if self.screened else base.q_gain,
        )
        constraints = breaches(self.grid, flows)
        if self.corners:
            held = points._replace(p_gain=points.p_gain + p_rigid, q_gain=points.q_gain + q_rigid)
            shifted = at_corners(held, len(candidates), self.corners)
            in_band = solve_batch(self.grid, self.topology, shifted, limited=False, detail="magnitudes")
            constraints = np.concatenate(
                [constraints, breaches(self.grid, in_band).reshape(-1, len(candidates))]
            )
        return Operated(points, flows, constraints.T)

    def settings(self, points: Points, row: int) -> Settings:
        """One row of operated points, in engineering units."""
        case, base_kva = self.grid.case, self.grid.base_kva
        at = Points(*(array[row if len(array) > 1 else 0].tolist() for array in points))
        return Settings(
            droop={
                unit.id: Droop(
                    p0_kw=at.p0[k] * base_kva,
                    q0_kvar=at.q0[k] * base_kva,
                    f0_hz=at.f0[k] * case.frequency_hz,
                    v0_pu=at.v0[k],
                    # Rounding undoes the round trip through a logarithm, which could leave the bounds.
                    p_droop_pct=round(100 * at.p_gain[k], 12),
                    q_droop_pct=round(100 * at.q_gain[k], 12),
                )
                for k, unit in enumerate(case.generators)
            },
            dump_loads={
                load.id: DumpSetpoint(
                    p_kw=min(at.dump_p[k] * base_kva, load.p_max_kw),
                    q_kvar=min(at.dump_q[k] * base_kva, load.q_max_kvar),
                )
                for k, load in enumerate(case.dump_loads)
            },
        )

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
