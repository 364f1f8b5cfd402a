"""The least-squares solutions of A x = b: how far a point is from them, and better equations for them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consensus.arrays import EPSILON, Array, Matrix, Operator, is_sparse, sparse_tightness
from consensus.linear.constraint import Constraint
from consensus.linear.units import scales
from consensus.problem.composite import Composite

#: Up to this many entries a singular value decomposition takes a few seconds at most, and a product with
#: its basis costs about as much as the rest of an iteration.
DECOMPOSED_ENTRIES = 2_000_000
#: A residual below this share of its equation's terms is the rounding of a solve, and the second is LSQR's.
CONSISTENT, LSQR_ERROR = 1e-12, 1e-10


@dataclass(frozen=True)
class System:
    """Equations with the same least-squares solutions, in the variables x / columns, of norm at most 1."""

    columns: Array
    times: Operator
    transposed: Operator
    b: Array
    #: Takes the multipliers of these equations to those of A x = b.
    multipliers: Operator


class LeastSquaresSet:
    """The geometry of A x = b."""

    def __init__(self, constraint: Constraint, g: Composite | None = None) -> None:
        """The variables' units are read off `g` too, if it is given."""
        self._constraint, self._g = constraint, g
        self.decomposes = constraint.shape[0] * constraint.shape[1] <= DECOMPOSED_ENTRIES

    @cached_property
    def _matrix(self) -> Matrix:
        """A itself, if it is known or small; else None."""
        constraint, (rows, columns) = self._constraint, self._constraint.shape
        if constraint.explicit or not self.decomposes:
            return constraint.matrix if constraint.explicit else None
        if rows < columns:
            return np.array([np.array(constraint.transposed(unit)) for unit in np.eye(rows)])
        return np.array([np.array(constraint.times(unit)) for unit in np.eye(columns)]).T

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        """Factors on the rows and the columns, which bring the matrix's entries near 1."""
        rows, columns = (np.ones(size) for size in self._constraint.shape)
        if self._matrix is None:
            return rows, columns
        from scipy import sparse

        return scales(sparse.coo_array(self._matrix), self._constraint.b, self._g)

    def in_own_units(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the sizes of x and y in the scaled equations."""
        return np.abs(x) / self._scales[1], np.abs(y) / self._scales[0]

    @cached_property
    def _entry_sizes(self) -> Matrix:
        from scipy import sparse

        return None if self._matrix is None else abs(sparse.csr_array(self._matrix))

    def row_sizes(self, sizes: Array) -> Array:
        """Return the size of the terms in each equation, for variables of these sizes."""
        if self._entry_sizes is None:  # an operator tells only its norm
            return np.asarray(
                np.sqrt(self._constraint.facts.norm) * np.linalg.norm(sizes) + np.abs(self._constraint.b)
            )
        return np.asarray(self._entry_sizes @ sizes + np.abs(self._constraint.b))

    def gross_forces(self, y: Array) -> Array:
        """Return |A|ᵀ|y|, the size of the terms in each variable's pull."""
        if self._entry_sizes is None:
            return np.full(self._constraint.shape[1], np.abs(self._constraint.transposed(y)).max())
        return np.asarray(self._entry_sizes.T @ np.abs(y))

    def tightness(self, x: Array) -> Array:
        """Return 1 over the size that the equations relate each variable to."""
        if self._entry_sizes is None:
            return np.full(len(x), 1 / (np.linalg.norm(x) or np.inf))
        return sparse_tightness(self._entry_sizes, self.row_sizes(np.abs(x)))

    @cached_property
    def _singular(self) -> tuple[Array, Array, Array]:
        """The singular value decomposition of the scaled matrix, cut to its rank."""
        rows, columns = self._scales
        dense = self._matrix.toarray() if is_sparse(self._matrix) else self._matrix
        left, values, right = np.linalg.svd(rows[:, None] * dense * columns, full_matrices=False)
        rank = int((values > EPSILON * max(dense.shape) * values[0]).sum())
        return left[:, :rank], values[:rank], right[:rank]

    def correction(self, residual: Array) -> Array:
        """Return a short move of x that removes a residual in the range of A."""
        if not self.decomposes:
            return self._fit(residual)[0]
        (rows, columns), (left, values, right) = self._scales, self._singular
        return np.asarray(columns * ((rows * residual) @ left / values @ right))

    @cached_property
    def misfit(self) -> Array:
        """What is left of b at a least-squares solution. It is exactly zero if A x = b can be met."""
        b = self._constraint.b
        x = self.correction(b)
        x += self.correction(b - self._constraint.times(x))
        left_over = b - self._constraint.times(x)
        sizes = self.row_sizes(np.abs(x))
        rows = self._scales[0]
        noise = CONSISTENT * sizes + 10 * EPSILON * np.linalg.norm(rows * sizes) / rows
        if (np.abs(left_over) <= (noise if self.decomposes else LSQR_ERROR * np.linalg.norm(b))).all():
            return np.zeros(len(b))
        if not self.decomposes:
            return np.asarray(left_over)
        # Scaled rows would weigh the misfit otherwise.
        basis = np.linalg.qr(self._singular[0] / rows[:, None])[0]
        return np.asarray(left_over - basis @ (left_over @ basis))

    @cached_property
    def _basis(self) -> Array:
        """Orthonormal columns that span the range of Aᵀ."""
        return np.asarray(np.linalg.qr(self._singular[2].T / self._scales[1][:, None])[0])

    def miss(self, x: Array) -> Array:
        """Return x less its projection onto the set."""
        move = self.correction(self._constraint.residual(x) + self.misfit)
        return np.asarray(self._basis @ (move @ self._basis)) if self.decomposes else move

    @property
    def units(self) -> Array:
        """The unit of each variable, in which the matrix's entries are near 1."""
        return self._scales[1]

    def miss_in_own_units(self, x: Array) -> Array:
        """Return the same for x over its `units`."""
        return np.asarray(self.correction(self._constraint.residual(x) + self.misfit) / self.units)

    def quick_miss(self, x: Array) -> Array:
        """A normal of the set that is no longer than `miss`, and costs no more than an iteration."""
        constraint = self._constraint
        if self.decomposes:
            return self.miss(x)
        return constraint.transposed(constraint.residual(x)) / (constraint.facts.norm or 1)

    def _fit(self, b: Array) -> tuple[Array, bool]:
        """A least-squares solution by LSQR on scaled columns, and whether that converged."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        constraint, columns = self._constraint, self._scales[1]
        products = (lambda x: constraint.times(columns * x), lambda y: columns * constraint.transposed(y))
        operator = LinearOperator(constraint.shape, *products, dtype=float)
        found, reason, *_ = lsqr(
            operator, b, atol=1e-14, btol=1e-14, conlim=0, iter_lim=20 * min(constraint.shape) + 100
        )
        return columns * found, reason < 7

    def conditioned(self, scale_columns: bool) -> System:
        """With orthonormal rows if A is small enough, and else with scaled ones.

        Scaling rows would change the least-squares solutions, so b is first projected onto the range of A.
        """
        constraint, (rows, columns) = self._constraint, self._scales
        columns = columns if scale_columns else np.ones(len(columns))
        b = constraint.b - self.misfit
        if self.decomposes:
            left, values, right = self._singular
            if scale_columns:
                return System(
                    columns,
                    right.dot,
                    right.T.dot,
                    (rows * b) @ left / values,
                    lambda y: rows * (left @ (y / values)),
                )
            basis, triangle = np.linalg.qr(right.T / self._scales[1][:, None])

            def multipliers(y: Array) -> Array:
                return np.asarray(rows * (left @ (np.linalg.solve(triangle, y) / values)))

            return System(columns, basis.T.dot, basis.dot, self.correction(b) @ basis, multipliers)
        if not self._fit(constraint.b)[1]:  # b may still lie outside the range
            b, rows = constraint.b, np.ones(len(rows))
        scaled = constraint if self._matrix is None else Constraint(self._matrix * columns * rows[:, None], b)
        rows = rows / np.sqrt(scaled.facts.norm or 1)
        return System(
            columns,
            lambda x: rows * constraint.times(columns * x),
            lambda y: columns * constraint.transposed(rows * y),
            rows * b,
            lambda y: rows * y,
        )
