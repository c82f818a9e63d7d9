"""A three-winding transformer as three two-winding ones round a star bus."""

import cmath
import math
from dataclasses import replace
from typing import Any

from droopflow.io.importers.pandapower_tables import Element

SIDES = ("hv", "mv", "lv")


def star_legs(trafo: Element) -> dict[str, Element]:
    """Each winding as a row of the table `trafo`. The star bus has the voltage of the high side."""
    ratings = [trafo.positive(f"sn_{side}_mva") for side in SIDES]
    # The tests are hv to mv, mv to lv and lv to hv, each on the smaller rating of its pair.
    pairs = []
    for at, side in enumerate(SIDES):
        vk, vkr = trafo.number(f"vk_{side}_percent"), trafo.number(f"vkr_{side}_percent")
        if vkr > vk:
            raise trafo.error(f"vkr_{side}_percent", f"give at most vk_{side}_percent")
        pairs.append(
            complex(vkr, math.sqrt(max(vk**2 - vkr**2, 0))) / min(ratings[at], ratings[(at + 1) % 3])
        )
    legs = {}
    for at, side in enumerate(SIDES):
        z_pct = (sum(pairs) / 2 - pairs[(at + 1) % 3]) * ratings[at]
        has_losses = side == (trafo.cells.get("loss_side") or "hv")
        cells = {
            "in_service": trafo.in_service,
            "sn_mva": ratings[at],
            "vn_hv_kv": trafo.positive("vn_hv_kv"),
            "vn_lv_kv": trafo.positive(f"vn_{side}_kv"),
            "vk_percent": math.copysign(abs(z_pct), z_pct.imag),
            "vkr_percent": z_pct.real,
            "pfe_kw": has_losses * trafo.number("pfe_kw", 0),
            "i0_percent": has_losses * trafo.number("i0_percent", 0),
            "shift_degree": trafo.number(f"shift_{side}_degree", 0),
            "max_loading_percent": trafo.number("max_loading_percent", 100),
        }
        if trafo.cells.get("tap_side") == side:
            cells |= _tap(trafo, is_high_side=side == "hv")
        legs[side] = replace(trafo, index=f"_{trafo.index}_{side}", cells=cells)
    return legs


def _tap(trafo: Element, *, is_high_side: bool) -> dict[str, Any]:
    cells = {key: value for key, value in trafo.cells.items() if key.startswith("tap_")}
    at_star = trafo.flag("tap_at_star_point")
    cells["tap_side"] = "hv" if is_high_side != at_star else "lv"
    if at_star:
        # The other end of the leg moves by the inverse ratio.
        steps = trafo.number("tap_pos", 0) - trafo.number("tap_neutral", 0)
        step = cmath.rect(
            trafo.number("tap_step_percent", 0), math.radians(trafo.number("tap_step_degree", 0))
        )
        if abs(step * steps) >= 100:
            raise trafo.error("tap_pos", "keep the tap within 100 % of neutral")
        size, angle = cmath.polar(-100 * step / (100 + step * steps))
        cells |= {"tap_step_percent": size, "tap_step_degree": math.degrees(angle)}
    return cells
