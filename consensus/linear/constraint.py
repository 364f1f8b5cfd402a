"""A x = b, dressed as a network of one node so that the graph methods run on it unchanged.

The methods see x with a constant 1 appended. A sum such as x + k s then ends in k + 1, which is the
multiple of b that the recurrence needs and that the paper misprints as 1.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from consensus.arrays import Array, Matrix, Operator, as_floats, as_matrix, is_sparse
from consensus.errors import InputError, log
from consensus.methods.problem import Norm, Problem
from consensus.network.base import Network
from consensus.network.channel import Channel
from consensus.network.graph import GraphFacts, LocalGraph
from consensus.problem.local import LocalFunctions
from consensus.problem.operators import is_operator
from consensus.topology.partition import Block
from consensus.topology.spectrum import DENSE_NODES, NORM_MARGIN, ritz_values

Form = Literal["primal", "dual", "gram"]
FORMS = get_args(Form)

#: A step of this share of x's size measures a slope; and one below the second share is lost in rounding.
SHORT, VISIBLE = 1e-3, 1e-12


def as_operator(A: Matrix, name: str) -> tuple[Matrix, Operator, Operator]:
    """The checked matrix or operator, and its products with a vector from each side."""
    if is_operator(A):
        return A, A.matvec, A.rmatvec
    matrix = as_matrix(A, name)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"{name} must be a matrix with rows and columns, not of shape {matrix.shape}")
    return matrix, matrix.dot, matrix.T.dot


class Constraint(Network):
    def __init__(self, A: Matrix, b: Matrix) -> None:
        self.matrix, self.times, self.transposed = as_operator(A, "A")
        self.shape: tuple[int, int] = self.matrix.shape
        rhs = as_floats(b.toarray() if is_sparse(b) else b, "b")
        if rhs.shape not in ((self.shape[0],), (self.shape[0], 1)):
            raise InputError(
                f"A has {self.shape[0]} rows, but b has shape {rhs.shape}: give one entry per row"
            )
        self.b = rhs.ravel()
        upper, lower = self._squared_norm()
        if upper == 0:
            log.warning("A is zero, so it constrains nothing and g alone is minimized")
        nothing = np.zeros(0, dtype=int)
        block = Block(np.zeros(1, dtype=int), nothing, np.zeros(2, dtype=int), nothing, np.zeros(0), {}, {})
        super().__init__(Channel(LocalGraph(block, GraphFacts(1, 0, 0.0, upper, lower, 0.0, 0, "", "unit"))))
        self._gram: tuple[Matrix, Array] | None = None

    def _squared_norm(self) -> tuple[float, float]:
        wide = self.shape[0] < self.shape[1]
        first, second = (self.transposed, self.times) if wide else (self.times, self.transposed)
        side = min(self.shape)

        def product(v: Array) -> Array:
            try:
                return np.array(as_floats(second(first(v)), "the product of A with a vector"))
            except NotImplementedError:
                raise InputError(
                    "the operator A has no transpose: give it rmatvec as well as matvec"
                ) from None

        if side > DENSE_NODES:
            top = float(
                ritz_values(product, np.random.default_rng(0).standard_normal(side), centred=False)[-1]
            )
            return NORM_MARGIN * top, top
        if self.explicit:
            small = self.matrix @ self.matrix.T if wide else self.matrix.T @ self.matrix
            small = as_floats(small.toarray() if is_sparse(small) else small, "AᵀA")
        else:
            small = np.array([product(unit) for unit in np.eye(side)])
        top = float(np.linalg.eigvalsh(small)[-1])
        return top, top

    @property
    def explicit(self) -> bool:
        return not hasattr(self.matrix, "matvec")

    def best_form(self) -> str:
        """Gram where AᵀA has fewer entries than A; dual where two m-vectors are smaller than one n-vector."""
        rows, columns = self.shape
        if self.explicit and rows >= 2 * columns and columns**2 <= self.matrix.size:  # `size` counts nonzeros
            return "gram"
        return "dual" if 2 * rows < columns else "primal"

    def precompute_gram(self) -> None:
        if self.explicit:
            gram = self.matrix.T @ self.matrix
            gram = gram.toarray() if is_sparse(gram) and 3 * gram.nnz > self.shape[1] ** 2 else gram
        else:
            gram = np.array([self.transposed(self.times(unit)) for unit in np.eye(self.shape[1])])
        self._gram = gram, self.transposed(self.b)

    def residual(self, x: Array) -> Array:
        return np.asarray(self.times(x) - self.b)

    def forward(self, v: Array) -> Array:
        return np.asarray(self.times(v[0, :-1]) - v[0, -1] * self.b)[None]

    def adjoint(self, y: Array) -> Array:
        return lifted(self.transposed(y[0]), 0.0)

    def laplacian(self, v: Array) -> Array:
        """Aᵀ(A v − c b), where c is the last entry of v."""
        if self._gram is None:
            return self.adjoint(self.forward(v))
        return lifted(self._gram[0] @ v[0, :-1] - v[0, -1] * self._gram[1], 0.0)


def lifted(vector: Array, last: float) -> Array:
    row = np.empty((1, vector.size + 1))
    row[:, :-1], row[0, -1] = vector, last
    return row


class Lifted(LocalFunctions):
    """A function of x, as a function of (x, 1)."""

    def __init__(self, inner: LocalFunctions) -> None:
        super().__init__(inner.groups)
        self._inner = inner
        self.prox: Callable[[Array, float], Array] = lambda v, tau: lifted(inner.prox(v[:, :-1], tau), 1.0)
        self.gradient = lambda x: lifted(inner.gradient(x[:, :-1]), 0.0)

    def for_varying_steps(self) -> LocalFunctions:
        return Lifted(self._inner.for_varying_steps())


class LinearProblem(Problem):
    network: Constraint

    @property
    def operators(self) -> tuple[Operator, Operator]:
        return self.network.forward, self.network.adjoint

    def norm(self, power: int) -> Norm:
        return Norm("||A||^2", self.network.facts.norm, self.network.facts.norm_floor)

    def slope(self, x: Array, size: float) -> Array:
        """A subgradient of g + h near x, from a step that is short beside `size`."""
        domain, step = self.g.only(lambda term: term.constrains), SHORT / self.scale
        slope = np.zeros_like(x)
        for _ in range(3 if size else 0):
            inside = domain.prox(x[None], SHORT**2 * step)
            found = (inside - self.g.only(lambda term: True).prox(inside, step))[0] / step
            found = found if self.h is None else found + self.h.gradient(inside)[0]
            if np.linalg.norm(found) * step > VISIBLE * size:
                slope, step = found, SHORT * size / float(np.linalg.norm(found))
        return slope

    def first_tau(self) -> float:
        """The size of x over the size of the slope there, so that the guess scales as the problem does."""
        x = self.x0[0] - self.network.transposed(self.network.residual(self.x0[0])) / (
            self.network.facts.norm or 1
        )
        size = float(np.linalg.norm(x))
        slope = float(np.linalg.norm(self.slope(x, size)))
        return size / slope if slope else 1 / self.scale

    def lift(self) -> LinearProblem:
        h = None if self.h is None else Lifted(self.h)
        gamma, beta = self.gamma or 0.0, self.h_lipschitz
        return LinearProblem(Lifted(self.g), h, self.network, lifted(self.x0, 1.0), gamma=gamma, beta=beta)
