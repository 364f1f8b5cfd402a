"""Makes the two ends of each edge, and all nodes of a resource, agree on a tie's multiplier and its gap."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.couplings.ties import FLOW, NONE
from consensus.driver.stopping.optimality import NO_SIZE
from consensus.methods.coupled.base import CoupledProblem
from consensus.network.base import Network
from consensus.problem.parts import Batch


class Agreed(NamedTuple):
    """For each port: its multiplier, the gap of its tie, and the size of the terms in that gap."""

    multipliers: Array
    gaps: Array
    scales: Array
    prices: Array
    #: The maxima that came along.
    maxima: Array
    #: The multipliers that were given as `earlier`.
    earlier: Array


class Agreement:
    """The ties as the verdict sees them."""

    def __init__(self, problem: CoupledProblem) -> None:
        ties = self.ties = problem.ties
        self._network = problem.network
        self._bundles = problem.bundles(ties)
        self._links = Network(problem.network.channel).links
        self._links.keep_to(self._bundles.widths > 0)
        self._direct = ties.kind != FLOW
        self.entry_sizes = abs(ties.matrix)
        #: The edges' costs, as functions of the ports.
        self.costs = [
            Batch(ties.port[b.index], b.functions) for b in ties.costs if self._direct[b.index].all()
        ]
        #: By port: the sign that turns its gap into the argument of its edge's cost.
        self.sides = np.where(ties.at_ports(self._direct * ties.side) < 0, -1.0, 1.0)
        self.on_cost = np.zeros(len(ties.offset), bool)
        for batch in self.costs:
            self.on_cost[batch.index] = True
        self.is_sum = ties.at_ports(~self._direct) > 0

    def __call__(
        self,
        x: Array,
        multipliers: Array,
        *,
        sizes: Array | None = None,
        multiple: float = 1.0,
        maxima: Array | None = None,
        earlier: Array | None = None,
    ) -> Agreed:
        """Agree in one reliable exchange and one reduction.

        `sizes` are those of the variables, by default their own values. `multiple` scales the offsets.
        """
        ties, network = self.ties, self._network
        scales = self.entry_sizes @ (np.abs(x) if sizes is None else sizes) + multiple * np.abs(ties.offset)
        own = np.column_stack(
            [scales, ties.values(x, multiple), multipliers, *([] if earlier is None else [earlier])]
        )
        spoken = np.column_stack([self._direct | ties.shared_row[ties.port]] * 2) & ties.across[:, None]
        with network.setup():
            self._links.begin()
            heard = np.where(spoken[:, :1], self._bundles.carry(self._links, own[ties.port], spoken), 0)
            network.channel.pass_rounds(math.ceil(network.conditions.hop_time) - 1)
        heard[self._direct, 1:] *= -1
        total = own + np.column_stack([ties.at_ports(column) for column in heard.T])
        total[:, 2:] /= 1 + ties.at_ports(spoken[:, 0])[:, None]
        rows, count = ties.resource_row, len(ties.at_most)
        shares = [np.bincount(rows[rows != NONE], column[rows != NONE], count) for column in own.T]
        sums, _, largest = network.combine(
            shares, maxima=() if maxima is None else np.nan_to_num(maxima, nan=np.inf)
        )
        resources = np.reshape(sums, (own.shape[1], count)).T.copy()
        resources[:, 2:] /= network.facts.nodes
        resources[ties.at_most, 2:] = np.maximum(resources[ties.at_most, 2:], 0)
        total[rows != NONE] = resources[rows[rows != NONE]]
        scales = np.maximum(total[:, 0], NO_SIZE)
        return Agreed(total[:, 2], total[:, 1], scales, -resources[:, 2], largest, total[:, -1])
