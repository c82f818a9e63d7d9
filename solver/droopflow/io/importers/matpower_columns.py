"""What becomes of each column of MATPOWER's matrices, under the names of its `idx_bus` and the like.

A column is used, or named in a note where it holds a value that matters, or has no bearing on our model.
The meanings are those of MATPOWER's `caseformat`.
"""

import math
from collections.abc import Callable
from typing import Any

# In the order of the matrix. A file must have the first group, may have the second, and has the third
# if it was saved after a solution.
REQUIRED = {
    "bus": "bus_i bus_type pd qd gs bs bus_area vm va base_kv zone vmax vmin",
    "branch": "f_bus t_bus br_r br_x br_b rate_a rate_b rate_c tap shift br_status",
    "gen": "gen_bus pg qg qmax qmin vg mbase gen_status pmax pmin",
}
OPTIONAL = {
    "bus": "",
    "branch": "angmin angmax",
    "gen": "pc1 pc2 qc1min qc1max qc2min qc2max ramp_agc ramp_10 ramp_30 ramp_q apf",
}
RESULTS = {
    "bus": "lam_p lam_q mu_vmax mu_vmin",
    "branch": "pf qf pt qt mu_sf mu_st mu_angmin mu_angmax",
    "gen": "mu_pmax mu_pmin mu_qmax mu_qmin",
}
# How many columns a solution has: in version 2, and in version 1, which lacks the optional ones.
SOLVED_WIDTHS = {"bus": (17,), "branch": (17, 21), "gen": (25,)}
SOLVED_WIDTHS_IN_VERSION_1 = {"bus": (17,), "branch": (15, 17), "gen": (14,)}

# The converter reads these, and words its own note where it must.
USED = {
    "bus": "bus_i bus_type pd qd gs bs vm base_kv vmax vmin",
    "branch": "f_bus t_bus br_r br_x br_b rate_a tap shift br_status",
    "gen": "gen_bus pg qg qmax qmin vg gen_status pmax pmin",
}
# Groupings, a start for the solver, and the base of machine data that the format does not hold.
NO_BEARING = {"bus": "bus_area zone va", "branch": "", "gen": "mbase"}


def _is_other_rating(branch: Any, rating_mva: float) -> bool:
    return 0 < rating_mva < math.inf and rating_mva != branch.rate_a


def _limits_angle(branch: Any, limit_deg: float) -> bool:
    return bool(branch.angmin or branch.angmax) and abs(limit_deg) < 360


def _is_on_curve(unit: Any, _: float) -> bool:
    return bool(unit.pc1 != unit.pc2)


def _is_set(_: Any, value: float) -> bool:
    return 0 < abs(value) < math.inf


# The subject in the note, its columns, and whether a row's value matters.
NAMED: dict[str, list[tuple[str, str, Callable[[Any, float], bool]]]] = {
    "bus": [],
    "branch": [
        ("the short-term and emergency ratings", "rate_b rate_c", _is_other_rating),
        ("the limits on angle differences", "angmin angmax", _limits_angle),
    ],
    "gen": [
        ("the reactive capability curves", "pc1 pc2 qc1min qc1max qc2min qc2max", _is_on_curve),
        ("the ramp rates and participation factors", "ramp_agc ramp_10 ramp_30 ramp_q apf", _is_set),
    ],
}
