"""Turns the functions and the starting point that a user gives into this process's rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array, as_floats, dots, norms
from consensus.driver.checkpoints.fingerprint import fingerprints, hashes
from consensus.driver.options import Options
from consensus.driver.placement import Placement
from consensus.driver.stopping.observer import StoppingTest
from consensus.driver.stopping.optimality import Optimality
from consensus.driver.stopping.stationary import StationaryStopping, StationaryVerdicts
from consensus.driver.stopping.verdict import Verdicts
from consensus.errors import InputError, blame
from consensus.functions.base import Function, as_function
from consensus.limits import check_limit
from consensus.methods import Method
from consensus.methods.handover import Handover
from consensus.methods.problem import Problem
from consensus.network.base import Network
from consensus.options import require_number
from consensus.problem.composite import Composite
from consensus.problem.convexity import complaint, concave_rows
from consensus.problem.foreign import as_shape, is_function
from consensus.problem.local import LocalFunctions, Stack, stacks_of
from consensus.problem.names import names_of, require_aligned
from consensus.problem.sampling import row_counts
from consensus.problem.terms import Term

#: One function; or one per node, as a sequence, a mapping or a callable. Any object with a prox is one.
Functions: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]
Score: TypeAlias = Callable[[Array], float]
#: The size of the entries of a random start: small, but far above rounding.
NUDGE = 1e-2


@dataclass(frozen=True)
class Inputs:
    """This process's part of a problem in which all nodes must agree on one x.

    Whatever a run needs to know of that coupling, it asks here. `CoupledInputs` answers for the others.
    """

    g: LocalFunctions
    h: LocalFunctions | None
    x0: Array
    #: The shape in which users see x. Inside, it is a flat row.
    shape: Shape = (-1,)
    #: Called on every process, at the same points.
    score: Score | None = None
    #: How the nodes' variables are tied together, in words.
    coupling: str = "one shared x"

    def __post_init__(self) -> None:
        self.x0.flags.writeable = False  # the methods of a comparison share it

    def fresh(self) -> Inputs:
        """The same problem without the factors and warm starts that an earlier run left."""
        return replace(self, g=self.g.only(lambda term: True), h=self.h and self.h.only(lambda term: True))

    @property
    def stacks(self) -> Sequence[Stack]:
        return self.g.stacks

    def among(self, placement: Placement, rows: Array) -> Inputs:
        """The problem of the nodes of `placement`, which have these rows here."""
        return replace(self, g=self.g.among(rows), h=self.h and self.h.among(rows), x0=self.x0[rows])

    def data_rows(self) -> int:
        """Of all the losses here."""
        stacks = [*self.stacks, *(self.h.stacks if self.h else ())]
        return sum(int(row_counts(term).sum()) for _, terms in stacks for term in terms)

    def _functions_at(self, x: Array) -> Iterator[tuple[Composite, Array]]:
        return ((f, x[rows]) for rows, f in self.g.plus(self.h).groups)

    def concavity(self, x: Array) -> str | None:
        """What to say if a function here is seen not to be convex, at a method's x or at x0."""
        for f, points in (pair for own in (x, self.x0) for pair in self._functions_at(own)):
            for row in concave_rows(f, points)[:1]:
                return complaint(f, row)
        return None

    def dimensions(self) -> Array:
        return np.broadcast_to(self.g.dim, len(self.x0))

    def widths(self) -> Array:
        """For each node here, the dimension that a start must have had there; 0 if any will do."""
        return self.dimensions()

    def score_of(self, x: Array) -> float | None:
        if self.score is None:
            return None
        return float(self.score(x.reshape(self.shape).copy())) if np.isfinite(x).all() else math.nan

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

    def stopping_test(self, method: Method, tol: float) -> StoppingTest:
        if not method.problem.convex:
            verdicts = StationaryVerdicts(method.problem.posed, tol)
            return StationaryStopping(method, verdicts, lambda: self.current_score(method))
        return StoppingTest(method, Verdicts(method.problem.posed, tol), lambda: self.current_score(method))

    def current_score(self, method: Method) -> float | None:
        if self.score is None or method.network.conditions.pace.ranks_drift:
            return None
        return self.score_of(self.assembled(self.share_of(method.x), method.network))

    def share_of(self, x: Array) -> Array:
        """This process's part of the whole x."""
        return np.asarray(x.sum(axis=0, dtype=float))

    def assembled(self, share: Array, network: Network) -> Array:
        """Measuring is no cost of the method, so this reduction stays out of the ledger."""
        return network.transport.reduce(share.copy(), "sum") / network.facts.nodes

    def rows(self, x: Array) -> Array:
        """A method's x as users see it, with a row for each node here."""
        return x.reshape(len(x), *self.shape) if len(self.shape) > 1 else x

    def row_of(self, place: int) -> int:
        """The node behind a row of a method's x."""
        return place

    def answer(self, method: Method, x: Array) -> tuple[Array, float, float]:
        """From the stopping test's point: the whole x, the objective, and the disagreement."""
        if not np.isfinite(x.dot(x)):
            return x, math.nan, math.nan
        everywhere = np.broadcast_to(x, self.x0.shape)
        # A set that x just misses counts at its nearest point.
        values = (
            part.each(lambda f, at: f.values(at, lenient=True), everywhere)
            for part in (self.g, self.h)
            if part
        )
        total, _, farthest = method.network.combine(
            sum(own.sum() for own in values), maxima=norms(method.x - x).max()
        )
        return x, float(total[0]), float(farthest[0])

    def extras(self, optimality: Optimality) -> dict[str, Any]:
        """The fields of a result that only this coupling has."""
        return {"dual": None if optimality.dual is None else self.rows(optimality.dual)}

    def marks(self, problem: Problem) -> dict[str, Array]:
        """Rows by which a checkpoint recognizes each node's part of the problem."""
        return {"fingerprints": fingerprints(problem), "hashes": hashes(problem)}

    @property
    def size(self) -> int:
        """Of the whole x."""
        return self.g.dim

    def error_from(self, reference: Array, network: Network) -> tuple[Callable[[Array], float], float]:
        """The largest squared distance of a node here from a whole x; and the largest norm of a part."""

        def squared_error(x: Array) -> float:
            gap = x - reference
            return float(dots(gap, gap).max())

        return squared_error, float(np.linalg.norm(reference))


def prepare(
    placement: Placement,
    functions: Functions,
    h: Functions | None = None,
    dim: int | Shape | None = None,
    x0: ArrayLike | None = None,
    score: Score | None = None,
    seed: int | None = None,
) -> Inputs:
    """With a `seed`, the start is by default not zero, where many a nonconvex loss has a saddle."""
    team = placement.team
    with team.together():
        if not (isinstance(dim, tuple) and as_shape(dim)):
            require_number("dim", dim, whole=True)
        if score is not None and not callable(score):
            raise InputError("score must be a function that takes x and gives a number, or None")
        g_stacks, h_stacks = own_stacks(placement, functions), [] if h is None else own_stacks(placement, h)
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
    everyone = {shape: who for own in reversed(team.allgather(shapes)) for shape, who in own.items()}
    from_start = (
        {} if start is None or not start.ndim else {_shape_of(start, everyone, placement.total): "x0"}
    )
    with team.agreed():
        require_aligned({names: who for own in team.allgather(named) for names, who in own.items()})
        shape = _only_shape(
            {s: who for own in team.allgather(from_start) for s, who in own.items()} | everyone
        )
    brought = next(
        (own for own in team.allgather(_brought_start(g_stacks + h_stacks)) if own is not None), None
    )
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
        return Inputs(g, smooth, _rows(placement, start, shape), shape, score)


def _brought_start(stacks: list[Stack]) -> Array | None:
    """The weights that the first node's `TorchModel` came with."""
    objects = (getattr(term, "objects", [None])[0] for _, terms in stacks for term in terms)
    return next((own.first_weights for own in objects if hasattr(own, "first_weights")), None)


def own_stacks(placement: Placement, functions: Functions) -> list[Stack]:
    if is_function(functions):
        return [(np.arange(len(placement.nodes)), _own_part(placement, as_function(functions)))]
    if not isinstance(functions, Mapping) and not callable(functions):
        if isinstance(functions, str) or not np.iterable(functions):
            raise InputError("functions must be a sequence in node order, a mapping by node, or a callable")
        functions = (
            functions if isinstance(functions, Sequence) else list(functions)
        )  # a sequence may be lazy
        if len(functions) != placement.total:
            raise InputError(
                f"there are {len(functions)} functions for {placement.total} nodes: give one per node, "
                "and None for a node that only relays"
            )
    own, vacant = [], set(placement.vacant.tolist())
    for position, label in zip(placement.nodes.tolist(), placement.labels.tolist(), strict=True):
        if position in vacant:
            own.append(as_function(None))
            continue
        if isinstance(functions, Mapping) and label not in functions:
            raise InputError(f"the mapping has no function for node {label!r}: add one, or None for a relay")
        try:
            key = label if isinstance(functions, Mapping) else position
            own.append(as_function(functions(label) if callable(functions) else functions[key]))
            if own[-1].count is not None:
                raise InputError(
                    f"its {own[-1]!r} has arrays with a leading axis over {own[-1].count} nodes. "
                    "Pass a stacked function by itself, or drop that axis"
                )
        except Exception as error:
            raise blame(label, error) from None
    return stacks_of([f.terms for f in own])


def _own_part(placement: Placement, function: Function) -> list[Term]:
    """One function for all nodes: stacked, or else shared."""
    if function.count not in (None, placement.total):
        raise InputError(
            f"{function!r} is stacked over {function.count} nodes, but the graph has {placement.total}"
        )
    whole = len(placement.nodes) == placement.total
    return [term if whole and term.count else term.take(placement.nodes) for term in function.terms]


def _shapes(placement: Placement, stacks: list[Stack]) -> dict[Shape, str]:
    """Each shape of x that occurs, with a node that has it."""
    return {
        term.shape or (term.dim,): f"node {placement.labels[rows[0]]}"
        for rows, terms in reversed(stacks)
        for term in terms
        if term.dim is not None
    }


def _shape_of(start: Array, known: Collection[Shape], nodes: int) -> Shape:
    """x0 is one point, or one per node. A matrix with a row for each node is the latter, if it can be."""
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
    """The terms of h, which are taken through their gradient even if they have a prox."""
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
