import csv
import io
import json
import tracemalloc

import numpy as np
import pytest
import typer

from droopflow import (
    Forecast,
    InputError,
    apply_forecast,
    load_case,
    read_forecasts,
    solve_flow,
    solve_series,
)
from droopflow.io.csv_output import csv_blocks
from droopflow.physics import series
from mgcc.cli.flow_series import run_series

CASE = load_case("island33")
KINDS = {
    "frequency_hz": "frequency",
    "voltage_pu": "voltage",
    "current_a": "current",
    "unserved_kw": "unserved",
}


def awkward_case():
    """An isochronous unit that may be out, a current limit, and a dead bus."""
    first, second, *others = CASE.generators
    stiff = second.replace(droop=CASE.droop_of(second).replace(p_droop_pct=0, q_droop_pct=0))
    lines = [line.replace(i_max_a=35) for line in CASE.lines]
    buses = [*CASE.buses, CASE.buses[3].replace(id="dead")]
    return CASE.replace(generators=[first, stiff, *others], lines=lines, buses=buses)


@pytest.mark.parametrize("case", [CASE, awkward_case()], ids=["plain", "awkward"])
@pytest.mark.parametrize("enforce_limits", [True, False])
def test_each_row_equals_the_single_flow(case, enforce_limits, monkeypatch):
    monkeypatch.setattr(series, "_NODES_PER_CHUNK", 1)
    monkeypatch.setattr(series, "_LEAST_CHUNK_ROWS", 13)
    random, count = np.random.default_rng(1), 40
    scale, wind, bus_kw = random.uniform(0.1, 1.8, count), random.uniform(0, 900, count), np.arange(count)
    units = case.generators[1].id, "W2", case.dump_loads[0].id
    available = {unit: random.random(count) > 0.3 for unit in units}
    result = solve_series(
        case,
        load_scale=scale,
        bus_load_kw={"7": bus_kw},
        bus_load_kvar={"8": 5},
        renewable_kw={"W1": wind},
        available=available,
        enforce_limits=enforce_limits,
    )
    assert result.converged.any()
    for row in range(count):
        forecast = Forecast(
            load_scale=scale[row],
            bus_load_kw={"7": float(row)},
            bus_load_kvar={"8": 5},
            renewable_kw={"W1": wind[row]},
            unavailable=[unit for unit in units if not available[unit][row]],
        )
        flow = solve_flow(apply_forecast(case, forecast), enforce_limits=enforce_limits)
        assert (result.converged[row], result.cause[row]) == (flow.converged, flow.cause or "")
        broken = {kind for kind, rows in result.violations.items() if rows[row]}
        assert broken == {KINDS.get(violation.kind, "unit") for violation in flow.violations}
        if not flow.converged:
            assert np.isnan(result.v_pu[row]).all()
            continue
        assert result.frequency_hz[row] == pytest.approx(flow.frequency_hz, abs=1e-7)
        assert result.v_pu[row] == pytest.approx([bus.v_pu for bus in flow.buses], abs=1e-7)
        p_kw = {unit.id: unit.p_kw for unit in flow.generators}
        assert result.p_kw[row] == pytest.approx([p_kw.get(u.id, 0) for u in case.generators], abs=1e-3)
        metrics = {name: values[row] for name, values in result.metrics.items()}
        assert metrics == pytest.approx(flow.metrics, rel=1e-6, abs=1e-8)


def test_the_ways_to_give_a_load_agree():
    scale, own_kw = np.array([0.7, 0.9]), np.array([bus.p_kw for bus in CASE.buses])
    expected = solve_series(CASE, load_scale=scale).v_pu
    assert solve_series(CASE, load_kw=scale * own_kw.sum()).v_pu == pytest.approx(expected)
    assert solve_series(CASE, bus_load_kw=np.outer(scale, own_kw)).v_pu == pytest.approx(expected)
    assert solve_series(CASE, load_scale=[]).v_pu.shape == (0, 33)


def test_a_row_with_every_generator_out_is_a_shortage():
    result = solve_series(CASE, available={unit.id: [True, False] for unit in CASE.generators})
    assert result.cause.tolist() == ["", "shortage"]


def test_memory_beyond_the_results_does_not_grow():
    def spare(count):
        scale = np.full(count, 0.8)
        tracemalloc.start()
        result = solve_series(CASE, load_scale=scale, bus_load_kw={"7": scale}, voltages=False)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert result.converged.all()
        return peak - kept

    assert spare(200_000) < 1.2 * spare(50_000)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"load_scale": [1, np.nan]}, r"load_scale\[1\] is nan"),
        ({"load_scale": ["1"]}, "real numbers"),
        ({"load_scale": [[1]]}, "shape"),
        ({"load_scale": [1], "load_kw": [1]}, "both give the load"),
        ({"load_scale": [1, 1], "renewable_kw": {"W1": [1]}}, "has 1 rows, but load_scale has 2"),
        ({"renewable_kw": {"W1": [1, 901]}}, r"\['W1'\]\[1\] is 901"),
        ({"bus_load_kw": np.ones((4, 3))}, r"\(rows, 33\)"),
        ({"available": {"G9": [True]}}, "'G9' is not a unit"),
        ({"available": {"W1": [0.5]}}, "fraction"),
        ({"threads": 0}, "threads is 0"),
    ],
)
def test_bad_arrays_are_named(arrays, message):
    with pytest.raises(InputError, match=message):
        solve_series(CASE, **arrays)


def run(path, **options):
    run_series(
        CASE,
        path,
        **{"out": None, "timezone": "Asia/Tokyo", "enforce_limits": True, "as_json": False} | options,
    )


def test_the_command_gives_every_row_and_leaves_a_failed_one_empty(tmp_path, capsys):
    path, out = tmp_path / "f.csv", tmp_path / "out.csv"
    path.write_text("time,load_kw,W1_kw,unavailable\n2030-01-01 0:00,2500,,W1\n2030-01-01 0:15,90000,5,\n")
    with pytest.raises(typer.Exit) as leaving:
        run(path)
    text = capsys.readouterr().out
    good, bad = csv.DictReader(io.StringIO(text))
    flow = solve_flow(apply_forecast(CASE, read_forecasts(path, CASE)[0].forecast))
    assert leaving.value.exit_code == 3
    assert good["time"] == "2030-01-01T00:00:00+09:00"
    assert float(good["bus_18_v_pu"]) == pytest.approx(flow.buses[17].v_pu)
    assert (bad["converged"], bad["cause"]) == ("false", "shortage")
    assert set(list(bad.values())[4:]) == {""}
    with pytest.raises(typer.Exit):
        run(path, as_json=True)
    assert json.loads(capsys.readouterr().out)["columns"]["frequency_hz"] == [
        pytest.approx(flow.frequency_hz),
        None,
    ]
    with pytest.raises(typer.Exit):
        run(path, out=out)
    assert out.read_text() == text
    with pytest.raises(InputError, match="the forecast itself"):
        run(path, out=path)


def test_names_stay_text_in_a_spreadsheet():
    columns = [("=A1", ["@x", 'a,"b', " +1"]), ("n", np.array([-1.5, np.nan, np.inf]))]
    rows = list(csv.reader(io.StringIO("".join(csv_blocks(columns)))))
    assert rows == [["'=A1", "n"], ["'@x", "-1.5"], ['a,"b', ""], ["' +1", ""]]


def test_numbers_are_written_with_ten_digits_as_printf_writes_them():
    rng = np.random.default_rng(0)
    edges = [
        0,
        1,
        100,
        1e-4,
        9.99999999996e-5,
        0.99999999996,
        999999999.96,
        1e10,
        1.0000000005,
        5e-324,
        1e308,
    ]
    values = np.concatenate([edges, rng.normal(size=20_000) * 10.0 ** rng.integers(-7, 13, 20_000)])
    whole = np.rint(values[::-1])
    lines = "".join(csv_blocks([("a", values), ("b", whole)])).splitlines()[1:]
    assert lines == [f"{a:.10g},{b + 0.0:.10g}" for a, b in zip(values, whole, strict=True)]
