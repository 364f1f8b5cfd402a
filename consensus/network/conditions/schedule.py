"""Who is up: round by round, which of this process's edges carry messages, and in which direction."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from consensus.arrays import Array
from consensus.network.graph import IN, LocalGraph
from consensus.topology.scheduled import LocalSchedule, ScheduleFacts
from consensus.topology.schedules import Listed


class AlwaysUp:
    """Rounds count from 1."""

    facts = ScheduleFacts()
    #: The power of 2 in the round at which the edges were last reviewed.
    reviewed = 0

    def at(self, round_: int) -> tuple[Array, Array] | None:
        """Tell whether each edge is up, OUT and IN, and the larger of its ends' degrees; None if all are."""
        return None

    def first_memory(self) -> dict[str, Array]:
        return {}

    def up(self, round_: int, memory: dict[str, Array]) -> Array | None:
        """Return the edges of a round that takes place."""
        return None

    def coming(self, round_: int) -> Array:
        """Return the edges of the round after this one.

        Only a method that has asked for a schedule calls it.
        """
        found = self.at(round_ + 1)
        assert found is not None
        return found[0]

    def weights(self, round_: int, graph: LocalGraph) -> Array | None:
        """Return a round's weights: its own Metropolis weights, or the graph's on the edges that are up."""
        if (found := self.at(round_)) is None:
            return None
        up, metropolis = found[0][:, IN, None], graph.facts.weights == "metropolis"
        return np.asarray(up / (1.0 + found[1][:, None]) if metropolis else up * graph.weights)

    def review(self, round_: int, memory: dict[str, Array]) -> bool | None:
        """Tell whether the edges in use here have changed; None, on all processes, if no review is due."""
        return None


class OnSchedule(AlwaysUp):
    """A function of the round may drop an edge for good, or bring one in late. So at each power of 2 past
    the rounds that were foreseen, the edges that recur are taken to be those of the last half of the run.
    """

    def __init__(
        self, local: LocalSchedule, seed: int, fetch: Callable[[int, int], Listed], peers: int
    ) -> None:
        """`fetch(first, count)` gives those rounds of a user's function. Every process calls it alike."""
        self._local, self.facts = local, local.facts

        def batch(first: int) -> tuple[Array, Array]:
            return local.batch(
                fetch(first, self.facts.batch) if self.facts.foreseen else local.rule, first, seed
            )

        # Out of step, a rank follows the rounds of its link to each of `peers` ranks, in either direction.
        self._batch = lru_cache(2 * peers + 1)(batch)

    def at(self, round_: int) -> tuple[Array, Array]:
        number = (round_ - 1) % self.facts.period if self.facts.period else round_ - 1
        place = number % self.facts.batch
        up, degrees = self._batch(number - place)
        return up[place], degrees[place]

    def first_memory(self) -> dict[str, Array]:
        used = self._local.used
        return {"recurring": used} | ({"seen": np.zeros(used.shape, bool)} if self.facts.foreseen else {})

    def up(self, round_: int, memory: dict[str, Array]) -> Array:
        up = self.at(round_)[0]
        if self.facts.foreseen:
            seen = memory["seen"] = memory["seen"] | up
            if round_.bit_count() == 1 and round_ >= self.facts.foreseen:
                memory["recurring"] = seen
                memory["seen"] = np.zeros(seen.shape, bool)
        return up

    def review(self, round_: int, memory: dict[str, Array]) -> bool | None:
        if (
            not self.facts.foreseen
            or (age := max(round_, self.facts.foreseen - 1).bit_length()) == self.reviewed
        ):
            return None
        before = memory.get("in use")
        now = memory["recurring"][:, :1]
        self.reviewed, memory["in use"] = age, now
        return before is None or bool((before != now).any())
