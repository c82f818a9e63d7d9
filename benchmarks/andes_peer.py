"""The transient of `benchmarks/transient.py` in ANDES. It runs alone, so ANDES may have its own environment.

It reads a whole case and the event as JSON from standard input, and prints JSON as its last line.
"""

import json
import sys
import time

import andes
import numpy as np

EVENT_S = 0.1


def build(case: dict, trip: str, code_folder: str) -> "andes.System":
    """Gensets with TGOV1 and no Q droop, static lines, and constant-power loads."""
    system, hz = (
        andes.System(default_config=True, no_output=True, pycode_path=code_folder),
        case["frequency_hz"],
    )
    system.config.freq, system.config.mva = hz, 1.0
    kv = {bus["id"]: bus["kv"] for bus in case["buses"]}
    for bus in case["buses"]:
        system.add("Bus", idx=bus["id"], Vn=bus["kv"])
        if bus["p_kw"]:
            system.add("PQ", bus=bus["id"], Vn=bus["kv"], p0=bus["p_kw"] / 1e3, q0=bus["q_kvar"] / 1e3)
    for line in case["lines"]:
        at = kv[line["to_bus"]]
        ends = {"bus1": line["from_bus"], "bus2": line["to_bus"], "Vn1": at, "Vn2": at}
        system.add("Line", **ends, Sn=1.0, fn=hz, r=line["r_ohm"] / at**2, x=line["x_ohm"] / at**2)
    for index, unit in enumerate(case["generators"]):
        name, droop, dynamics = unit["id"], unit["droop"], unit["dynamics"]
        m, e, g = dynamics["machine"], dynamics["exciter"], dynamics["governor"]
        site = {"bus": unit["bus"], "Vn": kv[unit["bus"]], "Sn": unit["s_max_kva"] / 1e3}
        system.add("PV" if index else "Slack", idx=name, **site, p0=droop["p0_kw"] / 1e3, v0=droop["v0_pu"])
        windings = {key: m[f"{key}_pu"] for key in ("ra", "xl", "xd", "xq", "xd1", "xq1")}
        windings |= {"xd2": m["x2_pu"], "xq2": m["x2_pu"], "S10": 0, "S12": 1}
        windings |= {"Td10": m["td1_s"], "Td20": m["td2_s"], "Tq10": m["tq1_s"], "Tq20": m["tq2_s"]}
        mass = {"M": 2 * dynamics["inertia_s"], "D": m["damping_pu"]}
        system.add("GENROU", idx=f"M{name}", gen=name, fn=hz, **site, **mass, **windings)
        field = {"K": e["gain_pu"], "EMIN": e["field_min_pu"], "EMAX": e["field_max_pu"]}
        system.add("SEXS", syn=f"M{name}", TATB=e["ta_s"] / e["tb_s"], TB=e["tb_s"], TE=e["te_s"], **field)
        lags = {"T1": g["t1_s"], "T2": g["t2_s"], "T3": g["t3_s"]}
        system.add(
            "TGOV1", syn=f"M{name}", R=droop["p_droop_pct"] / 100, VMIN=0, VMAX=g["valve_max_pu"], **lags
        )
    system.add("Toggle", model="SynGen", dev=f"M{trip}", t=EVENT_S)
    loads = system.PQ.config
    loads.p2p, loads.q2q, loads.p2z, loads.q2z = 1, 1, 0, 0
    system.setup()
    return system


def run(case: dict, trip: str, duration_s: float, step_s: float, code_folder: str) -> dict[str, float]:
    """Only the time steps are timed."""
    system = build(case, trip, code_folder)
    system.PFlow.run()
    settings = system.TDS.config
    settings.tf, settings.tstep, settings.no_tqdm, settings.criteria = EVENT_S + duration_s, step_s, 1, 0
    system.TDS.init()
    began = time.process_time()
    if not system.TDS.run():
        raise SystemExit("ANDES did not finish the run")
    seconds = time.process_time() - began
    stored = [(u["id"] != trip) * u["dynamics"]["inertia_s"] * u["s_max_kva"] for u in case["generators"]]
    hz = case["frequency_hz"] * np.average(system.dae.ts.x[:, system.GENROU.omega.a], axis=1, weights=stored)
    return {"seconds": seconds, "nadir_hz": hz.min(), "settled_hz": hz[-1]}


if __name__ == "__main__":
    andes.config_logger(stream_level=40, file=False)
    print(json.dumps(run(**json.load(sys.stdin)) | {"version": andes.__version__}))
