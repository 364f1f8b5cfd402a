"""When a node steps: with all the others, at a simulated speed of its own, or as fast as its rank runs."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from itertools import count
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError
from consensus.network.channel import Channel, Delivery, unbilled
from consensus.network.conditions.draws import SLEEP, STEP, Draws
from consensus.network.graph import IN, OUT, LocalGraph

#: Ticks of the simulation in a mean step of the fastest node. With 1, its steps would all be equally long.
TICKS = 2
#: In ticks, of the slowest link of a timed run. No node steps faster than that allows, as it would hear
#: nothing new.
LONGEST_DELAY = 16
#: What the schedule and the faults make of a round, given its number and their memory.
Deliveries = Callable[[int, dict[str, Array]], Delivery]


def parse_speeds(value: Any) -> tuple[float, ...] | None:
    """Read the speeds, in the order of the nodes."""
    if value is None:
        return None
    try:
        words = [value] if isinstance(value, str) else list(value)
        speeds = tuple(float(part) for word in words for part in str(word).replace(",", " ").split())
    except (TypeError, ValueError):
        speeds = ()
    if isinstance(value, Mapping) or not speeds or not all(0 < speed < np.inf for speed in speeds):
        raise InputError(f"speeds must be a list with a positive number for each node, not {value!r:.60}")
    return speeds


class Pace:
    """All nodes step together. The other paces do so too during set-up, until `release`."""

    in_step = True
    #: Whether the ranks are out of step, so that none may make a global call of its own accord.
    ranks_drift = False
    #: The rounds in which a node hears news and answers it.
    hop_time = 1.0
    #: False in a round that only takes in what has arrived.
    speaks = True

    def release(self, take_in: Callable[[], None]) -> None:
        """End set-up. `take_in` makes the method go through its backlog."""

    def delivery_masks(
        self, round_: int, memory: dict[str, Array], deliveries: Deliveries, draws: Draws
    ) -> Delivery:
        return deliveries(round_, memory)

    def held(
        self,
        rows: Array,
        memory: dict[str, Array],
        name: str,
        first: Callable[[], Array],
        edges: Array | slice,
    ) -> Array:
        """Return what has come in by each edge, as its node's current step sees it."""
        return rows

    def finished_step(self) -> Array | None:
        """Return, for each edge, whether its node ended a step in the last round; None if every node did."""
        return None

    def common_round(self, round_: int) -> int:
        """Return a count that the two ends of an edge share."""
        return round_ if self.in_step else 0

    def has_backlog(self) -> bool:
        """Tell whether more messages have arrived, which the next round would take in without sending any."""
        return False

    def pause(self) -> None:
        """Let every message that is on its way between ranks arrive."""

    def simulated_time(self, iterations: int) -> float | None:
        return None


class SimulatedPace(Pace):
    """A round is a tick of the clock, in which each node ends its step with a chance that its speed sets.

    It then sends, and starts the next step from all that has arrived.
    """

    in_step = False

    def __init__(self, graph: LocalGraph, speeds: Array, sleeps: bool) -> None:
        self._purpose = STEP if sleeps else SLEEP  # stored runs, which could not sleep, drew from the latter
        self._tick = float(1 / (TICKS * speeds.max()))
        self._slowest = float(speeds.min())
        self._chances = self._tick * speeds[np.column_stack([graph.nodes[graph.tails], graph.heads])]
        #: Whether the two ends of each edge ended a step in the last round; None during set-up.
        self._done: Array | None = None

    def release(self, take_in: Callable[[], None]) -> None:
        self._done = np.ones(self._chances.shape, bool)
        self.hop_time = 2 / (self._tick * self._slowest)

    def delivery_masks(
        self, round_: int, memory: dict[str, Array], deliveries: Deliveries, draws: Draws
    ) -> Delivery:
        if self._done is None:
            return deliveries(round_, memory)
        self._done = draws.by_edge(self._purpose, round_) < self._chances
        return deliveries(round_, memory).only(self._done)

    def held(
        self,
        rows: Array,
        memory: dict[str, Array],
        name: str,
        first: Callable[[], Array],
        edges: Array | slice,
    ) -> Array:
        if self._done is not None:
            rows = memory[name] = np.where(self._done[edges, OUT, None], rows, memory.get(name, first()))
        return rows

    def finished_step(self) -> Array | None:
        return None if self._done is None else self._done[:, OUT]

    def simulated_time(self, iterations: int) -> float:
        return iterations * self._tick


class TimedPace(SimulatedPace):
    """The same in seconds, where a message also takes its edge's time to arrive."""

    def __init__(self, graph: LocalGraph, step_seconds: Array, delays: Array) -> None:
        """`delays` are of the messages that come in by each edge."""
        shortest = max(TICKS * delays.max(initial=0) / LONGEST_DELAY, step_seconds.min()) or 1e-9
        super().__init__(graph, 1 / np.maximum(step_seconds, shortest), sleeps=True)
        self._ages = np.round(delays / self._tick).astype(int)

    def release(self, take_in: Callable[[], None]) -> None:
        super().release(take_in)
        self.hop_time += float(self._ages.max(initial=0))

    def held(
        self,
        rows: Array,
        memory: dict[str, Array],
        name: str,
        first: Callable[[], Array],
        edges: Array | slice,
    ) -> Array:
        if self._done is not None:
            past = memory.get(f"{name} past")
            past = (
                np.repeat(first()[:, None], self._ages.max(initial=0) + 1, axis=1) if past is None else past
            )
            past = memory[f"{name} past"] = np.concatenate([rows[:, None], past[:, :-1]], axis=1)
            rows = past[np.arange(len(rows)), self._ages[edges]]
        return super().held(rows, memory, name, first, edges)


class FreePace(Pace):
    """A round sends to each rank whose queue has room, and takes one message from each that has written.

    The ranks share no count of rounds. So each link between two ranks has its own in each direction, by
    which its schedule and its faults go: the sender counts its chances to send, and the receiver catches up.
    """

    in_step, ranks_drift = False, True

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._take_in: Callable[[], None] | None = None
        self._links: dict[tuple[int, int], Iterator[Delivery]] = {}

    def release(self, take_in: Callable[[], None]) -> None:
        self._take_in = take_in
        self.mailbox = unbilled(self._channel).stop_waiting()
        self._channel.out_of_step = True

    def _link(self, peer: int, way: int, deliveries: Deliveries) -> Iterator[Delivery]:
        if (peer, way) not in self._links:
            memory: dict[str, Array] = {}
            self._links[peer, way] = (deliveries(round_, memory) for round_ in count(1))
        return self._links[peer, way]

    def delivery_masks(
        self, round_: int, memory: dict[str, Array], deliveries: Deliveries, draws: Draws
    ) -> Delivery:
        if self._take_in is None:
            return deliveries(round_, memory)
        graph, mailbox = self._channel.graph, self.mailbox
        both = np.zeros((2, len(graph.tails), 2), bool)
        if self.speaks:
            mailbox.look()
            both[:] = deliveries(round_, memory)
        writers = mailbox.senders()
        for peer, edges in graph.edge_route[0].sends.items():
            both[:, edges] = False
            if self.speaks and mailbox.has_room(peer):
                both[:, edges, OUT] = [mask[edges, OUT] for mask in next(self._link(peer, OUT, deliveries))]
            if peer in writers:
                written = next(
                    delivery
                    for delivery in self._link(peer, IN, deliveries)
                    if delivery.sent[edges, IN].any()
                )
                both[:, edges, IN] = [mask[edges, IN] for mask in written]
        if self.speaks and not writers:
            os.sched_yield()  # where ranks share a core, the one with news should have it
        return Delivery(*both)

    def has_backlog(self) -> bool:
        self.speaks = self._take_in is None or not self.mailbox.senders()
        return not self.speaks

    def pause(self) -> None:
        if self._take_in is not None:
            unbilled(self._channel).drain()
            self._take_in()
            unbilled(self._channel).drain()  # the acknowledgements of what was taken in
            self._channel.align()
