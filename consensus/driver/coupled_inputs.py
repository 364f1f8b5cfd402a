"""This process's part of a problem whose nodes have variables of their own."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.couplings.ties import FLOW, Ties, ranks_within
from consensus.driver.checkpoints.fingerprint import fingerprints, hashes
from consensus.driver.inputs import Inputs
from consensus.driver.options import Options
from consensus.driver.placement import Placement
from consensus.driver.stopping.coupled import CoupledStopping, CoupledVerdicts
from consensus.driver.stopping.observer import StoppingTest
from consensus.driver.stopping.optimality import Optimality
from consensus.hashing import label_keys, mixed, row_hashes
from consensus.methods import Method
from consensus.methods.catalogue import COUPLED
from consensus.methods.coupled.base import CoupledMethod, CoupledProblem
from consensus.methods.handover import Handover
from consensus.methods.problem import Norm, Problem
from consensus.methods.spec import coupled_form
from consensus.network.base import Network
from consensus.problem.composite import Composite
from consensus.problem.local import Stack
from consensus.problem.parts import Batch, total_value
from consensus.topology.graph import as_labels


@dataclass(frozen=True, kw_only=True)
class CoupledInputs(Inputs):
    """`x0` is one column: the nodes' variables in order, then those that they only relay."""

    parts: Sequence[Batch]
    ties: Ties
    #: The node behind each variable; each node's dimension; and the other end of each edge.
    owners: Array
    dims: Array
    heads: Array
    #: For each of the nodes' own variables, its place in the whole x; and how many share each place.
    places: Array
    holders: Array
    variables: list[Hashable] | None
    only_resources: bool
    #: The nodes' functions as they were given, and what poses the problem of some of the nodes.
    given: Sequence[Stack]
    pose_among: Callable[[Placement, Array], Inputs]
    known_norm: Norm | None = None
    #: Of the last answer: its gaps, and the prices if the stopping test has none.
    _last: dict[str, Any] = field(default_factory=dict)

    def fresh(self) -> CoupledInputs:
        parts, costs = (
            [batch.only(lambda term: True) for batch in own] for own in (self.parts, self.ties.costs)
        )
        return replace(self, parts=parts, ties=replace(self.ties, costs=costs))

    @property
    def stacks(self) -> Sequence[Stack]:
        return self.given

    def among(self, placement: Placement, rows: Array) -> Inputs:
        return self.pose_among(placement, rows)

    def _functions_at(self, x: Array) -> Iterator[tuple[Composite, Array]]:
        return ((batch.f, x[batch.index, 0]) for batch in self.parts)

    def dimensions(self) -> Array:
        return self.dims

    def widths(self) -> Array:
        return np.asarray(self.dims * (self.variables is None))

    @cached_property
    def _names(self) -> Array:
        if self.variables is None:
            return ranks_within(self.owners[: len(self.places)]).astype(np.uint64)
        return label_keys(as_labels([self.variables[place] for place in self.places.tolist()]))

    def problem(self, network: Network, options: Options, start: Handover | None = None) -> Problem:
        if network.transport.reduce(np.array([not np.array_equal(network.heads, self.heads)], float), "max")[
            0
        ]:
            raise network.refusal(
                "a coupling lies on the graph's edges, so a schedule must have those edges and no others"
            )
        if not options.convex:
            raise network.refusal("a coupling needs convex functions: leave out convex=False")
        problem = CoupledProblem(
            self.g, None, network, self.x0, *options.for_problem, start, **options.learning
        )
        problem.names = self._names
        problem.parts, problem.ties, problem.owners = self.parts, self.ties, self.owners
        problem.known_norm, problem.only_resources = self.known_norm, self.only_resources
        return problem

    def method(self, problem: Problem, options: Options) -> Method:
        if problem.network.conditions.schedule.facts.one_way:
            raise problem.refusal(
                "both ends of an edge take part in its coupling, so it must carry messages both ways: "
                "leave out --directed"
            )
        if (form := coupled_form(options.method_class)) is None:
            takers = ", ".join(method.name for method in COUPLED)
            raise problem.refusal(
                f"{options.method_class.name} needs all nodes to hold the same x, and takes no coupling: "
                f"use one of {takers}"
            )
        return form(problem, options.tau, options.lam)

    def stopping_test(self, method: Method, tol: float) -> StoppingTest:
        assert isinstance(method, CoupledMethod)
        return CoupledStopping(method, CoupledVerdicts(method, tol), lambda: self.current_score(method))

    def share_of(self, x: Array) -> Array:
        return np.bincount(self.places, x[: len(self.places)].ravel(), self.size) / self.holders

    def assembled(self, share: Array, network: Network) -> Array:
        return network.transport.reduce(share.copy(), "sum")

    def rows(self, x: Array) -> Array:
        """An array of arrays, where the dimensions differ."""
        own = x[: len(self.places), 0]
        if (self.dims == self.dims[0]).all():
            return own.reshape(len(self.dims), self.dims[0])
        return np.fromiter(np.split(own, self.dims.cumsum()[:-1]), object, len(self.dims))

    def row_of(self, place: int) -> int:
        return int(np.r_[self.owners, self.ties.owner][place])

    def answer(self, method: Method, x: Array) -> tuple[Array, float, float]:
        """No node needs the others' parts, so collecting them is not counted."""
        assert isinstance(method, CoupledMethod)
        whole, ties = self.assembled(self.share_of(x), method.network), self.ties
        if not np.isfinite(whole.dot(whole)):
            return whole, math.nan, math.nan
        agreed = CoupledVerdicts(method, 0.0).agree(x, method.multipliers())
        self._last["prices"], gaps = agreed.prices, agreed.gaps[ties.port]
        costs = [batch for batch in ties.costs if (ties.kind[batch.index] != FLOW).all()]
        value = (
            total_value(self.parts, x) + total_value(costs, ties.side * gaps) / 2
        )  # each stands at both ends
        gaps = np.where(ties.limited[ties.port], np.maximum(gaps, 0), gaps)
        for batch in costs:
            gaps[batch.index] = 0
        total, _, widest = method.network.combine(value, maxima=np.abs(gaps).max(initial=0))
        return whole, float(total[0]), float(widest[0])

    def extras(self, optimality: Optimality) -> dict[str, Any]:
        return {
            "variables": self.variables,
            "prices": self._last.get("prices") if len(self.ties.at_most) else None,
        }

    def marks(self, problem: Problem) -> dict[str, Array]:
        ties, count = self.ties, len(self.dims)
        owners = [
            *(self.owners[b.index[:, 0]] for b in self.parts),
            *(ties.owner[b.index[:, 0]] for b in ties.costs),
        ]
        marks, digests = np.zeros((count, 13)), np.zeros(count, np.uint64)
        for piece, rows in zip(problem.pieces, owners, strict=True):
            np.add.at(marks, rows, fingerprints(piece))
            np.add.at(digests, rows, hashes(piece))
        shown = ties.matrix[ties.port]
        shown.indices = ranks_within(self.owners)[shown.indices]
        figures = np.column_stack([ties.offset[ties.port], ties.kind, ties.limited[ties.port]])
        np.add.at(
            digests, ties.owner, mixed(row_hashes(shown) + row_hashes(figures), ranks_within(ties.owner))
        )
        return {"fingerprints": marks, "hashes": digests}

    @property
    def size(self) -> int:
        return len(self.holders)

    def error_from(self, reference: Array, network: Network) -> tuple[Callable[[Array], float], float]:
        own, owners = reference[self.places], self.owners[: len(self.places)]

        def squared_error(x: Array) -> float:
            return float(np.bincount(owners, (x[: len(own), 0] - own) ** 2, 1).max())

        largest = network.transport.reduce(np.array([squared_error(0 * self.x0)]), "max")
        return squared_error, math.sqrt(largest[0])
