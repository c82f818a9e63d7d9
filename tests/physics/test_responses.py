"""Renewables and dump loads that answer the frequency."""

import numpy as np
import pytest

from droopflow import InputError, parse_case, solve_flow, solve_series
from droopflow.model.grid import to_grid
from droopflow.physics.batch import solve_batch
from droopflow.physics.responses import device_powers_kw
from droopflow.physics.topology import topology_of
from tests.support.random_cases import random_case


def busbar(load_kw, wind_kw=300):
    answer = {"frequency_droop_pct": 2}
    return parse_case(
        {
            "frequency_hz": 50,
            "buses": [{"id": "a", "kv": 11, "p_kw": load_kw}],
            "generators": [
                {
                    "id": "G",
                    "bus": "a",
                    "s_max_kva": 1000,
                    "p_min_kw": 200,
                    "droop": {"p0_kw": 300, "p_droop_pct": 4, "q_droop_pct": 4},
                }
            ],
            "renewables": [
                {
                    "id": "W",
                    "bus": "a",
                    "kind": "wind",
                    "rated_kw": 500,
                    "p_kw": wind_kw,
                    "deadband_hz": 1.5,
                    **answer,
                }
            ],
            "dump_loads": [
                {
                    "id": "D",
                    "bus": "a",
                    "p_max_kw": 400,
                    "q_max_kvar": 0,
                    "p_kw": 100,
                    "deadband_hz": 0.1,
                    **answer,
                }
            ],
        }
    )


# A hertz moves the generator by 500 kW, the dump load by 400 and the turbine by 500.
@pytest.mark.parametrize(
    ("load_kw", "hz", "dump_kw", "wind_kw"),
    [
        (475, 50.05, 100, 300),  # inside the dead band
        (405, 50.15, 120, 300),
        (595, 49.85, 80, 300),
        (900, 49.4, 0, 300),  # the dump load has nothing more to give back
        (200, 50.6, 300, 300),  # the generator is at its minimum, and the dump load holds the frequency
        (50, 51.6, 400, 250),  # that is full too, so the frequency rises to where the turbine answers
    ],
)
def test_on_one_bus_the_answers_follow_from_the_droop_lines(load_kw, hz, dump_kw, wind_kw):
    flow = solve_flow(busbar(load_kw))
    assert flow.frequency_hz == pytest.approx(hz)
    assert device_powers_kw(busbar(load_kw), flow) == pytest.approx({"W": wind_kw, "D": dump_kw})


def test_a_surplus_past_every_answer_has_no_equilibrium():
    assert solve_flow(busbar(-250)).cause == "surplus"


def answering(seed):
    case, rng = random_case(seed, harsh=seed % 2 == 1, loops=seed % 3 // 2), np.random.default_rng(seed)

    def answers(device, **changes):
        band_hz = float(rng.choice([0, 0.02, 0.2]))
        return device.replace(frequency_droop_pct=rng.uniform(0.5, 5), deadband_hz=band_hz, **changes)

    (wind,), (dump,) = case.renewables, case.dump_loads
    return case.replace(
        renewables=(answers(wind, p_kw=rng.uniform(0, 1) * wind.rated_kw, power_factor=1.0),),
        dump_loads=(answers(dump, p_kw=rng.uniform(0, 0.2) * dump.p_max_kw),),
    )


def fixed_at(case, powers_kw):
    def fixed(devices):
        return tuple(
            d.replace(frequency_droop_pct=None, deadband_hz=0, p_kw=powers_kw[d.id]) for d in devices
        )

    return case.replace(renewables=fixed(case.renewables), dump_loads=fixed(case.dump_loads))


@pytest.mark.parametrize("limited", [False, True])
def test_fixing_the_devices_at_their_answers_gives_the_same_flow(limited):
    compared = moved = 0
    for seed in range(150):
        case = answering(seed)
        flow = solve_flow(case, enforce_limits=limited)
        own_kw = {device.id: device.p_kw for device in case.responders}
        # An answer only ever helps the balance.
        assert flow.converged or not solve_flow(fixed_at(case, own_kw), enforce_limits=limited).converged, (
            seed
        )
        # Without a free generator, fixed devices leave the frequency open.
        if flow.converged and any(not {"p_min", "p_max"} & set(unit.limited) for unit in flow.generators):
            powers_kw = device_powers_kw(case, flow)
            same = solve_flow(fixed_at(case, powers_kw), enforce_limits=limited)
            assert same.frequency_hz == pytest.approx(flow.frequency_hz, abs=1e-6), seed
            assert [bus.v_pu for bus in same.buses] == pytest.approx(
                [bus.v_pu for bus in flow.buses], abs=1e-6
            )
            compared, moved = compared + 1, moved + (powers_kw != pytest.approx(own_kw))
    assert compared > 120
    assert moved > 100


def test_a_dump_load_may_stand_at_another_bus_in_each_flow():
    case = answering(4)
    grid, buses = to_grid(case), np.arange(len(case.buses))
    flows = solve_batch(grid, topology_of(grid), grid.points._replace(dump_bus=buses[:, np.newaxis]))
    moved = (case.replace(dump_loads=(case.dump_loads[0].replace(bus=bus.id),)) for bus in case.buses)
    assert 50 * flows.frequency[:, 0] == pytest.approx(
        [solve_flow(each).frequency_hz for each in moved], abs=1e-9
    )
    assert np.ptp(flows.frequency) > 1e-7


def test_a_dump_load_that_is_out_does_not_answer():
    result = solve_series(busbar(550), available={"D": [True, False]})
    assert result.frequency_hz == pytest.approx([49.9, 50.1])


def test_the_sweep_refuses_what_it_does_not_model():
    with pytest.raises(InputError, match="'W' does; use the method newton"):
        solve_flow(busbar(500), method="sbfs")
