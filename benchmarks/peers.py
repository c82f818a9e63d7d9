"""A case's feeder in other load-flow tools, with a slack bus at its first bus in place of the units."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import power_grid_model as pgm

from droopflow import Case
from droopflow.model.grid import Floats

TOLERANCE = 1e-8
# Solves every row of loads in kW and kvar, and gives the voltage magnitudes.
Solver = Callable[[], Floats]


def power_grid_model(case: Case, p_kw: Floats, q_kvar: Floats, method: str) -> Solver:
    """Columnar input, and only the voltage magnitudes as output: its fastest way to run a batch."""
    index = {bus.id: k for k, bus in enumerate(case.buses)}
    count, lines = len(index), [line for line in case.lines if line.closed]

    def component(kind: str, first_id: int, size: int, **columns: object) -> np.ndarray:
        array = pgm.initialize_array("input", kind, size)
        for name, values in {"id": first_id + np.arange(size), **columns}.items():
            array[name] = values
        return array

    model = pgm.PowerGridModel(
        {
            "node": component("node", 0, count, u_rated=[1e3 * bus.kv for bus in case.buses]),
            "sym_load": component(
                "sym_load",
                count,
                count,
                node=np.arange(count),
                status=1,
                type=0,
                p_specified=0,
                q_specified=0,
            ),
            "source": component("source", 2 * count, 1, node=0, status=1, u_ref=1.0, sk=1e18),
            "line": component(
                "line",
                2 * count + 1,
                len(lines),
                from_node=[index[line.from_bus] for line in lines],
                to_node=[index[line.to_bus] for line in lines],
                from_status=1,
                to_status=1,
                r1=[line.r_ohm for line in lines],
                x1=[line.x_ohm for line in lines],
                c1=0,
                tan1=0,
            ),
        }
    )
    update = {"sym_load": {"p_specified": 1e3 * p_kw, "q_specified": 1e3 * q_kvar}}
    return lambda: model.calculate_power_flow(
        update_data=update,
        calculation_method=method,
        error_tolerance=TOLERANCE,
        max_iterations=100,
        threading=-1,
        output_component_types={"node": ["u_pu"]},
    )["node"]["u_pu"]


def _pandapower_net(case: Case) -> Any:
    import pandapower as pp

    index = {bus.id: k for k, bus in enumerate(case.buses)}
    lines = [line for line in case.lines if line.closed]
    # With the load as the power base, the tolerance on the mismatch is a relative one, as ours is.
    net = pp.create_empty_network(sn_mva=sum(bus.p_kw for bus in case.buses) / 1e3)
    buses = pp.create_buses(net, len(index), vn_kv=[bus.kv for bus in case.buses])
    pp.create_loads(net, buses, p_mw=0.0, q_mvar=0.0)
    pp.create_lines_from_parameters(
        net,
        [index[line.from_bus] for line in lines],
        [index[line.to_bus] for line in lines],
        length_km=1.0,
        r_ohm_per_km=[line.r_ohm for line in lines],
        x_ohm_per_km=[line.x_ohm for line in lines],
        c_nf_per_km=0.0,
        max_i_ka=1.0,
    )
    pp.create_gen(net, 0, p_mw=0.0, vm_pu=1.0, slack=True, slack_weight=1.0)
    return net


def pandapower(case: Case, p_kw: Floats, q_kvar: Floats) -> Solver:
    """Newton with numba, as its time series run it: matrices recycled, and no result tables."""
    import pandapower as pp

    net, p_mw, q_mvar = _pandapower_net(case), p_kw / 1e3, q_kvar / 1e3
    options = {
        "numba": True,
        "lightsim2grid": False,
        "tolerance_mva": TOLERANCE,
        "voltage_depend_loads": False,
    }
    recycle = {"bus_pq": True, "trafo": False, "gen": False}
    pp.runpp(net, only_v_results=True, recycle=recycle, **options)

    def solve() -> Floats:
        magnitudes = np.empty(p_mw.shape)
        for row in range(len(p_mw)):
            net.load["p_mw"], net.load["q_mvar"] = p_mw[row], q_mvar[row]
            pp.runpp(net, only_v_results=True, recycle=recycle, **options)
            magnitudes[row] = np.abs(net._ppc["internal"]["V"])
        return magnitudes

    return solve


def lightsim2grid(case: Case, p_kw: Floats, q_kvar: Floats, method: str = "NRSing_KLU") -> Solver:
    """Its time-series computer, which runs the whole batch in C++ and keeps KLU's analysis."""
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.network import init_from_pandapower
    from lightsim2grid.timeSerie import TimeSeriesCPP

    with warnings.catch_warnings():
        # It warns of each optional column that it fills in.
        warnings.simplefilter("ignore")
        model = init_from_pandapower(_pandapower_net(case))
    computer = TimeSeriesCPP(model)
    computer.change_algorithm(getattr(AlgorithmType, method))
    computer.nb_thread = 1
    count, flat = len(p_kw), np.ones(model.total_bus(), dtype=np.complex128)
    injections = np.zeros((count, 1)), np.zeros((count, 0)), p_kw / 1e3, q_kvar / 1e3
    tolerance_mva = TOLERANCE * model.get_sn_mva()

    def solve() -> Floats:
        computer.compute_Vs(*injections, flat, 100, tolerance_mva)
        if computer.nb_converged() != count:
            raise RuntimeError(f"lightsim2grid's {method} did not solve every flow")
        return np.abs(computer.get_voltages()[:, : len(case.buses)])

    return solve
