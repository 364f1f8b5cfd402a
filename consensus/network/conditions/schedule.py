"""Round by round, which of this process's edges are up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from consensus.arrays import Array
from consensus.topology.scheduled import LocalSchedule
from consensus.topology.schedules import Listed


@dataclass
class Timetable:
    rota: LocalSchedule
    seed: int
    #: (first, count) -> those rounds of a user's function. Every process calls it for the same rounds.
    fetch: Callable[[int, int], Listed]

    def __post_init__(self) -> None:
        facts = self.facts = self.rota.facts
        self._period = None if facts.foreseen else self.rota.rule.period
        self._first = -1

    def at(self, round_: int) -> tuple[Array, Array]:
        """Whether each edge is up, OUT and IN; and the larger of its two ends' degrees in that round."""
        round_, size = round_ % self._period if self._period else round_, self.facts.batch
        first = round_ - round_ % size
        if first != self._first:
            rule = self.fetch(first, size) if self.facts.foreseen else self.rota.rule
            self._first, self._batch = first, self.rota.batch(rule, first, self.seed)
        return self._batch[0][round_ - first], self._batch[1][round_ - first]
