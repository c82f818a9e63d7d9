import pytest

from droopflow.model.case import Case


@pytest.fixture
def case():
    return Case(
        frequency_hz=60,
        load_scale=0.5,
        buses=[
            {"id": 1, "kv": 11, "p_kw": 100, "q_kvar": 50},
            {"id": 2, "kv": 11, "p_kw": 300, "q_kvar": 60},
        ],
        lines=[{"id": "L", "from_bus": 1, "to_bus": 2, "r_ohm": 1, "x_ohm": 1}],
        generators=[
            {"id": "G1", "bus": 1, "s_max_kva": 500},
            {"id": "G2", "bus": 2, "s_max_kva": 200, "droop": {"p_droop_pct": 2, "q_droop_pct": 4}},
        ],
        renewables=[{"id": "W", "bus": 2, "kind": "wind", "rated_kw": 100, "p_kw": 40}],
        dump_loads=[{"id": "D", "bus": 1, "p_max_kw": 80, "q_max_kvar": 20}],
    )
