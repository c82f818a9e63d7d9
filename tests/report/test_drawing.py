import math
import random
from itertools import pairwise
from xml.etree import ElementTree

import pytest

from droopflow.model.limits import Limits
from droopflow.physics.flow import solve_flow
from mgcc.report.chart import Sample, Series, chart
from mgcc.report.layout import lay_out
from mgcc.report.network import draw_network, sheet_for
from mgcc.report.symbols import voltage_colour
from tests.report.results import MARKUP, awkward_case, long_feeder


@pytest.mark.parametrize("seed", range(20))
def test_no_branch_of_a_forest_crosses_a_bus_or_another_bus_s_branch(seed):
    rng = random.Random(seed)
    buses = [str(k) for k in range(rng.randint(3, 400))]
    links = [(str(rng.randint(max(0, k - 9), k - 1)), str(k), True) for k in range(1, len(buses))]
    links = [link for link in links if rng.random() > 0.02]
    tree = lay_out(buses, links)

    owner = {cell: bus for bus, cell in tree.cells.items()}
    assert len(owner) == len(buses)
    assert len(tree.parent) == len(links)
    for bus, parent in tree.parent.items():
        (column, row), (next_column, next_row) = tree.cells[parent], tree.cells[bus]
        if (next_column, abs(next_row - row)) == (column, 1):
            continue
        assert next_column == column + 1
        for passed in range(min(row, next_row), max(row, next_row) + 1):
            assert owner.setdefault((column, passed), parent) == parent


def test_a_feeder_with_many_laterals_stays_low():
    case = long_feeder(400)
    tree = lay_out(
        [bus.id for bus in case.buses], [(line.from_bus, line.to_bus, True) for line in case.lines]
    )
    assert len({row for _, row in tree.cells.values()}) < 20


def test_an_open_tie_is_not_part_of_the_tree():
    tree = lay_out("abcd", [("a", "d", False), *((one, other, True) for one, other in pairwise("abcd"))])
    assert tree.cells == {"a": (0, 0), "b": (1, 0), "c": (2, 0), "d": (3, 0)}


def symbols(case, **options):
    drawn = draw_network(sheet_for([case]), case, solve_flow(case), **options)
    groups = ElementTree.fromstring(drawn.picture).findall(".//g[@data-symbol]/..")
    return {group.findtext("title"): group.find("g").get("data-symbol") for group in groups}


def test_each_kind_of_element_has_its_symbol():
    found = symbols(awkward_case(cut=True), cuts=[MARKUP])
    assert found[f"line {MARKUP}, C to E: cut"] == "cut"
    assert found["line 7, E to spare: open"] == "open"
    kinds = {"generator", "renewable", "dump load", "capacitor", "transformer", "open", "cut", "dead bus"}
    assert set(found.values()) == kinds


def test_switching_since_the_earlier_state_stands_out():
    whole, split = awkward_case(), awkward_case(cut=True)
    assert "cut" in symbols(split, before=whole).values()
    assert "newly closed" in symbols(whole, before=split).values()
    assert "cut" not in symbols(split).values()


def test_a_bus_past_a_limit_is_ringed_and_the_colours_end_at_the_limits():
    assert (
        "outside the limits"
        in symbols(awkward_case().replace(limits=Limits(v_min_pu=0.9999, v_max_pu=1.0))).values()
    )
    assert [voltage_colour(v_pu, Limits()) for v_pu in (0.5, 0.95, 1.05)] == ["#d55e00", "#d55e00", "#0072b2"]


@pytest.mark.parametrize("values", [[0.0], [5.0, 5.0], [1e-7, 3e-7], [-4e6, 9e6], [1.0, math.nan, 2.0], []])
def test_a_chart_keeps_any_range_inside_its_frame(values):
    series = Series("s", [Sample(value, value) for value in values], "black")
    root = ElementTree.fromstring(chart([series], x_label="x", y_label="y", size=(400, 300)))
    points = [(float(dot.get("cx")), float(dot.get("cy"))) for dot in root.findall("g/circle")]
    assert len(points) == sum(map(math.isfinite, values))
    assert all(30 < x < 376 and 30 < y < 256 for x, y in points)
    if len(set(values)) > 1:
        assert points[0][0] < points[-1][0]
        assert points[0][1] > points[-1][1]
