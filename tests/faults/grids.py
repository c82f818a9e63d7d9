"""The demo's two grids as the campaign runs them, and the weather on each."""

from dataclasses import dataclass

from droopflow.io.case_file import load_case
from droopflow.model.case import Case
from mgcc.v1 import grid_pb2

START_S = 0.2


@dataclass(frozen=True)
class Grid:
    """A safe plan exists for every load and output in these ranges, on each of the topologies."""

    case: Case
    load_kw: tuple[float, float]
    output_kw: dict[str, tuple[float, float]]
    topologies: tuple[tuple[str, ...], ...]

    def weather_after(self, load_kw, chance):
        low_kw, high_kw = self.load_kw
        load_kw += (high_kw - low_kw) * chance.uniform(-0.25, 0.25)
        return self.weather(min(high_kw, max(low_kw, load_kw)) + chance.random(), chance)

    def weather(self, load_kw, chance):
        output_kw = {source: chance.uniform(*range_kw) for source, range_kw in self.output_kw.items()}
        return grid_pb2.Forecast(load_kw=load_kw, renewable_kw=output_kw)


def _hurried(name):
    """Its sets start at once and need no rest, so that they switch many times a minute."""
    case = load_case(name)
    times = {"start_s": START_S, "min_up_h": 0, "min_down_h": 0}
    return case.replace(
        generators=[unit if unit.storage else unit.replace(**times) for unit in case.generators]
    )


def _with_tie(case):
    """The hybrid island has only one topology of its own."""
    tie = case.lines[1].replace(id="TIE", from_bus="farms", to_bus="harbour", closed=False)
    return case.replace(lines=[*case.lines, tie])


GRIDS = {
    "island33": Grid(
        _hurried("island33"),
        (1400, 3500),
        {"W1": (100, 600), "W2": (100, 600)},
        (("33", "34", "35", "36", "37"), ("14", "33", "35", "36", "37"), ("11", "33", "34", "36", "37")),
    ),
    "hybrid-island": Grid(
        _with_tie(_hurried("hybrid-island")),
        (300, 1100),
        {"WIND": (0, 400), "PV": (0, 250)},
        (("TIE",), ("L2",)),
    ),
}
