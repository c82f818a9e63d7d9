"""The kernel's entry: cut a run of flows into blocks, and solve each."""

from droopflow.compiler import entry
from droopflow.model.grid import Ints, Network, Points
from droopflow.physics.kernel.droop import share_load
from droopflow.physics.kernel.lanes import WIDTH
from droopflow.physics.kernel.loads import read_loads
from droopflow.physics.kernel.newton import Rules, iterate
from droopflow.physics.kernel.responders import read_responders
from droopflow.physics.kernel.results import write_results
from droopflow.physics.kernel.starts import flat_start, warm_start
from droopflow.physics.kernel.tables import Island, Outputs, Start, Work
from droopflow.physics.kernel.units import read_units


@entry
def solve_rows(
    network: Network,
    island: Island,
    tree_of_row: Ints,
    points: Points,
    start: Start,
    rules: Rules,
    out: Outputs,
    work: Work,
    first: int,
    stop: int,
) -> None:
    """Solve the flows first … stop − 1. Without `tree_of_row`, all use the island's first tree."""
    while first < stop:
        count, topology = min(WIDTH, stop - first), 0
        if tree_of_row.shape[0]:
            # The flows of a block share one tree.
            topology, room, count = tree_of_row[first], count, 1
            while count < room and tree_of_row[first + count] == topology:
                count += 1
        rows, tree = (first, count), island.trees[topology]

        load, yields_to_frequency, yields_to_voltage = read_loads(network, tree, points, rows, work)
        read_units(network, tree, island.units, points, rows, rules.limited, work)
        read_responders(network, tree, points, rows, work)
        f, lossless_excess = share_load(work.units, load, rules.limited)
        if start.frequency.shape[0]:
            f = warm_start(network, tree, island.units, start, rows, rules.limited, work)
        else:
            flat_start(network, tree, work)
        ending = iterate(network, tree, island.core, work, rules, f, yields_to_frequency, yields_to_voltage)
        write_results(network, island, tree, work, ending, lossless_excess, rows, out)
        first += count
