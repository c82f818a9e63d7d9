"""Study results to report on, made without a search."""

from droopflow.model.case import Case
from droopflow.physics.flow import solve_flow
from droopflow.safety.screen import screen_case
from droopflow.studies.common.result import Plan, StudyResult

MARKUP = '<img src=x onerror="document.title=1">'
FORMULA = "=SUM(1,2)</svg><b>Ünit"


def plan_of(case, before, **details):
    flow, earlier = solve_flow(case), solve_flow(before).metrics
    savings = {name: earlier[name] - value for name, value in flow.metrics.items()} if earlier else None
    return Plan(
        case=case,
        flow=flow,
        metrics=flow.metrics,
        screening=screen_case(case),
        savings=savings,
        details=details,
    )


def result_of(before, *cases, objectives=("fuel",), **details):
    front = tuple(plan_of(case, before, **details) for case in cases)
    return StudyResult(
        objectives=objectives,
        chosen=front[len(front) // 2],
        front=front,
        before=before,
        screened=False,
        evaluations=1000,
        search_seconds=0.5,
        interrupted=False,
    )


def awkward_case(*, cut=False, load_scale=1.0):
    """A mesh, parallel lines, a transformer, a second island, a dead bus, a crowded bus and odd names."""

    def line(name, one, other, closed=True):
        return {"id": name, "from_bus": one, "to_bus": other, "r_ohm": 4.0, "x_ohm": 4.0, "closed": closed}

    def unit(name, bus):
        return {"id": name, "bus": bus, "s_max_kva": 400, "fuel_per_kwh": 0.25, "output_x_pct": 10}

    loads = dict.fromkeys(["Power house", "B", "C", MARKUP, "E", "Far island", "G"], 40)
    return Case.model_validate(
        {
            "name": f"</title>{MARKUP}",
            "description": MARKUP,
            "frequency_hz": 50,
            "load_scale": load_scale,
            "buses": [{"id": bus, "kv": 11, "p_kw": p_kw, "q_kvar": 10} for bus, p_kw in loads.items()]
            + [{"id": "LV", "kv": 0.4, "p_kw": 60}, {"id": "spare", "kv": 11}],
            "lines": [
                line("1", "Power house", "B"),
                line("1b", "Power house", "B"),
                line("2", "B", "C"),
                line("3", "B", MARKUP),
                line("4", MARKUP, "C"),
                line(MARKUP, "C", "E", closed=not cut),
                line("6", "Far island", "G"),
                line("7", "E", "spare", closed=False),
            ],
            "transformers": [
                {"id": "T", "from_bus": "E", "to_bus": "LV", "s_rated_kva": 200, "r_pct": 1, "x_pct": 4}
            ],
            "generators": [unit(FORMULA, "Power house"), unit("G2", "E"), unit("G3", "Far island")],
            "renewables": [{"id": "PV", "bus": "LV", "kind": "solar", "rated_kw": 30, "p_kw": 20}],
            "capacitors": [{"id": f"C{k}", "bus": "C", "q_kvar": 2} for k in range(6)],
            "dump_loads": [{"id": "D", "bus": "Power house", "p_max_kw": 20, "q_max_kvar": 5, "p_kw": 5}],
        }
    )


def awkward_result(*, load_scale_before=1.0):
    parts = [
        {"buses": ["B", MARKUP], "generators": [FORMULA], "holds_limits": True, "shed_kw": 0.0},
        {"buses": ["E", "LV"], "generators": ["G2"], "holds_limits": False, "shed_kw": 12.5},
    ]
    before = awkward_case(load_scale=load_scale_before)
    return result_of(before, awkward_case(cut=True), cut_lines=[MARKUP], parts=parts)


def long_feeder(buses):
    """A trunk with a lateral of six buses at every seventh."""
    return Case.model_validate(
        {
            "frequency_hz": 50,
            "buses": [{"id": f"n{k}", "kv": 11, "p_kw": 1} for k in range(buses)],
            "lines": [
                {
                    "id": k,
                    "from_bus": f"n{k - (1 if k % 7 else 7)}",
                    "to_bus": f"n{k}",
                    "r_ohm": 0.1,
                    "x_ohm": 0.1,
                }
                for k in range(1, buses)
            ],
            "generators": [{"id": "G", "bus": "n0", "s_max_kva": 3 * buses}],
        }
    )
