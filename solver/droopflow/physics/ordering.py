"""The order in which the meshed core of an island is eliminated."""

import heapq
from itertools import accumulate

import numpy as np

from droopflow.physics.kernel.tables import Core


def order_core(size: int, links: dict[int, tuple[int, int]]) -> Core:
    """Minimum degree over nodes 0 … size − 1, with the root last. `links` gives each link's two nodes."""
    adjacent: list[set[int]] = [set() for _ in range(size)]
    for near, far in links.values():
        adjacent[near].add(far)
        adjacent[far].add(near)
    waiting = [(len(adjacent[node]), node) for node in range(1, size)]
    heapq.heapify(waiting)
    rank: dict[int, int] = {}
    while waiting:
        degree, node = heapq.heappop(waiting)
        if node in rank or degree != len(adjacent[node]):
            continue
        rank[node] = len(rank)
        for other in adjacent[node]:
            adjacent[other] |= adjacent[node]
            adjacent[other] -= {node, other}
            if other:
                heapq.heappush(waiting, (len(adjacent[other]), other))
    rank[0] = len(rank)

    # What is left of a node's set are its neighbours at the time that it was eliminated.
    later = [sorted(adjacent[node], key=rank.__getitem__) for node in rank]
    starts = [0, *accumulate(map(len, later))]
    pairs = (sorted(ends, key=rank.__getitem__) for ends in links.values())
    columns = {
        "order": list(rank),
        "rank": [rank[node] for node in range(size)],
        "starts": starts,
        "neighbour": [other for others in later for other in others],
        "links": list(links),
        "entry_of_link": [starts[rank[first]] + later[rank[first]].index(second) for first, second in pairs],
    }
    return Core(**{name: np.array(values, dtype=np.int64) for name, values in columns.items()})
