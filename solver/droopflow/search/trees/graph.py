"""The radial, connected configurations of a network: their number, and each of them."""

import heapq
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet

from droopflow.errors import InputError
from droopflow.search.problem import Floats, Space
from droopflow.search.trees.loops import Loops, Opened, every_opening, move_toward, opened_of, opening_at

Bools = NDArray[np.bool_]


class Graph:
    """Branches between buses. One that is not switchable stays as `closed` has it.

    A configuration is a row of the rising indices of all its open branches. The starting state, `closed`,
    may be meshed or disconnected. The names are for errors.
    """

    def __init__(
        self,
        bus_count: int,
        ends: NDArray[np.int64],
        switchable: Bools,
        closed: Bools,
        *,
        bus_names: Sequence[object] | None = None,
        branch_names: Sequence[object] | None = None,
    ) -> None:
        self.bus_count, self.ends = bus_count, np.asarray(ends, dtype=np.int64).reshape(-1, 2)
        self.switchable, self.closed = np.asarray(switchable, np.bool_), np.asarray(closed, np.bool_)
        zone = self._zones(branch_names or range(len(self.ends)))
        pairs = [(zone[near], zone[far]) for near, far in self.ends.tolist()]
        # The switches that join two zones. Every other branch has one state in all configurations.
        self._switches = {k: (a, b) for k, (a, b) in enumerate(pairs) if self.switchable[k] and a != b}
        held_open = np.flatnonzero(self.switchable | ~self.closed).tolist()
        self._always_open = tuple(k for k in held_open if k not in self._switches)
        self._at_zone = dict.fromkeys(zone, 0)
        for branch, pair in self._switches.items():
            for end in pair:
                self._at_zone[end] |= 1 << branch
        self._loops = self._starting_loops(zone, bus_names or range(bus_count))
        self.start = opened_of(self._loops)  # as few switchings from `closed` as any configuration

    def _zones(self, branch_names: Sequence[object]) -> list[int]:
        """For each bus, one bus of those that it is joined to for good."""
        joined = DisjointSet(range(self.bus_count))
        for branch in np.flatnonzero(self.closed & ~self.switchable).tolist():
            if not joined.merge(*self.ends[branch].tolist()):
                raise InputError(
                    f"No configuration is radial: line {branch_names[branch]!r} closes a loop of lines that "
                    "cannot be switched. Make one of them switchable, or open it."
                )
        return [joined[bus] for bus in range(self.bus_count)]

    def _starting_loops(self, zone: Sequence[int], bus_names: Sequence[object]) -> Loops:
        joined, chords = DisjointSet(self._at_zone), []
        links: dict[int, list[tuple[int, int]]] = {each: [] for each in self._at_zone}
        for branch in sorted(self._switches, key=lambda k: not self.closed[k]):
            near, far = self._switches[branch]
            if joined.merge(near, far):
                links[near].append((far, branch))
                links[far].append((near, branch))
            else:
                chords.append(branch)
        path_to_root, waiting = {zone[0]: 0}, [zone[0]]
        while waiting:
            near = waiting.pop()
            for far, branch in links[near]:
                if far not in path_to_root:
                    path_to_root[far] = path_to_root[near] | 1 << branch
                    waiting.append(far)
        for bus, own in enumerate(zone):
            if own not in path_to_root:
                raise InputError(
                    f"No configuration is connected: no line that is closed or can be closed leads from bus "
                    f"{bus_names[0]!r} to bus {bus_names[bus]!r}. Add a line, or make an open one switchable."
                )
        ends = self._switches
        return {k: path_to_root[ends[k][0]] ^ path_to_root[ends[k][1]] | 1 << k for k in chords}

    @property
    def space(self) -> Space:
        """The bounds of a configuration's row."""
        width = len(self.start) + len(self._always_open)
        return Space(np.zeros(width), np.full(width, len(self.ends) - 1.0), np.ones(width, dtype=np.bool_))

    def count(self) -> int:
        """Kirchhoff's determinant, exactly: the product of the pivots, taking the sparsest row each time."""
        weights: dict[int, dict[int, Fraction]] = {zone: {} for zone in self._at_zone}
        for near, far in self._switches.values():
            weights[near][far] = weights[far][near] = weights[near].get(far, Fraction()) + 1
        queue, determinant = sorted((len(row), zone) for zone, row in weights.items()), Fraction(1)
        while len(weights) > 1:
            degree, zone = heapq.heappop(queue)
            if zone not in weights or len(weights[zone]) != degree:
                continue
            row = weights.pop(zone)
            pivot = sum(row.values(), Fraction())
            determinant *= pivot
            for near, weight in row.items():
                del weights[near][zone]
                for far in row.keys() - {near}:
                    weights[near][far] = weights[near].get(far, Fraction()) + weight * row[far] / pivot
                heapq.heappush(queue, (len(weights[near]), near))
        return int(determinant)

    def enumerate(self, batch_size: int = 4096, first: int = 0, stop: int | None = None) -> Iterator[Floats]:
        """Every configuration once, in batches; or those of a range in that order."""
        begin = opening_at(self._signed_loops, first) if first else ()
        openings = islice(
            every_opening(list(self._loops.values()), begin), None if stop is None else stop - first
        )
        while batch := list(islice(openings, batch_size)):
            yield self.rows(batch)

    @cached_property
    def _signed_loops(self) -> Floats:
        signs = np.zeros((len(self._loops), len(self.ends)))
        for row, (chord, loop) in zip(signs, self._loops.items(), strict=True):
            row[chord], zone = 1.0, self._switches[chord][1]
            for branch in self.along(chord, loop, 1):
                near, far = self._switches[branch]
                row[branch], zone = (1.0, far) if zone == near else (-1.0, near)
        return signs

    def rows(self, openings: Sequence[Opened]) -> Floats:
        """The configurations in which these switches are open."""
        rows = np.array([each + self._always_open for each in openings], dtype=np.float64)
        return np.sort(rows, axis=1)

    def openings(self, configurations: Floats) -> list[Opened]:
        """The inverse of `rows`."""
        return [tuple(k for k in row if k in self._switches) for row in configurations.astype(int).tolist()]

    def closed_of(self, configurations: Floats) -> Bools:
        """For each configuration, which branches are closed."""
        opened = np.atleast_2d(configurations).astype(np.intp)
        closed = np.ones((len(opened), len(self.ends)), dtype=np.bool_)
        np.put_along_axis(closed, opened, False, axis=1)
        return closed

    def loops(self, opened: Opened) -> Loops:
        loops = dict(self._loops)
        move_toward(loops, opened, opened)
        return loops

    def along(self, branch: int, loop: int, side: int) -> Iterator[int]:
        """The loop's other branches in their order, going round from one end (0 or 1) of this one."""
        zone, left = self._switches[branch][side], loop ^ 1 << branch
        while left:
            branch = (left & self._at_zone[zone]).bit_length() - 1
            yield branch
            zone, left = sum(self._switches[branch]) - zone, left ^ 1 << branch
