"""Cases with and without the machines' dynamics."""

import json
from pathlib import Path

from droopflow import load_case, parse_case

THREE_GENSETS = Path(__file__).parents[1] / "reference" / "three-gensets"
ANDES = json.loads((THREE_GENSETS / "expected.json").read_text())


def ideal_case(name):
    """A built-in case whose units are all ideal sources."""
    case = load_case(name)
    return case.replace(generators=tuple(unit.replace(dynamics=None) for unit in case.generators))


def three_gensets(*, p_droop_pct=5, governor=None, machine=None, exciter=None, **changes):
    data = json.loads((THREE_GENSETS / "case.json").read_text())
    for unit in data["generators"]:
        unit["droop"]["p_droop_pct"] = p_droop_pct
        parts = {"governor": governor, "machine": machine, "exciter": exciter}
        unit["dynamics"] |= {name: part for name, part in parts.items() if part}
    return parse_case(data | changes)
