"""This process's part of a problem whose nodes have variables of their own."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from consensus.arrays import Array
from consensus.couplings import Resource, Shared
from consensus.couplings.base import Coupling, Site
from consensus.couplings.ties import FLOW, Ties, joined, ranks_within
from consensus.driver.checkpoints.fingerprint import fingerprints, hashes
from consensus.driver.multipliers import Equilibrium, Multipliers, has_prices
from consensus.driver.options import Options
from consensus.driver.setup.dimensions import node_dimensions, require_like_widths, starting_points
from consensus.driver.setup.inputs import Answer, Inputs
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.places import Places, places_of, plans_by_rank
from consensus.driver.setup.scores import Score
from consensus.driver.setup.updates import (
    Update,
    require_same_dimensions,
    require_same_terms,
    require_same_ties,
    structure_error,
)
from consensus.driver.stopping.coupled import CoupledCriterion
from consensus.driver.stopping.criterion import Criterion
from consensus.driver.stopping.optimality import Optimality
from consensus.errors import InputError
from consensus.hashing import label_keys, mixed, row_hashes
from consensus.methods import Method
from consensus.methods.catalogue import COUPLED
from consensus.methods.coupled.base import CoupledMethod, CoupledProblem
from consensus.methods.handover import Handover
from consensus.methods.interior.method import CoupledInteriorPoint
from consensus.methods.problem import Norm, Problem
from consensus.methods.spec import coupled_form
from consensus.network.base import Network
from consensus.network.channel import unbilled
from consensus.problem.composite import Composite
from consensus.problem.local import Stack, stacks_among
from consensus.problem.parts import Batch, batches, total_value
from consensus.topology.graph import as_labels


class PlacedCoupling(NamedTuple):
    """A coupling, with what this process needs to turn it into ties."""

    coupling: Coupling
    plan: Any
    first_extra: int

    def ties(self, site: Site) -> Ties:
        return self.coupling.read(site.graph, self.plan).ties(site, self.first_extra)


@dataclass(frozen=True, kw_only=True)
class CoupledInputs(Inputs):
    """This process's part of a coupled problem.

    `x0` is one column: the nodes' variables, then relayed ones.
    """

    coupling: ClassVar[str] = "variables of their own"
    parts: Sequence[Batch]
    ties: Ties
    #: The node behind each variable.
    owners: Array
    site: Site
    #: Each coupling, with this process's plan for it and the first of its extra variables.
    couplings: Sequence[PlacedCoupling]
    places: Places
    #: The nodes' functions as they were given.
    given: Sequence[Stack]
    known_norm: Norm | None = None
    #: Whether the answer is put together.
    gathers: bool = True

    @property
    def dims(self) -> Array:
        return self.site.dims

    def fresh(self) -> Self:
        parts, costs = (
            [batch.only(lambda term: True) for batch in own] for own in (self.parts, self.ties.costs)
        )
        return replace(self, parts=parts, ties=replace(self.ties, costs=costs))

    @property
    def stacks(self) -> Sequence[Stack]:
        return self.given

    def among(self, placement: Placement, rows: Array) -> Inputs:
        """Pose the problem of these nodes again. A score is of the whole x, so it is left out."""
        couplings = [own.coupling.among(placement.positions) for own in self.couplings]
        points = {
            label: self.x0[self.site.starts[row] :][: self.dims[row], 0]
            for label, row in zip(placement.labels.tolist(), rows, strict=True)
        }
        stacks = stacks_among(self.given, rows)
        fewer = coupled(placement, couplings, stacks, x0=points.__getitem__, gathers=self.gathers)
        return fewer.with_node_score(self.node_scores.score if self.node_scores else None, placement)

    def updated(self, update: Update, labels: Array) -> Self:
        if update.h is not None:
            raise InputError("a coupling takes no smooth term h: add it to the functions")
        new = self
        if update.functions is not None:
            require_same_dimensions(update.functions, self.dims, labels)
            require_same_terms(self.given, update.functions, labels)
            new = replace(new, given=update.functions, parts=_parts(update.functions, self.site, labels))
        if update.couplings is not None:
            couplings = self._like_couplings(update.couplings)
            ties = joined([own.ties(self.site) for own in couplings])
            require_same_ties(self.ties, ties)
            new = replace(new, couplings=couplings, ties=ties)
        return new

    def _like_couplings(self, couplings: Sequence[Coupling]) -> list[PlacedCoupling]:
        before = [type(own.coupling).__name__ for own in self.couplings]
        after = [type(own).__name__ for own in couplings]
        if before != after:
            raise structure_error(f"the couplings were {', '.join(before)} and now are {', '.join(after)}")
        placed = [old._replace(coupling=new) for old, new in zip(self.couplings, couplings, strict=True)]
        for own in placed:
            if change := own.coupling.misfit(self.site, own.plan):
                raise structure_error(change)
        return placed

    def install(self, problem: Problem) -> None:
        assert isinstance(problem, CoupledProblem)
        problem.replace_parts(self.parts, self.ties)

    def _functions_at(self, x: Array) -> Iterator[tuple[Composite, Array]]:
        return ((batch.f, x[batch.index, 0]) for batch in self.parts)

    def dimensions(self) -> Array:
        return self.dims

    def widths(self) -> Array:
        return np.asarray(self.dims * (self.places.names is None))

    @cached_property
    def _names(self) -> Array:
        if self.places.names is None:
            return ranks_within(self.owners[: len(self.places.index)]).astype(np.uint64)
        return label_keys(as_labels(self.places.names))

    def problem(self, network: Network, options: Options, start: Handover | None = None) -> Problem:
        other_edges = np.array([not np.array_equal(network.heads, self.site.graph.heads)], float)
        if options.schedule and unbilled(network.channel).reduce(other_edges, "max")[0]:
            raise network.refusal(
                "a coupling lies on the graph's edges, so a schedule must have those edges and no others"
            )
        if not options.convex:
            raise network.refusal("a coupling needs convex functions: leave out convex=False")
        problem = CoupledProblem(
            self.parts[0].functions, None, network, self.x0, *options.for_problem, start, **options.learning
        )
        problem.names = self._names
        names_once = sum(isinstance(own.coupling, Shared) for own in self.couplings) <= 1
        problem.holders = self.places.holders if names_once else None
        problem.parts, problem.ties, problem.owners = self.parts, self.ties, self.owners
        problem.known_norm = self.known_norm
        problem.only_resources = all(isinstance(own.coupling, Resource) for own in self.couplings)
        return problem

    def method(self, problem: Problem, options: Options) -> Method:
        if problem.network.conditions.schedule.facts.one_way:
            raise problem.refusal(
                "both ends of an edge take part in its coupling, so it must carry messages both ways: "
                "leave out --directed"
            )
        if (form := coupled_form(options.method_class)) is None:
            takers = ", ".join(COUPLED)
            raise problem.refusal(
                f"{options.method_class.name} needs all nodes to hold the same x, and takes no coupling: "
                f"use one of {takers}"
            )
        return form(problem, options.tau, options.lam)

    def criterion(self, method: Method, tol: float) -> Criterion:
        assert isinstance(method, CoupledMethod)
        return CoupledCriterion(method, tol)

    def share_of(self, x: Array) -> Array:
        return self.places.share_of(x.ravel())

    def assembled(self, share: Array, network: Network) -> Array:
        return unbilled(network.channel).reduce(share.copy(), "sum")

    def rows(self, x: Array) -> Array:
        """Return an array of arrays, where the dimensions differ."""
        own = x[: len(self.places.index), 0]
        if (self.dims == self.dims[0]).all():
            return own.reshape(len(self.dims), self.dims[0])
        return np.fromiter(np.split(own, self.dims.cumsum()[:-1]), object, len(self.dims))

    def row_of(self, place: int) -> int:
        return int(np.r_[self.owners, self.ties.owner][place])

    def answer(self, method: Method, criterion: Criterion, optimality: Optimality | None) -> Answer:
        x = criterion.point(optimality)
        whole = self.assembled(self.share_of(x), method.network) if self.gathers else None
        variables = self.places.variables if self.gathers else None
        ties = self.ties
        if isinstance(method, CoupledInteriorPoint):
            report, own = method.report, np.zeros(len(ties.at_most))
            at_root = method.prices()
            own[: len(at_root)] = at_root
            prices = self.assembled(own, method.network) if len(own) else None
            return Answer(whole, report.objective, report.gap, variables, prices)
        assert isinstance(method, CoupledMethod) and isinstance(criterion, CoupledCriterion)
        if not self.is_finite(Answer(whole), method):
            return Answer(whole, variables=variables)
        agreed = criterion.agree(x, method.multipliers())
        prices = agreed.prices if len(ties.at_most) else None
        return Answer(whole, *self.objective_and_gap(x, agreed.gaps, method.network), variables, prices)

    def objective_and_gap(self, x: Array, gaps: Array, network: Network) -> tuple[float, float]:
        """Return the objective and the widest gap in a tie, from the gaps at the ports. One reduction."""
        ties = self.ties
        gaps = gaps[ties.port]
        costs = [batch for batch in ties.costs if (ties.kind[batch.index] != FLOW).all()]
        # Each cost stands at both ends of its edge.
        value = total_value(self.parts, x) + total_value(costs, ties.side * gaps) / 2
        gaps = np.where(ties.limited[ties.port], np.maximum(gaps, 0), gaps)
        for batch in costs:
            gaps[batch.index] = 0
        total, _, widest = network.combine(value, maxima=np.abs(gaps).max(initial=0))
        return float(total[0]), float(widest[0])

    def multipliers(
        self, method: Method, criterion: Criterion, optimality: Optimality, labels: Array
    ) -> Multipliers:
        if isinstance(method, CoupledInteriorPoint):
            pulls = method.pulls()[:, 0]
        else:
            assert isinstance(method, CoupledMethod)
            pulls = self.ties.transposed @ method.multipliers()
        x = criterion.point(optimality)
        parts = (batch for batch in self.parts if has_prices(batch.f))
        nodes = [
            Equilibrium(own.f, labels[self.owners[own.index[:, 0]]], x[own.index], pulls[own.index])
            for own in parts
        ]
        return Multipliers(labels, nodes)

    def marks(self, problem: Problem) -> dict[str, Array]:
        ties = self.ties
        count = len(self.dims)
        owners = [
            *(self.owners[b.index[:, 0]] for b in self.parts),
            *(ties.owner[b.index[:, 0]] for b in ties.costs),
        ]
        marks = np.zeros((count, 13))
        digests = np.zeros(count, np.uint64)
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
        return self.places.size

    def error_from(
        self, reference: Array, network: Network, counted: Array | None
    ) -> tuple[Callable[[Array], float], float]:
        own = reference[self.places.index]
        owners = self.owners[: len(self.places.index)]

        def squared_error(x: Array) -> float:
            return float(np.bincount(owners, (x[: len(own), 0] - own) ** 2, 1).max())

        largest = unbilled(network.channel).reduce(np.array([squared_error(0 * self.x0)]), "max")
        return squared_error, math.sqrt(largest[0])


def coupled(
    placement: Placement,
    couplings: Sequence[Coupling],
    stacks: Sequence[Stack],
    dim: Any = None,
    x0: Any = None,
    score: Score | None = None,
    gathers: bool = True,
) -> CoupledInputs:
    """Pose a problem whose nodes have these functions and are tied by these couplings."""
    team = placement.team
    graph, plans = team.deal(lambda: plans_by_rank(placement, couplings))
    with team.together():
        readings = [coupling.read(graph, plan) for coupling, plan in zip(couplings, plans, strict=True)]
        points = starting_points(placement, x0)
    dims = node_dimensions(placement, couplings, stacks, readings, dim, points)
    count = int(dims.sum())
    with team.together():
        # A node with no variable gets one that nothing depends on, so that every process has work.
        extras = [*(reading.extra for reading in readings), np.flatnonzero(dims == 0)]
        owners = np.concatenate([np.repeat(np.arange(graph.rows), dims), *extras]).astype(int)
        site = Site(graph, dims, dims.cumsum() - dims, len(owners))
        firsts = (count + np.cumsum([0, *map(len, extras)])).tolist()
        each = [reading.ties(site, first) for reading, first in zip(readings, firsts, strict=False)]
        parts = _parts(stacks, site, placement.labels)
        start = np.zeros((site.size, 1))
        if points:
            start[:count, 0] = np.concatenate(list(map(np.broadcast_to, points, dims)))
    require_like_widths(team, graph, each)
    names = next(
        (plan.variables for own, plan in zip(couplings, plans, strict=True) if isinstance(own, Shared)), None
    )
    places = places_of(placement, readings, dims, names if gathers else None)
    placed = list(map(PlacedCoupling, couplings, plans, firsts))
    return CoupledInputs(
        x0=start,
        score=score,
        given=stacks,
        parts=parts,
        ties=joined(each),
        owners=owners,
        site=site,
        couplings=placed,
        places=places,
        gathers=gathers,
    )


def _parts(stacks: Sequence[Stack], site: Site, labels: Array) -> list[Batch]:
    """Return the nodes' functions in batches, and an empty function for the variables that are relayed."""
    parts = list(batches(stacks, site.starts, site.dims, labels))
    relayed = np.arange(site.dims.sum(), site.size)
    return [*parts, Batch.of(relayed[:, None], Composite([], len(relayed), 1))] if len(relayed) else parts
