"""A stretch of a run in which the nodes stay the same. Most runs have only one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from consensus.arrays import Array
from consensus.driver.change.past import Past
from consensus.driver.inputs import Inputs
from consensus.driver.options import Options
from consensus.driver.placement import Placement
from consensus.driver.result import Status
from consensus.driver.traffic import EdgeTraffic
from consensus.methods import Method
from consensus.methods.figures import Figure
from consensus.methods.handover import Handover
from consensus.network.base import Network
from consensus.network.channel import Channel
from consensus.network.conditions.pace import Pace

T = TypeVar("T")


@dataclass(frozen=True)
class Stage:
    """`placement` and `inputs` are those of the nodes that are present."""

    placement: Placement
    inputs: Inputs
    options: Options
    start: Handover | None = None
    past: Past = field(default_factory=Past)
    #: Whether another stage comes once this one has used up its iterations; and whether one came before.
    continues: bool = False
    follows: bool = False
    #: Whether no verdict may end it, as a planned change is still to come.
    waits: bool = False

    def network(self, kind: type[Channel] = Channel, pace: Pace | None = None) -> Network:
        network = self.placement.network_for(self.options, kind, pace)
        if not network.conditions.are_perfect:
            network.links.round = self.past.rounds
        return network

    def method(self, network: Network, figures: Sequence[Figure] = ()) -> Method:
        """`figures` are those that the caller will need, which then share the method's reduction."""
        if self.options.batch and not self.placement.team.sum(np.array(self.inputs.data_rows())):
            raise network.refusal("batch needs a loss on rows, such as Logistic or TorchModel: leave it out")
        resumes_cold = self.start and self.start.has("resumes", True) and "tilt" not in self.start.tables
        problem = self.inputs.problem(network, self.options, None if resumes_cold else self.start)
        problem.expect(*figures)
        return self.inputs.method(problem, self.options)

    def handover(self, method: Method) -> Handover:
        """Nothing is sent. A run that has taken no step has nothing to add to its start."""
        if self.start and self.start.has("resumes", True) and self.start.has("iteration", method._completed):
            return Handover(self.start.tables, self.start.shared | {"resumes": False})
        into = Handover(shared={"coupling": self.inputs.coupling, "iteration": method._completed})
        into.put("widths", method.network.graph.node_keys, self.inputs.widths())
        method._hand_over(into)
        return into

    def epochs(self, rows_read: Array) -> Array | None:
        """From each process's counts. Measuring is no cost of the method."""
        total = self.placement.team.sum(np.r_[self.inputs.data_rows(), rows_read])
        return total[1:] / total[0] if total[0] else None

    def spent(self, method: Method, iterations: int, seconds: float) -> Past:
        """The past of the next stage."""
        network, past = method.network, self.past
        return replace(
            past,
            iterations=past.iterations + iterations,
            rounds=past.rounds + iterations if network.conditions.are_perfect else network.links.round,
            seconds=past.seconds + seconds,
            simulated_time=past.simulated_time + (network.conditions.pace.simulated_time(iterations) or 0),
            sent=past.sent + network.ledger,
        )


class Ending(NamedTuple, Generic[T]):
    """How a stage has ended."""

    status: Status
    past: Past
    #: The outcome; or the result, unless the run goes on.
    value: T | None
    #: This process's alone.
    handover: Handover
    edges: EdgeTraffic | None = None
    #: Of the edges here, the arcs that a schedule's function has lately used, if it may have dropped some.
    arcs: Array | None = None
