"""One stage in progress: its network, its method, and the loop that steps it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from consensus.arrays import Array
from consensus.driver.loop import Limits, Loop
from consensus.driver.result import Status
from consensus.driver.setup.inputs import Inputs
from consensus.driver.stage import Stage
from consensus.driver.totals import Totals
from consensus.driver.traffic import EdgeTraffic, RankTraffic
from consensus.methods.handover import Handover
from consensus.methods.statistics import Statistic
from consensus.network.base import Network
from consensus.network.channel import unbilled
from consensus.problem.solvers.budget import Budget, limited

T = TypeVar("T")


class Ending(NamedTuple, Generic[T]):
    """How a stage has ended."""

    status: Status
    totals: Totals
    #: What the run has found; None if it was only stepped.
    value: T | None
    #: This process's part of the state that a later stage starts from.
    handover: Handover
    edges: EdgeTraffic | None = None
    #: The arcs here that a schedule's function has lately used, if it may have dropped others.
    arcs: Array | None = None


class Run(ABC, Generic[T]):
    """A method that is set up on one stage. A subclass says what ends it, and what it then reports."""

    def __init__(
        self, stage: Stage, network: Network, statistics: Sequence[Statistic] = (), *, updatable: bool = False
    ) -> None:
        self.stage = stage
        self.network = network
        self.team = stage.placement.team
        #: Whether the functions have been replaced since the statistics were learnt.
        self.is_updated = False
        self._warned_of_step = False
        #: The seconds that a checkpoint had spent, which are not this job's.
        self._earlier_seconds = 0.0
        try:
            with limited(Budget(expects_updates=updatable)):
                self.method = stage.method(network, statistics)
        except BaseException:
            network.close()
            raise
        self.loop = Loop(self.method, Budget(expects_updates=updatable))

    @abstractmethod
    def play(self, limits: Limits) -> Ending[T]:
        """Iterate until the stage ends."""

    def step(self, count: int) -> None:
        self.loop.step(count)

    def update(self, inputs: Inputs) -> None:
        """Go on with these inputs, which have the same structure. Nothing is sent."""
        from consensus.methods.updating import follow_update, warn_if_step_is_too_long

        self.stage = self.stage.with_inputs(inputs)
        self.is_updated = True
        with limited(self.loop.budget):
            follow_update(self.method, lambda: inputs.install(self.method.problem))
        self._warned_of_step = self._warned_of_step or warn_if_step_is_too_long(self.method)

    def totals(self, iterations: int | None = None) -> Totals:
        """Return the running totals with this stage added, up to these iterations. Nothing is sent."""
        network, totals = self.network, self.stage.totals
        done = self.loop.iteration if iterations is None else iterations
        return replace(
            totals,
            iterations=totals.iterations + done,
            rounds=totals.rounds + done if network.conditions.are_perfect else network.links.round,
            seconds=totals.seconds + self.loop.seconds,
            simulated_time=totals.simulated_time + (network.conditions.pace.simulated_time(done) or 0),
            sent=totals.sent + network.ledger,
        )

    def epochs(self, rows_read: Array) -> Array | None:
        """Turn each process's counts of rows into passes over the data; None if there are no rows."""
        total = self.team.sum(np.r_[self.stage.inputs.data_rows(), rows_read])
        return total[1:] / total[0] if total[0] else None

    def traffic(self) -> RankTraffic:
        """Return what this rank has really sent, and where its time went."""
        transport = unbilled(self.network.channel)
        computing = max(0.0, self.loop.seconds - self._earlier_seconds - transport.waited)
        return RankTraffic(
            transport.messages, transport.bytes, transport.waited, computing, self.loop.iteration
        )

    def close(self) -> None:
        self.network.close()
