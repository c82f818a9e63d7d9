"""The room around each row of a front, and the rows that a front of limited size keeps. Compiled."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from droopflow.compiler import entry, inlined
from droopflow.search.problem import Floats

Indices = NDArray[np.intp]

_MOST_KNEES = 128
_ROOM_OF_A_KNEE = 1e3  # more than any row but an extreme one has


def crowding(objectives: Floats, fronts: Indices | None = None) -> Floats:
    """The sides of the box between each row's neighbours in its front. Infinite at the front's extremes.

    `fronts` numbers each row's front, from 0. Without it, all rows are of one.
    """
    fronts = np.zeros(len(objectives), dtype=np.intp) if fronts is None else fronts.astype(np.intp)
    columns, room = objectives.T.copy(), np.zeros(len(objectives))
    ends = np.empty((4, fronts.max(initial=0) + 1), dtype=np.intp)
    _add_room(columns, columns.argsort(axis=1), fronts, ends, room)
    return room


@entry
def _add_room(columns: Floats, orders: Indices, fronts: Indices, ends: Indices, room: Floats) -> None:
    first, last, previous, before_that = ends[0], ends[1], ends[2], ends[3]
    for objective in range(len(columns)):
        values, order = columns[objective], orders[objective]
        for place in range(len(order)):
            rising, falling = order[place], order[len(order) - 1 - place]
            last[fronts[rising]], first[fronts[falling]], previous[fronts[rising]] = rising, falling, -1
        for row in order:
            front = fronts[row]
            span, middle = values[last[front]] - values[first[front]], previous[front]
            if span > 0 and row in (first[front], last[front]):
                room[row] = np.inf
            if span > 0 and middle >= 0 and middle != first[front]:
                room[middle] += (values[row] - values[before_that[front]]) / span
            before_that[front], previous[front] = middle, row


@cache
def _directions(objectives: int) -> Floats:
    """The inverse components of fixed rays, a column each. The first is the diagonal."""
    rays = np.abs(np.random.default_rng(0).standard_normal((objectives, _MOST_KNEES)))
    rays[:, 0] = 1.0
    return 1 / rays


def _knees(objectives: Floats, count: int) -> Indices:
    """For each ray from beyond the front's worst corner, the row that lets it reach farthest.

    These rows hold most of the hypervolume, and a plan is chosen among them. Crowding alone would thin them
    as much as the front's long flat ends.
    """
    low, span = objectives.min(axis=0), np.ptp(objectives, axis=0)
    gains = np.ascontiguousarray(1.1 - (objectives - low) / np.where(span > 0, span, 1.0))
    rows = np.zeros(count, dtype=np.intp)
    _reach_farthest(gains, _directions(objectives.shape[1]), np.zeros((2, count)), rows)
    return rows


@inlined
def _shorten(reach: Floats, gain: float, rays: Floats) -> None:
    for ray in range(len(reach)):
        reach[ray] = min(reach[ray], gain * rays[ray])


@entry
def _reach_farthest(gains: Floats, rays: Floats, scratch: Floats, rows: Indices) -> None:
    farthest, reach = scratch[0], scratch[1]
    for row in range(len(gains)):
        for ray in range(len(rows)):
            reach[ray] = np.inf
        for objective in range(len(rays)):
            _shorten(reach, gains[row, objective], rays[objective])
        for ray in range(len(rows)):
            if reach[ray] > farthest[ray]:
                farthest[ray], rows[ray] = reach[ray], row


def thinned(objectives: Floats, size: int) -> Indices:
    """At most `size` rows of a front."""
    rows, bonus = np.arange(len(objectives)), np.zeros(len(objectives))
    if len(rows) > size:
        bonus[_knees(objectives, min(size // 2, _MOST_KNEES))] = _ROOM_OF_A_KNEE
    while (excess := len(rows) - size) > 0:
        # A few at a time: dropping every crowded row at once would leave holes where they stood.
        room = bonus[rows] + crowding(objectives[rows])
        rows = np.delete(rows, room.argsort(kind="stable")[: 1 + excess // 4])
    return rows
