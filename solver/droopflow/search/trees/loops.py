"""A configuration as its loops: closing an open branch makes exactly one, and opening any of it is radial.

A set of branches is an integer with one bit a branch, so the sum of two loops is their exclusive or.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

Opened = tuple[int, ...]  # the open branches, rising, less those that are open in every configuration
Loops = dict[int, int]  # for each open branch, the switchable branches of the loop that it would close


def members(branches: int) -> list[int]:
    found = []
    while branches:
        lowest = branches & -branches
        found.append(lowest.bit_length() - 1)
        branches ^= lowest
    return found


def opened_of(loops: Iterable[int]) -> Opened:
    return tuple(sorted(loops))


def exchange(loops: Loops, closing: int, opening: int) -> None:
    """Close an open branch, and open another of its loop."""
    loop, bit = loops.pop(closing), 1 << opening
    for branch, other in loops.items():
        if other & bit:
            loops[branch] = other ^ loop
    loops[opening] = loop


def move_toward(loops: Loops, target: Opened, branches: Iterable[int]) -> None:
    """Open these branches of the target, each in exchange for one that the target has closed."""
    spare = [branch for branch in loops if branch not in target]
    for opening in branches:
        if opening not in loops:
            # Of the loops through the branch, the shortest moves the least load.
            through = (branch for branch in spare if loops[branch] >> opening & 1)
            closing = min(through, key=lambda branch: loops[branch].bit_count())
            spare.remove(closing)
            exchange(loops, closing, opening)


def every_opening(loops: Sequence[int], begin: Opened = (), chosen: Opened = ()) -> Iterator[Opened]:
    """Each way to break all the loops, once: by the first branch of the first loop that is open.

    Those that come before `begin` are left out. Checkpoints rely on this order.
    """
    if not loops:
        yield chosen
        return
    first, *rest = loops
    for branch in members(first):
        bit = 1 << branch
        if not begin or branch >= begin[0]:
            if not rest:
                yield (*chosen, branch)
                continue
            dead_end, later, begin = True, begin[1:], ()
            for opening in every_opening(
                [each ^ first if each & bit else each for each in rest], later, (*chosen, branch)
            ):
                dead_end = False
                yield opening
            if dead_end:  # the branches that must stay closed form a loop, and they only grow
                return
        first, rest = first ^ bit, [each & ~bit for each in rest]


def opening_at(signed_loops: NDArray[np.float64], index: int) -> Opened:
    """The one that `every_opening` gives after `index` others, without listing those.

    A row has ±1 for each branch of a loop, by its direction. Such a matrix C can be broken in det(C·Cᵀ) ways.
    """
    loops, chosen = signed_loops.copy(), []
    while len(loops):
        for branch in np.flatnonzero(loops[0]).tolist():
            rest = loops[1:] - np.outer(loops[1:, branch] * loops[0, branch], loops[0])
            if index < (count := round(np.linalg.det(rest @ rest.T))):
                break
            index, loops[:, branch] = index - count, 0.0
        chosen.append(branch)
        loops = rest
    return tuple(chosen)
