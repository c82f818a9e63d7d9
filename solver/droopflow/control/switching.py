"""Which lines of a microgrid are open, and which choices of them the controller takes."""

import hashlib
import json
from collections.abc import Iterable

from scipy.cluster.hierarchy import DisjointSet

from droopflow.errors import InputError
from droopflow.model.base import Frozen
from droopflow.model.case import Case, open_lines_of, with_open_lines


class Topologies(Frozen):
    """The open lines of each plan on a study's front, and the network that they belong to."""

    wiring: str
    chosen: int
    open_lines: tuple[tuple[str, ...], ...]


def wiring_of(case: Case) -> str:
    """A digest that two cases share if lines of the same ids join the same buses."""
    ends = sorted((line.id, *sorted((line.from_bus, line.to_bus))) for line in case.lines)
    return hashlib.sha256(json.dumps(ends).encode()).hexdigest()


def reconfigured(case: Case, open_lines: Iterable[str]) -> Case:
    """The case with just these lines open, if its switches allow that and it is radial and connected."""
    switched = with_open_lines(case, open_lines)
    opened = set(open_lines_of(switched))
    joined = DisjointSet(bus.id for bus in case.buses)
    for transformer in case.transformers:
        if transformer.closed:
            joined.merge(transformer.from_bus, transformer.to_bus)
    for line in case.lines:
        if not line.switchable and line.closed == (line.id in opened):
            remedy = "leave it out" if line.closed else "list it"
            raise InputError(f"open_lines: line {line.id!r} is not switchable; {remedy}")
    for line in case.lines:
        if line.id not in opened and not joined.merge(line.from_bus, line.to_bus):
            raise InputError(f"open_lines: line {line.id!r} closes a loop; open one line of that loop")
    for bus in case.buses:
        if not joined.connected(bus.id, case.buses[0].id):
            fault = f"bus {bus.id!r} is cut off from bus {case.buses[0].id!r}"
            raise InputError(f"open_lines: {fault}; close a line between them")
    return switched
