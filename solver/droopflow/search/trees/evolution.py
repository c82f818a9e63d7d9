"""The search of a graph with too many configurations to try: islands, and branch exchange as the polish."""

import time
from collections.abc import Iterable, Sequence

import numpy as np

from droopflow.search.options import SearchOptions
from droopflow.search.population import Population
from droopflow.search.problem import Floats
from droopflow.search.registry import parse_algorithm
from droopflow.search.trees.breeders import Breeder, Decoded, TreeNSGA2
from droopflow.search.trees.graph import Graph
from droopflow.search.trees.loops import Opened, members, opened_of
from droopflow.search.trees.scorer import Scorer

_ISLANDS = 4
_GENERATIONS_PER_EPOCH = 8
_MIGRANTS = 2
_POLISH_BATCH_ROWS = 256
_MOST_BARREN_GENERATIONS = 50
# The shares of the budget, or of the time, after which the front is polished.
_POLISH_AFTER = (0.4, 0.7, 0.9)
# Members start this share of their open switches apart, and may meet by the last polish.
_FIRST_SPACING = 0.4


class _BudgetSpentError(Exception):
    """No evaluation is left."""


class Evolution:
    """One cache serves all the islands and the polish, so no configuration is evaluated twice."""

    def __init__(self, graph: Graph, scorer: Scorer, options: SearchOptions) -> None:
        algorithm = parse_algorithm(options.algorithm)
        self._graph, self._scorer, self._polishes = graph, scorer, algorithm.islands
        self._known: dict[Opened, Floats] = {}  # the violation, then the objectives
        self._explored: set[Opened] = set()
        self._generation, self._began = 0, time.monotonic()
        names = algorithm.names("nsga2", _ISLANDS, options.islands)
        share = max(scorer.budget // len(names), 1)
        self._breeders: list[Breeder] = [
            TreeNSGA2(graph, child) if name == "nsga2" else Decoded(graph, name, child, share)
            for name, child in zip(names, np.random.SeedSequence(options.seed).spawn(len(names)), strict=True)
        ]
        self._ring = [each for each in self._breeders if isinstance(each, TreeNSGA2)]
        self.hurried = False  # the clock set the pace, so the seed may not repeat the result

    def run(self) -> None:
        try:
            self._evaluate([self._graph.start])
            for share in _POLISH_AFTER if self._polishes else ():
                self._evolve(share)
                self._polish()
            self._evolve(1.0)
        except _BudgetSpentError:
            pass

    def _used(self) -> float:
        """The share of the budget that is spent, or that of the time if it is clearly ahead."""
        of_budget = self._scorer.spent / self._scorer.budget
        of_time = (time.monotonic() - self._began) / max(self._scorer.front.deadline - self._began, 1e-9)
        self.hurried |= of_time >= max(of_budget, _POLISH_AFTER[0])
        return max(of_budget, of_time) if self.hurried else of_budget

    def _evaluate(self, openings: Iterable[Opened]) -> None:
        new = [each for each in dict.fromkeys(openings) if each not in self._known]
        if afforded := new[: self._scorer.budget - self._scorer.spent]:
            scored = self._scorer.score(self._graph.rows(afforded))
            self._known.update(
                zip(afforded, np.column_stack((scored.violation, scored.objectives)), strict=True)
            )
        if len(afforded) < len(new):
            raise _BudgetSpentError

    def _tell(self, breeder: Breeder, openings: Sequence[Opened]) -> None:
        scores = np.array([self._known[each] for each in openings])
        breeder.tell(openings, Population(self._graph.rows(openings), scores[:, 1:], scores[:, 0]))

    def _evolve(self, share: float) -> None:
        barren = 0
        while barren < _MOST_BARREN_GENERATIONS and (used := self._used()) < share:
            for island in self._ring:
                island.spacing = _FIRST_SPACING * len(self._graph.start) * (1 - used / _POLISH_AFTER[-1])
            spent, broods = self._scorer.spent, [breeder.ask(self._known) for breeder in self._breeders]
            self._evaluate(child for brood in broods for child in brood)
            for breeder, brood in zip(self._breeders, broods, strict=True):
                self._tell(breeder, brood)
            if self._generation == 0 and self._ring:
                self._tell(self._ring[0], [self._graph.start])
            self._generation += 1
            if self._generation % _GENERATIONS_PER_EPOCH == 0:
                self._migrate()
            barren = barren + 1 if self._scorer.spent == spent else 0

    def _migrate(self) -> None:
        leaving = [island.members[:_MIGRANTS] for island in self._ring]
        for index, island in enumerate(self._ring):
            self._tell(island, leaving[index - 1])

    def _polish(self) -> None:
        """Try every single exchange on every row of the front, until that brings no new row onto it."""
        while True:
            front = self._graph.openings(self._scorer.front.settle().candidates)
            starts = [each for each in front if each not in self._explored]
            if not starts:
                break
            batch: list[Opened] = []
            for start in starts:
                self._explored.add(start)
                batch += (each for each in _exchanges(self._graph, start) if each not in self._known)
                if len(batch) >= _POLISH_BATCH_ROWS:
                    break
            self._evaluate(batch)
        self._tell(self._ring[0], front)


def _exchanges(graph: Graph, opened: Opened) -> list[Opened]:
    return [
        opened_of(opening if each == closing else each for each in opened)
        for closing, loop in graph.loops(opened).items()
        for opening in members(loop ^ 1 << closing)
    ]
