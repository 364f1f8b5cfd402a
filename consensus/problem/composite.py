"""The functions of many nodes that are sums of the same kinds of term, evaluated at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from consensus.arrays import Array, dots, plus, times
from consensus.problem.foreign import Foreign
from consensus.problem.memory import SolverMemory
from consensus.problem.row_loss import RowLoss
from consensus.problem.rows import SMALL, SparseRows, as_rows, padded
from consensus.problem.terms import QuadraticTerm, SeparableTerm, Term

#: The L1 weight and the bounds of a function that has none. They have no axis, which tells them apart.
NO_WEIGHT, NO_LOWER, NO_UPPER = (np.array(value) for value in (0.0, -np.inf, np.inf))


class Composite:
    """½ xᵀ square x + linear·x + loss(rows x) + l1·|x| + box(lower, upper) + curved + others.

    `curved` are the terms known by their gradient, and `others` those known by their prox. Polyhedral sets
    count among the rows and bounds, unless one stands alone and its projection is all that is needed.
    """

    def __init__(self, terms: Sequence[Term], count: int, dim: int, *, any_metric: bool = False) -> None:
        for term in terms:
            term.check(dim)
        self.terms, self.count, self.dim = tuple(terms), count, dim
        #: Where the iterative solvers ended last time.
        self.warm = SolverMemory()
        #: The point that the last local solve found, and a subgradient there.
        self.last_solve: Callable[[], tuple[Array, Array]] | None = None

        squares, linears = [], []
        for square, linear in (term.coefficients() for term in terms if isinstance(term, QuadraticTerm)):
            squares += [] if square is None else [square]
            linears += [] if linear is None else [linear]
        self.square = self._for_all(reduce(plus, squares)) if squares else None
        self.linear: Array | float = sum(linears, 0.0)

        rest = [term for term in terms if term.role != "quadratic"]
        even = self.square is None or self.square.shape[1:] == (1,)
        if any_metric or len(rest) > 1 or not even:
            rest = [part for term in rest for part in term.as_rows(count, dim)]
        self.parts = [*(term for term in terms if term.role == "quadratic"), *rest]

        def fields(name: str) -> list[Array]:
            return [t.fields[name] for t in rest if isinstance(t, SeparableTerm) and name in t.fields]

        self.separable = any(term.role == "separable" for term in rest)
        self.l1, self.lower, self.upper = NO_WEIGHT, NO_LOWER, NO_UPPER
        if self.separable:
            self.l1 = sum(fields("weight"), NO_WEIGHT)
            self.lower = reduce(np.maximum, fields("lower"), NO_LOWER)
            self.upper = reduce(np.minimum, fields("upper"), NO_UPPER)
        self.others = [term for term in rest if term.role == "other"]
        self.curved = [term for term in rest if term.role == "smooth"]

        losses = [term for term in rest if isinstance(term, RowLoss)]
        mixed = len(losses) > 1 or any("factor" in loss.fields for loss in losses)
        self.loss: RowLoss | None = next(iter(losses), None)
        if mixed:
            from consensus.problem.mixture import Mixture

            self.loss = Mixture(losses, count)
        self.rows = as_rows(self.loss.matrix, self.loss.counts) if self.loss else None
        self.targets = padded(self.loss.targets, self.loss.counts) if self.loss else np.zeros((count, 1))

        self.smooth = all(term.smooth for term in terms)
        #: Whether every term is taken through its gradient.
        self.by_gradient = self.smooth and not self.others
        self.squares = self.loss is not None and self.loss.bends == "never"
        self.quadratic = not rest or (len(rest) == 1 and self.squares)
        #: Whether the curvature has entries off the diagonal.
        self.coupled = bool(losses or self.curved) or (self.square is not None and self.square.ndim == 3)
        #: Whether the prox is a formula. With a term in `others`, that holds only for a scalar step.
        self.closed_form = not self.coupled and (not self.others or (len(rest) == 1 and even))

    @property
    def needs_scalar_metric(self) -> bool:
        """Whether some term has a prox that holds only for one step in all coordinates."""
        return not all(term.takes_diagonal_steps for term in self.others)

    def _for_all(self, stack: Array) -> Array:
        return np.broadcast_to(stack, (self.count, *stack.shape[1:]))

    @property
    def holds_matrices(self) -> bool:
        """Whether a d×d matrix per node costs little beside the data."""
        if self.rows is None or self.dim <= 32 or (self.square is not None and self.square.ndim == 3):
            return True
        return self.dim <= self.rows.shape[1] and self.count * self.dim**2 <= max(SMALL, 4 * self.rows.size)

    def carry_on_from(self, earlier: Composite) -> None:
        """Take over the solvers' memory from a function of the same structure."""
        self.warm, self.last_solve = earlier.warm, earlier.last_solve
        self.warm.pop("predictions", None)
        if isinstance(self.rows, SparseRows):  # the solvers work on the columns in use, which may be others
            self.warm.clear()
        if self.lower.ndim and "z" in self.warm and self.warm["z"].shape[1] == self.dim:
            self.warm["z"] = self.clip(self.warm["z"])

    def only(self, keep: Callable[[Term], bool]) -> Composite:
        return Composite([term for term in self.terms if keep(term)], self.count, self.dim)

    def without(self, role: str) -> Composite:
        """The parts in other roles, for an inner solver. It keeps its warm starts here."""
        rest = Composite([part for part in self.parts if part.role != role], self.count, self.dim)
        rest.warm = self.warm
        return rest

    def separable_part(self) -> Composite:
        """The L1 terms and boxes alone."""
        return Composite([part for part in self.parts if part.role == "separable"], self.count, self.dim)

    def in_any_metric(self) -> Composite:
        """The same with a lone polyhedral set as rows, since its projection holds only in a scalar metric."""
        if not (self.closed_form and self.others):
            return self
        expanded = Composite(self.terms, self.count, self.dim, any_metric=True)
        expanded.warm = self.warm
        return expanded

    def take(self, nodes: Array) -> Composite:
        return Composite([term.take(nodes) for term in self.terms], len(nodes), self.dim)

    def values(self, x: Array, *, lenient: bool = False) -> Array:
        """With `lenient`, a term that is infinite at x counts at the nearest point of its domain."""
        total = np.zeros(self.count)
        for term in self.terms:
            if lenient and term.constrains and not isinstance(term, Foreign):
                continue  # a built-in set is 0 at its nearest point
            if term.role != "loss" or term.constrains:
                own = term.values(x)
                if lenient and term.constrains and not np.isfinite(own).all():
                    inside = term.values(term.nearest(x))
                    own = np.where(np.isfinite(own), own, np.where(np.isfinite(inside), inside, 0))
                total += own
        if self.squares:
            residuals = self.slopes(x)
            total += dots(residuals, residuals) / 2
        elif self.loss is not None:
            total += self.loss.losses(self.predictions(x), self.targets).sum(axis=1)
        return total

    def gradient(self, x: Array) -> Array:
        """The gradient of the smooth terms."""
        if self.rows is None:
            gradient = self.quadratic_gradient(x)
        elif self.squares:
            gradient = self.rows.normal(x, self.targets)
        else:
            gradient = self.rows.transposed(self.slopes(x))
        if self.rows is not None and len(self.terms) > 1:
            gradient += self.quadratic_gradient(x)
        for term in self.curved + self.others:
            if term.smooth:
                gradient += term.gradients(x)
        return gradient

    def closed_prox(self, v: Array, tau: Array | float) -> Array:
        if isinstance(self.linear, np.ndarray):
            v = v - tau * self.linear
        if self.square is not None:
            damping = 1 + tau * self.square
            v, tau = v / damping, tau / damping
        if self.others:
            return self.others[0].proxes(v, tau)
        if self.l1.ndim:
            threshold = tau * self.l1
            v = v - np.minimum(np.maximum(v, -threshold), threshold)
        return self.clip(v)

    def clip(self, v: Array) -> Array:
        return np.minimum(np.maximum(v, self.lower), self.upper) if self.lower.ndim else v

    def is_free(self, x: Array) -> Array:
        """Which coordinates rest neither at a kink of the L1 term nor at a bound."""
        free = np.asarray((x != 0) | (self.l1 == 0))
        return free & (x != self.lower) & (x != self.upper) if self.lower.ndim else free

    def with_square(self, metric: Array) -> Array:
        return metric if self.square is None else plus(metric, self.square)

    def quadratic_gradient(self, x: Array) -> Array:
        gradient = np.zeros(x.shape) if self.square is None else times(self.square, x)
        return gradient + self.linear if isinstance(self.linear, np.ndarray) else gradient

    def predictions(self, x: Array) -> Array:
        return np.zeros((self.count, 1)) if self.rows is None else self.rows.times(x)

    def slopes(self, x: Array) -> Array:
        """Of the smooth losses, row by row."""
        t = self.predictions(x)
        if not self.squares:
            return self.derivatives(t)[0]
        t -= self.targets  # in place: a second copy would set the peak of memory
        return t

    def pulled_back(self, slopes: Array) -> Array | float:
        return 0.0 if self.rows is None else self.rows.transposed(slopes)

    def derivatives(self, t: Array) -> tuple[Array, Array]:
        """Of the smooth losses."""
        return (t, t) if self.loss is None else self.loss.derivatives(t, self.targets)
