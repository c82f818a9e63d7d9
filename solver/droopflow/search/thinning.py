"""The room around each row of a front, and the rows that a front of limited size keeps. Compiled."""

from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

from droopflow.compiler import entry, inlined
from droopflow.search.problem import Floats

Indices = NDArray[np.intp]

_BEYOND_THE_WORST = 1.1  # the corner from which volumes are measured, in spans of the front
_SHARE_OF_KNEES, _RAYS = 0.8, 1024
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


def worth(objectives: Floats) -> Floats:
    """Each row's room in one front, weighed by the volume that it dominates.

    Room alone spends as many members on the front's long flat ends as on the knee, where a plan is chosen.
    """
    weighed: Floats = crowding(objectives) * _gains(objectives).prod(axis=1) ** 2
    return weighed


def _gains(objectives: Floats) -> Floats:
    low, span = objectives.min(axis=0), np.ptp(objectives, axis=0)
    return np.ascontiguousarray(_BEYOND_THE_WORST - (objectives - low) / np.where(span > 0, span, 1.0))


@cache
def _directions(objectives: int) -> Floats:
    """The inverse components of fixed rays of unit length, a column each. The first is the diagonal."""
    rays = np.abs(np.random.default_rng(0).standard_normal((objectives, _RAYS)))
    rays[:, 0] = 1.0
    inverses: Floats = np.linalg.norm(rays, axis=0) / rays
    return inverses


def _knees(objectives: Floats, most: int) -> Indices:
    """The rows that hold most of the hypervolume, as rays from beyond the front's worst corner measure it.

    Each lets some ray reach farthest. Of too many, each is picked for what it adds to those before it.
    """
    gains, rays = _gains(objectives), _directions(objectives.shape[1])
    farthest = np.zeros(_RAYS, dtype=np.intp)
    _reach_farthest(gains, rays, np.zeros((2, _RAYS)), farthest)
    rows = np.unique(farthest)
    if len(rows) <= most:
        return rows
    volumes = reduce(np.minimum, map(np.outer, gains[rows].T ** len(rays), rays ** len(rays)))
    picked = np.empty(most, dtype=np.intp)
    return rows[picked[: _pick(volumes, volumes.sum(axis=1), np.zeros(_RAYS), picked)]]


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


@inlined
def _added(volumes: Floats, covered: Floats) -> float:
    total = 0.0
    for ray in range(len(covered)):
        total += max(volumes[ray] - covered[ray], 0.0)
    return total


@entry
def _pick(volumes: Floats, adds_at_most: Floats, covered: Floats, rows: Indices) -> int:
    """What a row adds can only fall, so most rows need no second look."""
    for count in range(len(rows)):
        best, most = -1, 0.0
        for row in range(len(volumes)):
            if adds_at_most[row] > most:
                adds_at_most[row] = _added(volumes[row], covered)
                if adds_at_most[row] > most:
                    best, most = row, adds_at_most[row]
        if best < 0:
            return count
        rows[count] = best
        for ray in range(len(covered)):
            covered[ray] = max(covered[ray], volumes[best, ray])
    return len(rows)


def thinned(objectives: Floats, size: int) -> Indices:
    """At most `size` rows of a front: its extremes, its knees, and the roomiest."""
    rows, bonus = np.arange(len(objectives)), np.zeros(len(objectives))
    if len(rows) > size:
        bonus[_knees(objectives, int(_SHARE_OF_KNEES * size))] = _ROOM_OF_A_KNEE
    while (excess := len(rows) - size) > 0:
        # A few at a time: dropping every crowded row at once would leave holes where they stood.
        room = bonus[rows] + crowding(objectives[rows])
        rows = np.delete(rows, room.argsort(kind="stable")[: 1 + excess // 4])
    return rows
