"""The physics once more, from a case's own fields in kVA, sharing no code with the kernel."""

import numpy as np


class Equations:
    """Residuals of one connected case. Voltages and frequency are per unit; currents are kVA at 1 pu."""

    def __init__(self, case):
        self.case = case
        index = {bus.id: k for k, bus in enumerate(case.buses)}
        self.count = len(index)
        lines = [line for line in case.lines if line.closed]
        self.near = np.array([index[line.from_bus] for line in lines], dtype=int)
        self.far = np.array([index[line.to_bus] for line in lines], dtype=int)
        kv = np.array([bus.kv for bus in case.buses])[self.far]
        self.line_z = np.array([complex(line.r_ohm, line.x_ohm) for line in lines]) / (1000 * kv**2)
        self.load = case.load_scale * np.array([complex(bus.p_kw, bus.q_kvar) for bus in case.buses])
        for load in case.switchable_loads:
            self.load[index[load.bus]] += case.load_scale * complex(load.p_kw, load.q_kvar)
        models = [(bus.load_model or case.load_model).model_dump() for bus in case.buses]
        self.model = {name: np.array([model[name] for model in models]) for name in models[0]}
        self.fixed, self.capacitors = np.zeros(self.count, complex), np.zeros(self.count)
        for source in case.renewables:
            self.fixed[index[source.bus]] -= source.p_kw * complex(1, np.tan(np.arccos(source.power_factor)))
        for dump in case.dump_loads:
            self.fixed[index[dump.bus]] += complex(dump.p_kw, dump.q_kvar)
        for capacitor in case.capacitors:
            self.capacitors[index[capacitor.bus]] += capacitor.q_kvar

        units = case.generators
        self.site = np.array([index[unit.bus] for unit in units])
        self.signal = index.get(case.voltage_signal_bus)
        self.rating = np.array([unit.s_max_kva for unit in units])
        self.unit_z = np.array([complex(u.output_r_pct, u.output_x_pct) for u in units]) / 100 / self.rating
        self.p_range = np.array([unit.p_range_kw for unit in units]).T
        self.q_range = np.array([unit.q_range_kvar for unit in units]).T
        droops = [case.droop_of(unit).model_dump() for unit in units]
        self.droop = {name: np.array([droop[name] for droop in droops]) for name in droops[0]}

    def demand(self, v, f):
        """The power that each bus takes. Leading axes of v and f are a batch."""
        model, magnitude = self.model, np.abs(v)
        p = (
            self.load.real
            * magnitude ** model["p_voltage_exponent"]
            * (1 + model["p_frequency_factor"] * (f - 1))
        )
        q = (
            self.load.imag
            * magnitude ** model["q_voltage_exponent"]
            * (1 + model["q_frequency_factor"] * (f - 1))
        )
        return p + 1j * (q - self.capacitors * f * magnitude**2) + self.fixed

    def law(self, v, e, f):
        """The power that each unit's droop asks for, before limits."""
        droop = self.droop
        signal = np.abs(e if self.signal is None else v[..., [self.signal]])
        p = (
            droop["p0_kw"]
            + self.rating * (droop["f0_hz"] / self.case.frequency_hz - f) * 100 / droop["p_droop_pct"]
        )
        return p + 1j * (
            droop["q0_kvar"] + self.rating * (droop["v0_pu"] - signal) * 100 / droop["q_droop_pct"]
        )

    def limit(self, power):
        p = np.clip(power.real, *self.p_range)
        circle = np.sqrt(np.maximum(self.rating**2 - p**2, 0))
        return p + 1j * np.clip(np.clip(power.imag, *self.q_range), -circle, circle)

    def network_residuals(self, v, line_current, e, unit_current, power, f):
        """Kirchhoff's laws, in per unit of voltage and of the total rating."""
        at = np.eye(self.count)
        inflow = line_current @ (at[self.far] - at[self.near]) + unit_current @ at[self.site]
        return np.concatenate(
            [
                (inflow - np.conj(self.demand(v, f) / v)) / self.rating.sum(),
                v[..., self.near] - v[..., self.far] - at_frequency(self.line_z, f) * line_current,
                e - v[..., self.site] - at_frequency(self.unit_z, f) * unit_current,
                (unit_current - np.conj(power / e)) / self.rating.sum(),
            ],
            axis=-1,
        )


def at_frequency(z, f):
    return z.real + 1j * z.imag * f


def bus_voltages(flow):
    return np.array([bus.v_pu * np.exp(1j * np.radians(bus.angle_deg)) for bus in flow.buses])


def assert_is_equilibrium(case, flow, *, limited=True):
    """Power balances at every bus, and every unit is on its droop law or at a limit."""
    equations, v, f = Equations(case), bus_voltages(flow), flow.frequency_hz / case.frequency_hz
    power = np.array([complex(unit.p_kw, unit.q_kvar) for unit in flow.generators])
    e = v[equations.site]
    for _ in range(50):
        e = v[equations.site] + at_frequency(equations.unit_z, f) * np.conj(power / e)
    line_current = (v[equations.near] - v[equations.far]) / at_frequency(equations.line_z, f)
    residuals = equations.network_residuals(v, line_current, e, np.conj(power / e), power, f)
    assert np.abs(residuals).max() < 1e-8
    law = equations.law(v, e, f)
    assert np.abs(power - (equations.limit(law) if limited else law)).max() < 1e-6 * equations.rating.sum()

    in_units = (at_frequency(equations.unit_z, f) * np.abs(power / e) ** 2).sum()
    in_lines = complex(flow.metrics["loss_kw"], flow.metrics["loss_kvar"])
    assert (
        abs(power.sum() - equations.demand(v, f).sum() - in_units - in_lines) < 1e-8 * equations.rating.sum()
    )
