"""A stretch of a run in which the nodes stay the same. Most runs have only one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from consensus.driver.options import Options
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.shared import SharedInputs
from consensus.driver.totals import Totals
from consensus.methods import Method
from consensus.methods.base import hooks
from consensus.methods.handover import Handover
from consensus.methods.statistics import Statistic
from consensus.methods.traits import traits_of
from consensus.network.base import Network
from consensus.network.channel import Channel
from consensus.network.conditions.pace import Pace


@dataclass
class Stage:
    """All that is needed to set a method up: the nodes that are present, their problem, and the start."""

    placement: Placement
    inputs: Inputs
    options: Options
    start: Handover | None = None
    #: What the earlier stages have spent.
    totals: Totals = field(default_factory=Totals)
    #: Whether another stage of this job came before.
    follows: bool = False
    #: Why the method was chosen, if the user named none under a coupling.
    reason: str | None = None
    #: The options of the method that was not chosen, if that can take over.
    fallback: Options | None = None

    def with_inputs(self, inputs: Inputs) -> Stage:
        return replace(self, inputs=inputs)

    def network(self, kind: type[Channel] = Channel, pace: Pace | None = None) -> Network:
        """Return a new network, whose schedule and faults go on where the last stage left them."""
        network = self.placement.network_for(self.options, kind, pace)
        if not network.conditions.are_perfect:
            network.links.round = self.totals.rounds
        return network

    def method(self, network: Network, statistics: Sequence[Statistic] = ()) -> Method:
        """Set the method up. The `statistics` that the caller will need share the method's reduction."""
        if self.options.batch and not self.placement.team.sum(np.array(self.inputs.data_rows())):
            raise network.refusal("batch needs a loss on rows, such as Logistic or TorchModel: leave it out")
        resumes_cold = self.start and self.start.has("resumes", True) and "tilt" not in self.start.tables
        problem = self.inputs.problem(network, self.options, None if resumes_cold else self.start)
        if self.options.leaves_choice and not isinstance(self.inputs, SharedInputs):
            from consensus.driver.setup.choice import chosen_options

            self.options, self.reason, self.fallback = chosen_options(
                problem, self.options, self.start, self.placement.team
            )
        elif traits_of(self.options.method_class).judges_itself:
            from consensus.driver.setup.choice import require_conic

            require_conic(problem, self.placement.team)
        if not traits_of(self.options.method_class).judges_itself:
            problem.expect(*statistics)
        return self.inputs.method(problem, self.options)

    def handover(self, method: Method) -> Handover:
        """Return what a later run can start from. Nothing is sent."""
        start, iteration = self.start, method.network.iteration
        if start and start.has("resumes", True) and start.has("iteration", iteration):  # no step was taken
            return Handover(start.tables, start.shared | {"resumes": False})
        into = Handover(shared={"coupling": self.inputs.coupling, "iteration": iteration})
        into.put("widths", method.network.graph.node_keys, self.inputs.widths())
        hooks(method).hand_over(into)
        return into
