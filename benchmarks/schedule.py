"""The schedule's programme beside PyPSA, and on twenty sets. Run: python -m benchmarks.schedule"""

import csv
import logging
import time
import warnings
from importlib.resources import files

import numpy as np

from benchmarks.common import print_machine, print_table
from droopflow import Case, Forecast, schedule
from droopflow.studies.schedule.horizon import horizon_of
from droopflow.studies.schedule.options import Rules
from droopflow.studies.schedule.programme import Programme

GAP_PCT, LIMIT_S = 0.5, 120.0
STORAGE = {"capacity_kwh": 800, "charge_efficiency": 0.95, "discharge_efficiency": 0.95, "wear_per_kwh": 0.01}


def plant(sets_kw: list[float], scale: float) -> Case:
    """Gensets, a battery and two wind farms on one bus. A larger set burns a little less for a kWh."""
    sets = [
        {
            "id": f"G{number}",
            "bus": "plant",
            "s_max_kva": kw,
            "p_min_kw": 0.3 * kw,
            "fuel_per_kwh": 0.26 - kw / 20_000,
            "no_load_fuel": 0.035 * kw,
            "start_fuel": 0.015 * kw,
            "min_up_h": 2,
            "min_down_h": 1,
            "stoppable": True,
        }
        for number, kw in enumerate(sets_kw, start=1)
    ]
    battery = {"id": "B", "bus": "plant", "s_max_kva": 400 * scale, "p_min_kw": -400 * scale}
    return Case(
        frequency_hz=50,
        buses=[{"id": "plant", "kv": 11, "p_kw": 900 * scale}],
        generators=[*sets, battery | {"storage": STORAGE | {"capacity_kwh": 800 * scale}}],
        renewables=[
            {"id": name, "bus": "plant", "kind": "wind", "rated_kw": kw * scale, "p_kw": 0}
            for name, kw in (("W1", 700), ("W2", 400))
        ],
    )


def simbench_week(case: Case, quarters_a_step: int) -> list[Forecast]:
    rows = list(
        csv.DictReader(files("mgcc.demo").joinpath("data/simbench-week.csv").read_text().splitlines())
    )
    columns = ("load_pu", "wind_1_pu", "wind_2_pu")
    shares = np.array([[float(row[name]) for name in columns] for row in rows])
    return [
        Forecast(
            load_kw=load * case.load_kw,
            renewable_kw={
                each.id: min(pu, 1) * each.rated_kw for each, pu in zip(case.renewables, outputs, strict=True)
            },
        )
        for load, *outputs in shares.reshape(-1, quarters_a_step, 3).mean(axis=1)
    ]


def pypsa_cost(case: Case, forecasts: list[Forecast]) -> float:
    import pypsa

    network = pypsa.Network(snapshots=range(len(forecasts)))
    network.add("Bus", "plant")
    network.add("Load", "load", bus="plant", p_set=[each.load_kw for each in forecasts])
    for source in case.renewables:
        output = [each.renewable_kw[source.id] / source.rated_kw for each in forecasts]
        network.add("Generator", source.id, bus="plant", p_nom=source.rated_kw, p_max_pu=output)
    *sets, battery = case.generators
    for unit in sets:
        network.add(
            "Generator",
            unit.id,
            bus="plant",
            p_nom=unit.s_max_kva,
            p_min_pu=unit.p_min_kw / unit.s_max_kva,
            committable=True,
            marginal_cost=unit.fuel_per_kwh,
            stand_by_cost=unit.no_load_fuel,
            start_up_cost=unit.start_fuel,
            min_up_time=int(unit.min_up_h),
            min_down_time=int(unit.min_down_h),
            up_time_before=int(unit.min_up_h),
        )
    store = battery.storage
    begins_kwh = store.energy_kwh(store.soc_pct)
    network.add(
        "StorageUnit",
        battery.id,
        bus="plant",
        p_nom=battery.s_max_kva,
        max_hours=store.capacity_kwh / battery.s_max_kva,
        efficiency_store=store.charge_efficiency,
        efficiency_dispatch=store.discharge_efficiency,
        marginal_cost=store.wear_per_kwh,
        state_of_charge_initial=begins_kwh,
        state_of_charge_set=[*[np.nan] * (len(forecasts) - 1), begins_kwh],
    )
    network.optimize(solver_name="highs", mip_rel_gap=GAP_PCT / 100, output_flag=False, time_limit=LIMIT_S)
    return float(network.objective)


def beside_pypsa() -> None:
    import pypsa  # noqa: F401  (importing it is not timed)

    case = plant([400, 400, 200, 200], 1)
    forecasts = 3 * simbench_week(case, 4)
    options = {"step_s": 3600, "screened": False, "gap_pct": GAP_PCT, "time_limit_s": LIMIT_S}
    rows = []
    for name, run in (
        ("mgcc", lambda: schedule(case, forecasts, **options).cost),
        ("PyPSA", lambda: pypsa_cost(case, forecasts)),
    ):
        began, cost = time.perf_counter(), run()
        rows.append((name, cost, time.perf_counter() - began))
    _, own_cost, own_s = rows[0]
    print_table(
        (f"{len(forecasts)} hours", "cost", "over mgcc's", "seconds", "ratio"),
        [
            (name, f"{cost:,.1f}", f"{cost / own_cost - 1:+.3%}", f"{s:.1f}", f"{s / own_s:.1f}")
            for name, cost, s in rows
        ],
    )


def twenty_sets() -> None:
    case = plant(5 * [500, 400, 300, 200], 5)
    horizon, rows = horizon_of(case, simbench_week(case, 1)[:96], 900), []
    for screened in (False, True):
        began = time.perf_counter()
        outline = Programme(horizon, Rules(screened=screened, gap_pct=1)).solve()
        reserves = "band and losses" if screened else "none"
        rows.append((reserves, "yes" if outline.proven else "no", f"{time.perf_counter() - began:.1f}"))
    print_table(("96 steps of 20 sets; reserves", "1 % gap reached", "seconds"), rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")  # PyPSA warns of its own future
    print_machine("highspy", "pypsa")
    schedule(plant([400], 1), screened=False)  # loads the compiled load flow
    twenty_sets()
    beside_pypsa()
