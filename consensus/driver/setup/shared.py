"""Poses a problem with one shared x, from the functions and the starting point that a user gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array, as_floats, dots
from consensus.driver.multipliers import Equilibrium, Multipliers, has_prices
from consensus.driver.options import Options
from consensus.driver.setup.functions import Functions, own_stacks
from consensus.driver.setup.inputs import Answer, Inputs, Shape
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.scores import Score
from consensus.driver.stopping.criterion import Criterion
from consensus.driver.stopping.optimality import Optimality
from consensus.driver.stopping.shared import SharedCriterion
from consensus.errors import InputError
from consensus.limits import check_limit
from consensus.methods import Method
from consensus.methods.handover import Handover
from consensus.methods.problem import Problem
from consensus.mpi.merging import each, first, united
from consensus.network.base import Network
from consensus.network.channel import unbilled
from consensus.options import require_number
from consensus.problem.composite import Composite
from consensus.problem.foreign import as_shape
from consensus.problem.local import LocalFunctions, Stack
from consensus.problem.names import names_of, require_aligned

if TYPE_CHECKING:
    from consensus.driver.setup.updates import Update


#: The size of the entries of a random start: small, but far above rounding.
NUDGE = 1e-2


@dataclass(frozen=True, kw_only=True)
class SharedInputs(Inputs):
    """This process's part of a problem in which all nodes must agree on one x."""

    coupling: ClassVar[str] = "one shared x"
    g: LocalFunctions
    h: LocalFunctions | None = None

    def fresh(self) -> Self:
        return replace(self, g=self.g.only(lambda term: True), h=self.h and self.h.only(lambda term: True))

    @property
    def stacks(self) -> Sequence[Stack]:
        return self.g.stacks

    def among(self, placement: Placement, rows: Array) -> Inputs:
        fewer = replace(self, g=self.g.among(rows), h=self.h and self.h.among(rows), x0=self.x0[rows])
        return fewer.with_node_score(self.node_scores.score if self.node_scores else None, placement)

    @property
    def all_stacks(self) -> Sequence[Stack]:
        return [*self.stacks, *(self.h.stacks if self.h else ())]

    def updated(self, update: Update, labels: Array) -> Self:
        from consensus.driver.setup.updates import structure_error

        if update.couplings is not None:
            raise structure_error("the problem has one shared x, and the update has a coupling")
        if update.h is not None and self.h is None:
            raise structure_error("the problem has no smooth term h, and the update has one")
        g, h = self.g, self.h
        if update.functions is not None:
            g = self._rebuilt(g, update.functions, labels)
        if update.h is not None and h is not None:
            h = as_smooth(self._rebuilt(h, update.h, labels))
        return type(self)(
            g=g, h=h, x0=self.x0, shape=self.shape, score=self.score, node_scores=self.node_scores
        )

    def _rebuilt(self, old: LocalFunctions, stacks: Sequence[Stack], labels: Array) -> LocalFunctions:
        from consensus.driver.setup.updates import require_same_dimensions, require_same_terms

        require_same_dimensions(stacks, old.dim, labels)
        new = LocalFunctions.build(stacks, old.dim, labels, self.shape)
        require_same_terms(old.stacks, new.stacks, labels)
        return new

    def install(self, problem: Problem) -> None:
        problem.replace_functions(self.g, self.h)

    def _functions_at(self, x: Array) -> Iterator[tuple[Composite, Array]]:
        return ((f, x[rows]) for rows, f in self.g.plus(self.h).groups)

    def dimensions(self) -> Array:
        return np.broadcast_to(self.g.dim, len(self.x0))

    def widths(self) -> Array:
        return self.dimensions()

    def problem(self, network: Network, options: Options, start: Handover | None = None) -> Problem:
        if (codec := network.conditions.codec) and (reason := codec.misfit(self.g.dim)):
            raise network.refusal(reason)
        return Problem(self.g, self.h, network, self.x0, *options.for_problem, start, **options.learning)

    def method(self, problem: Problem, options: Options) -> Method:
        method = options.method_class(problem, options.tau, options.lam)
        if np.shape(method.x) != self.x0.shape:
            raise problem.refusal(
                f"{method.name} left x with shape {np.shape(method.x)}: keep one row per node"
            )
        return method

    def criterion(self, method: Method, tol: float) -> Criterion:
        if method.problem.convex:
            return SharedCriterion(method, tol)
        from consensus.driver.stopping.stationary import StationaryCriterion

        return StationaryCriterion(method, tol)

    def share_of(self, x: Array) -> Array:
        return np.asarray(x.sum(axis=0, dtype=float))

    def assembled(self, share: Array, network: Network) -> Array:
        return unbilled(network.channel).reduce(share.copy(), "sum") / network.facts.nodes

    def rows(self, x: Array) -> Array:
        return x.reshape(len(x), *self.shape) if len(self.shape) > 1 else x

    def row_of(self, place: int) -> int:
        return place

    def answer(self, method: Method, criterion: Criterion, optimality: Optimality | None) -> Answer:
        x = criterion.point(optimality)
        if not np.isfinite(x.dot(x)):
            return Answer(x)
        if optimality and optimality.of_answer and not criterion.evidence.at_zero:
            objective, distance = optimality.of_answer
            return Answer(x, objective, distance)
        objective, distance = criterion.own_figures(x)
        total, _, farthest = method.network.combine(objective, maxima=distance)
        return Answer(x, float(total[0]), float(farthest[0]))

    def multipliers(
        self, method: Method, criterion: Criterion, optimality: Optimality, labels: Array
    ) -> Multipliers:
        dual, nodes = optimality.dual, []
        for rows, f in criterion.problem.whole.groups:
            if has_prices(f):
                nodes.append(
                    Equilibrium(f, labels[rows], method.x[rows].copy(), None if dual is None else dual[rows])
                )
        return Multipliers(labels, nodes)

    def marks(self, problem: Problem) -> dict[str, Array]:
        from consensus.driver.checkpoints.fingerprint import fingerprints, hashes

        return {"fingerprints": fingerprints(problem), "hashes": hashes(problem)}

    @property
    def size(self) -> int:
        return self.g.dim

    def error_from(
        self, reference: Array, network: Network, counted: Array | None
    ) -> tuple[Callable[[Array], float], float]:

        def squared_error(x: Array) -> float:
            gap = (x if counted is None else x[counted]) - reference
            return float(dots(gap, gap).max(initial=0))

        return squared_error, float(np.linalg.norm(reference))


def prepare(
    placement: Placement,
    functions: Functions,
    h: Functions | None = None,
    dim: int | Shape | None = None,
    x0: ArrayLike | None = None,
    score: Score | None = None,
    seed: int | None = None,
) -> SharedInputs:
    """Pose the problem. With a `seed` the default start is random, to avoid a saddle at 0."""
    team = placement.team
    with team.together():
        if not (isinstance(dim, tuple) and as_shape(dim)):
            require_number("dim", dim, whole=True)
        g_stacks = own_stacks(placement, functions)
        h_stacks = [] if h is None else own_stacks(placement, h)
        start = None if x0 is None else as_floats(x0, "x0")
        shapes = _shapes(placement, [*g_stacks, *h_stacks])
        named = {
            names: f"a {term.name} on rank {team.rank}" if team.size > 1 else f"a {term.name}"
            for _, terms in (*g_stacks, *h_stacks)
            for term in terms
            for names in sorted(term.names)
        } | dict.fromkeys(names_of(x0), "x0")
        if dim is not None:
            shapes.setdefault(dim if isinstance(dim, tuple) else (int(dim),), "dim")
    team.require_same(
        {
            "choice of whether there is a smooth term h": h is not None,
            "choice of whether to score": score is not None,
        }
    )
    own = shapes, named, start is not None and start.ndim > 0, _brought_start(g_stacks + h_stacks)
    everyone, names, has_start, brought = team.merge(own, partial(each, (united, united, max, first)))
    from_start = (
        {} if start is None or not start.ndim else {_shape_of(start, everyone, placement.total): "x0"}
    )
    from_start = team.merge(from_start, united) if has_start else {}
    with team.agreed():
        require_aligned(names)
        shape = _only_shape(from_start | everyone)
    if start is None and (brought is not None or seed is not None):
        start = (
            NUDGE * np.random.default_rng(seed).standard_normal(math.prod(shape))
            if brought is None
            else brought
        )
    with team.together():
        size = math.prod(shape)
        g = LocalFunctions.build(g_stacks, size, placement.labels, shape)
        smooth = (
            as_smooth(LocalFunctions.build(h_stacks, size, placement.labels, shape)) if h_stacks else None
        )
        return SharedInputs(g=g, h=smooth, x0=_rows(placement, start, shape), shape=shape, score=score)


def _brought_start(stacks: list[Stack]) -> Array | None:
    """Return the weights that the first node's `TorchModel` came with."""
    objects = (getattr(term, "objects", [None])[0] for _, terms in stacks for term in terms)
    return next((own.first_weights for own in objects if hasattr(own, "first_weights")), None)


def _shapes(placement: Placement, stacks: list[Stack]) -> dict[Shape, str]:
    """Return each shape of x that occurs, with a node that has it."""
    return {
        term.shape or (term.dim,): f"node {placement.labels[rows[0]]}"
        for rows, terms in reversed(stacks)
        for term in terms
        if term.dim is not None
    }


def _shape_of(start: Array, known: Collection[Shape], nodes: int) -> Shape:
    """Return the shape of x. A matrix x0 with a row for each node is taken as one point per node."""
    sizes = {math.prod(shape) for shape in known}
    if start.ndim == 1 or start.shape in known:
        return start.shape
    if len(start) == nodes and (not sizes or start[0].size in sizes):
        return start.shape[1:]
    return start.shape if not sizes or start.size in sizes else start.shape[1:]


def _only_shape(found: dict[Shape, str]) -> Shape:
    if not found:
        raise InputError("no function tells the dimension of x: pass dim=, or a starting point x0=")
    shape = max(found, key=len)
    if any(other not in (shape, (math.prod(shape),)) for other in found):
        listed = " and ".join(f"{who} has {'×'.join(map(str, s))}" for s, who in sorted(found.items())[:3])
        raise InputError(f"the dimension of x must be the same everywhere, but {listed}")
    check_limit("features", math.prod(shape), "the dimension")
    return shape


def as_smooth(h: LocalFunctions) -> LocalFunctions:
    """Return the terms of h, which are taken through their gradient even if they have a prox."""
    if h.any(lambda f: not f.smooth):
        raise InputError(
            "h must be smooth, with a method grad(x): move its nonsmooth terms into the functions"
        )
    return h.by_gradient()


def _rows(placement: Placement, start: Array | None, shape: Shape) -> Array:
    rows = (len(placement.nodes), math.prod(shape))
    if start is None:
        return np.zeros(rows)
    if start.ndim < 2 or start.shape == shape:
        return np.array(np.broadcast_to(start.ravel(), rows))
    if len(start) != placement.total:
        raise InputError(
            f"x0 has shape {start.shape}: give one point, or a row for each of {placement.total} nodes"
        )
    return start[placement.nodes].reshape(rows)
