"""pandapower's lines, transformers, impedances and switches as our branches."""

import cmath
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from droopflow.io.importers.draft import Draft
from droopflow.io.importers.pandapower_tables import Element
from droopflow.io.importers.pandapower_windings import star_legs

# The R/X that pandapower's load flow gives a switch with an impedance.
_SWITCH_RX_RATIO = 2.0


class Branches:
    """Adds the branches to a draft that has its buses."""

    def __init__(self, draft: Draft, tables: Mapping[str, list[Element]]) -> None:
        self._draft = draft
        self._tables = tables
        self._kv = {bus.index: bus.positive("vn_kv") for bus in tables["bus"]}
        self._dead = {bus.index for bus in tables["bus"] if not bus.in_service}
        # By the kind and index of a branch, and the bus at one of its ends.
        self._switches: defaultdict[tuple[str, str, str], list[Element]] = defaultdict(list)
        for switch in tables.get("switch", ()):
            end = (str(switch.cells.get("et")), switch.reference("element"), switch.reference("bus"))
            self._switches[end].append(switch)

    def add_all(self, frequency_hz: float) -> None:
        """Convert every branch."""
        for line in self._tables.get("line", ()):
            self._add_line(line, frequency_hz)
        for switch in self._tables.get("switch", ()):
            if switch.cells.get("et") == "b":
                self._add_coupler(switch)
        for trafo in self._tables.get("trafo", ()):
            self._add_trafo(trafo)
        for trafo in self._tables.get("trafo3w", ()):
            self._add_three_windings(trafo)
        for impedance in self._tables.get("impedance", ()):
            self._add_impedance(impedance)

    def bus(self, element: Element, column: str) -> str:
        """The bus that a cell names."""
        if (bus := element.reference(column)) not in self._kv:
            raise element.error(column, "name a bus of the network")
        return bus

    def _ends(self, element: Element, kind: str, columns: tuple[str, str], has_shunt: bool) -> dict[str, Any]:
        """Where a branch ends and whether it is closed.

        One that is open at one end still draws its charging or no-load current. It ends at a bus of its
        own, behind an open switch, which stays exact when a study closes that switch.
        """
        buses = [self.bus(element, column) for column in columns]
        switches = [self._open_switch(kind, element, bus) for bus in buses]
        cut = [side for side in (0, 1) if switches[side] or buses[side] in self._dead]
        closed = element.in_service and not cut
        if element.in_service and has_shunt and len(cut) == 1 and (kind == "l" or switches[cut[0]]):
            side, loose_end, closed = cut[0], f"{element.id}_end", True
            switch = switches[side] or f"{element.id}_switch"
            self._draft.add("buses", id=loose_end, kv=self._kv[buses[side]])
            self._draft.add(
                "lines", id=switch, from_bus=loose_end, to_bus=buses[side], r_ohm=0, x_ohm=0, closed=False
            )
            self._draft.note(
                "Open at one end, so given a bus there and an open line as the switch", element.id
            )
            buses[side] = loose_end
        return {"from_bus": buses[0], "to_bus": buses[1], "closed": closed}

    def _open_switch(self, kind: str, element: Element, bus: str) -> str | None:
        switches = reversed(self._switches[kind, element.index, bus])
        return next((switch.id for switch in switches if not switch.flag("closed", default=True)), None)

    def _limit(self, element: Element, kind: str, own: float, per_ka: Mapping[str, float]) -> float | None:
        """A branch's own limit, which is 0 for none, or that of a weaker switch at one of its ends.

        `per_ka` gives, by the column that names an end, 1 kA at that end in the unit of the limit.
        """
        limit, weakest = own or math.inf, None
        for column, factor in per_ka.items():
            for switch in self._switches[kind, element.index, self.bus(element, column)]:
                if 0 < (rated := factor * switch.number("in_ka", 0)) < limit:
                    limit, weakest = rated, switch
        if weakest is None:
            return own or None
        self._draft.note("Limited by a switch's in_ka", f"{element.id} ({weakest.id})")
        return limit

    def _add_line(self, line: Element, frequency_hz: float) -> None:
        length_km, parallel = line.number("length_km"), line.positive("parallel", 1)
        b_us = 2e-3 * math.pi * frequency_hz * line.number("c_nf_per_km", 0) * length_km * parallel
        g_us = line.number("g_us_per_km", 0) * length_km * parallel
        thermal_a = 1000 * line.number("max_i_ka", 0) * line.number("df", 1) * parallel
        # To pandapower a loading of 0 is no limit, which leaves the conductor's.
        limit_a = thermal_a * ((line.number("max_loading_percent", 0) or 100) / 100)
        self._draft.add(
            "lines",
            id=line.index,
            **self._ends(line, "l", ("from_bus", "to_bus"), bool(b_us or g_us)),
            r_ohm=line.number("r_ohm_per_km") * length_km / parallel,
            x_ohm=line.number("x_ohm_per_km") * length_km / parallel,
            b_us=b_us,
            g_us=g_us,
            i_max_a=self._limit(line, "l", limit_a, {"from_bus": 1000, "to_bus": 1000}),
        )

    def _add_coupler(self, switch: Element) -> None:
        ends = self._ends(switch, "", ("bus", "element"), has_shunt=False)
        ends["closed"] &= switch.flag("closed", default=True)
        x_ohm = switch.number("z_ohm", 0) / math.hypot(1, _SWITCH_RX_RATIO)
        limit_a = 1000 * switch.number("in_ka", 0) or None
        self._draft.add(
            "lines", id=switch.id, **ends, r_ohm=_SWITCH_RX_RATIO * x_ohm, x_ohm=x_ohm, i_max_a=limit_a
        )

    def _add_three_windings(self, trafo: Element) -> None:
        star = f"trafo3w_{trafo.index}_star"
        self._kv[star] = self._kv[self.bus(trafo, "hv_bus")]
        self._draft.add("buses", id=star, kv=self._kv[star])
        self._draft.note("Made three transformers round a star bus", trafo.id)
        if trafo.cells.get("loss_side") == "star":
            self._draft.note("No-load losses at the star point are left out", trafo.id)
        for side, leg in star_legs(trafo).items():
            bus = self.bus(trafo, f"{side}_bus")
            self._switches["t", leg.index, bus] = self._switches["t3", trafo.index, bus]
            ends = {"hv_bus": bus, "lv_bus": star} if side == "hv" else {"hv_bus": star, "lv_bus": bus}
            self._add_trafo(replace(leg, cells={**leg.cells, **ends}))

    def _add_trafo(self, trafo: Element) -> None:
        if trafo.flag("tap_dependency_table") or trafo.flag("tap_dependent_impedance"):
            self._draft.note(
                "Tap characteristic not imported; the rated impedance and step are used", trafo.id
            )
        hv_pu, lv_pu, shift_deg = _tapped_windings(trafo)
        hv_kv, lv_kv = (self._kv[self.bus(trafo, column)] for column in ("hv_bus", "lv_bus"))
        hv_pu *= trafo.positive("vn_hv_kv") / hv_kv
        lv_pu *= trafo.positive("vn_lv_kv") / lv_kv
        unit_kva = 1000 * trafo.positive("sn_mva")
        rating_kva = unit_kva * trafo.positive("parallel", 1)
        vk, vkr = trafo.number("vk_percent") / 100, trafo.number("vkr_percent") / 100
        if vkr > abs(vk):
            raise trafo.error("vkr_percent", "give at most vk_percent")
        z = complex(vkr, math.copysign(math.sqrt(max(vk**2 - vkr**2, 0)), vk)) * lv_pu**2
        g, i0 = trafo.number("pfe_kw", 0) / unit_kva, trafo.number("i0_percent", 0) / 100
        y = complex(g, -math.sqrt(max(i0**2 - g**2, 0))) / lv_pu**2
        hv_shares = [trafo.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance")]
        if y and hv_shares != [0.5, 0.5]:
            self._draft.note(
                "Leakage impedance split evenly between the windings, unlike the file's", trafo.id
            )
        # The T section z/2, y, z/2 equals a pi section with z·k in series and y/k to earth.
        k = 1 + z * y / 4
        z, y = z * k, y / k
        ends = self._ends(trafo, "t", ("hv_bus", "lv_bus"), bool(y))
        if y.real < 0:
            # Without iron loss the pi's conductance is slightly negative, which only a shunt can be.
            if ends["closed"]:
                for side, gain in (("from_bus", (lv_pu / hv_pu) ** 2), ("to_bus", 1.0)):
                    p_kw = gain * y.real * rating_kva / 2
                    self._draft.add("shunts", id=f"{trafo.id}_{side}", bus=ends[side], p_kw=p_kw)
            y = complex(0, y.imag)
        # Our limit is on the current of the low side, which is that of the high side times the turns ratio.
        pct_per_ka_kv = 100 * 1000 * math.sqrt(3) / rating_kva
        pct_per_ka = {"hv_bus": pct_per_ka_kv * hv_kv * hv_pu / lv_pu, "lv_bus": pct_per_ka_kv * lv_kv}
        limit_pct = trafo.number("max_loading_percent", 100) * trafo.number("df", 1)
        self._draft.add(
            "transformers",
            id=trafo.id,
            **ends,
            s_rated_kva=rating_kva,
            r_pct=100 * max(z.real, 0),
            x_pct=100 * z.imag,
            tap_ratio=hv_pu / lv_pu,
            shift_deg=shift_deg,
            iron_loss_kw=y.real * rating_kva,
            magnetizing_kvar=-y.imag * rating_kva,
            max_loading_pct=self._limit(trafo, "t", limit_pct, pct_per_ka),
        )
        if z.real < 0:
            self._draft.note("A negative resistance in the equivalent circuit is set to 0", trafo.id)

    def _add_impedance(self, impedance: Element) -> None:
        forward = [impedance.number(f"{name}_pu", 0) for name in ("rft", "xft", "gf", "bf")]
        if forward != [impedance.number(f"{name}_pu", 0) for name in ("rtf", "xtf", "gt", "bt")]:
            self._draft.note("Left out, as the two directions differ", impedance.id)
            return
        (r, x, g, b), rating_kva = forward, 1000 * impedance.positive("sn_mva")
        self._draft.note("sn_mva is taken as a base only, not as the limit of pandapower's OPF", impedance.id)
        self._draft.add(
            "transformers",
            id=impedance.id,
            **self._ends(impedance, "", ("from_bus", "to_bus"), has_shunt=False),
            s_rated_kva=rating_kva,
            r_pct=100 * r,
            x_pct=100 * x,
            iron_loss_kw=2 * g * rating_kva,
            magnetizing_kvar=-2 * b * rating_kva,
        )


def _tapped_windings(trafo: Element) -> tuple[float, float, float]:
    """The voltage of each winding over its rated one, and the phase shift in degrees."""
    ratios, shift_deg = {"hv": 1.0, "lv": 1.0}, trafo.number("shift_degree", 0)
    for tap in ("tap", "tap2"):
        side = str(trafo.cells.get(f"{tap}_side"))
        # Files from before pandapower 3 have a flag in place of the changer's type.
        older_kind = "Ideal" if trafo.flag(f"{tap}_phase_shifter") else "Ratio"
        kind = trafo.cells.get(f"{tap}_changer_type", older_kind)
        if side not in ratios or not trafo.has(f"{tap}_pos") or not trafo.has(f"{tap}_neutral"):
            continue
        steps = trafo.number(f"{tap}_pos") - trafo.number(f"{tap}_neutral")
        rise = steps * trafo.number(f"{tap}_step_percent", 0) / 100
        step_deg = trafo.number(f"{tap}_step_degree", 0)
        if abs(rise) >= 1:
            raise trafo.error(f"{tap}_pos", "keep the tap within 100 % of neutral")
        direction = 1 if side == "hv" else -1
        if kind == "Ideal":
            shift_deg += direction * (steps * step_deg or 2 * math.degrees(math.asin(rise / 2)))
        elif kind in ("Ratio", "Symmetrical") or trafo.flag(f"{tap}_dependency_table"):
            ratio, angle = cmath.polar(1 + cmath.rect(rise, math.radians(step_deg)))
            ratios[side] *= ratio
            shift_deg += direction * math.degrees(angle)
    return ratios["hv"], ratios["lv"], shift_deg
