"""A configuration as its loops: closing an open branch makes exactly one, and opening any of it is radial.

A set of branches is an integer with one bit a branch, so the sum of two loops is their exclusive or.
"""

from collections.abc import Iterable, Iterator, Sequence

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


def every_opening(loops: Sequence[int], chosen: Opened = ()) -> Iterator[Opened]:
    """Each way to break all the loops, once: by the first branch of the first loop that is open."""
    if not loops:
        yield chosen
        return
    first, *rest = loops
    for branch in members(first):
        bit, dead_end = 1 << branch, True
        if not rest:
            yield (*chosen, branch)
            continue
        for opening in every_opening(
            [each ^ first if each & bit else each for each in rest], (*chosen, branch)
        ):
            dead_end = False
            yield opening
        if dead_end:  # the branches that must stay closed form a loop, and they only grow
            return
        first, rest = first ^ bit, [each & ~bit for each in rest]
