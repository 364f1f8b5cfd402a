"""Indicators of convex sets: 0 inside, infinite outside."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import EPSILON, Array, Matrix, is_sparse, norms, plus, tightness_in
from consensus.errors import InputError
from consensus.functions.base import Function
from consensus.problem.row_loss import Equalities, Inequalities
from consensus.problem.rows import as_rows, padded
from consensus.problem.terms import SeparableTerm, Term, require_nonempty

#: A point this close to a set, relative to its own size and the set's, counts as inside.
INSIDE = 1e-9
#: A sparse matrix of equations with more entries, zeros included, would take a tenth of a second to
#: decompose.
DECOMPOSED_ENTRIES = 250_000
#: An entry below this share of the largest would lose too many digits in its rounding, unless it is scaled.
TINY_ENTRY = 1e-6


class Indicator(Function, Term):
    role = "other"
    constrains = True
    proportional = ()

    def project(self, v: Array) -> Array:
        raise NotImplementedError

    def proxes(self, v: Array, tau: Array | float) -> Array:
        return self.project(v)

    def values(self, x: Array) -> Array:
        return np.where(norms(self.project(x) - x) <= INSIDE * norms(x), 0.0, np.inf)

    def lengths(self, x: Array) -> Array:
        return norms(self.project(x) - x)[:, None]

    def recession(self, direction: Array) -> Array:
        parts = self.as_rows(*direction.shape)
        return (
            super().recession(direction)
            if parts[0] is self
            else np.sum([p.recession(direction) for p in parts], axis=0)
        )


def _rows(kind: type[Inequalities], A: Array, b: Array, count: int, dim: int) -> Term:
    """One matrix and vector per node, or one for all."""
    return kind(np.broadcast_to(A, (count, A.shape[1], dim)), np.broadcast_to(b, (count, A.shape[1])))


class Box(Indicator, SeparableTerm):
    """The set lower ≤ x ≤ upper, with one bound or one per coordinate.

    >>> Box(0, 1).prox([-2, 0.5, 7], 1)
    array([0. , 0.5, 1. ])
    """

    stored_as = "Box"
    attains_minimum = True
    role = "separable"

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        super().__init__()
        low, high = self._keep("lower", lower, 1, infinite=True), self._keep("upper", upper, 1, infinite=True)
        require_nonempty(low, high)

    def project(self, v: Array) -> Array:
        return np.asarray(np.clip(v, self.fields["lower"], self.fields["upper"]))

    def lengths(self, x: Array) -> Array:
        gaps = np.nan_to_num([x - self.fields["lower"], self.fields["upper"] - x], posinf=0)
        return np.column_stack([np.sqrt(x.shape[1]) * np.median(np.abs(side), axis=1) for side in gaps])


class Ball(Indicator):
    """The set ‖x − center‖ ≤ radius.

    >>> Ball(radius=5).prox([6, 8], 1)
    array([3., 4.])
    """

    stored_as = "Ball"
    attains_minimum = True

    def __init__(self, center: ArrayLike = 0.0, radius: ArrayLike = 1.0) -> None:
        super().__init__()
        self._keep("center", center, 1)
        self._keep("radius", radius, 0, nonnegative=True)

    def project(self, v: Array) -> Array:
        center, radius = self.fields["center"], self.fields["radius"]
        length = norms(v - center)[:, None]
        outside = length > radius
        return np.where(outside, center + (v - center) * (radius / np.where(outside, length, 1)), v)

    def lengths(self, x: Array) -> Array:
        return np.maximum(norms(x - self.fields["center"])[:, None], self.fields["radius"])


class HalfSpace(Indicator):
    """The set a·x ≤ b.

    >>> HalfSpace([1, 1], 0).prox([2, 0], 1)
    array([ 1., -1.])
    """

    stored_as = "HalfSpace"
    attains_minimum = True

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        super().__init__()
        self._keep("b", b, 0)
        if not self._keep("a", np.atleast_1d(a), 1).any(axis=1).all():
            raise InputError("HalfSpace's a is zero: give a nonzero normal vector")

    def project(self, v: Array) -> Array:
        a = self.fields["a"]
        excess = np.maximum((a * v).sum(axis=1, keepdims=True) - self.fields["b"], 0)
        return np.asarray(v - excess / (a * a).sum(axis=1, keepdims=True) * a)

    def lengths(self, x: Array) -> Array:
        return self.as_rows(*x.shape)[0].lengths(x)

    def tightness(self, sizes: Array) -> Array:
        return tightness_in(self.fields["a"][:, None], sizes)

    def as_rows(self, count: int, dim: int) -> list[Term]:
        return [_rows(Inequalities, self.fields["a"][:, None], self.fields["b"], count, dim)]


class Polyhedron(Function, Inequalities):
    """The set G x ≤ h.

    >>> Polyhedron([[1, 0], [0, 1]], [1, 2]).prox([5, 5], 1).round(6)
    array([1., 2.])
    """

    stored_as = "Polyhedron"
    attains_minimum = True

    def __init__(self, G: Matrix, h: ArrayLike) -> None:
        super().__init__(G, h)
        if ((np.ravel(abs(self.matrix).sum(axis=1)) == 0) & (self.targets < 0)).any():
            raise InputError(
                "Polyhedron has a row of zeros in G with a negative h, so it is empty: remove it"
            )

    def values(self, x: Array) -> Array:
        return np.where(norms(np.abs(self.misses(x)).max(axis=1)) <= INSIDE * norms(x), 0.0, np.inf)


class SparseAffineSet(Function, Equalities):
    """An `AffineSet` whose matrix is too large to be decomposed, and so stays a list of sparse rows."""

    stored_as = "SparseAffineSet"
    attains_minimum = True

    @property
    def name(self) -> str:
        return "AffineSet"

    def values(self, x: Array) -> Array:
        rows, sizes = as_rows(self.matrix, self.counts), as_rows(abs(self.matrix), self.counts)
        targets = padded(self.targets, self.counts)
        missed = np.abs(rows.times(x) - targets) > INSIDE * (sizes.times(np.abs(x)) + np.abs(targets))
        return np.where(missed.any(axis=1), np.inf, 0.0)


class AffineSet(Indicator):
    """The set A x = b.

    >>> AffineSet([[1, 1]], [2]).prox([0, 0], 1).round(6)
    array([1., 1.])
    """

    stored_as = "AffineSet"
    attains_minimum = True
    derived = ("basis", "offset", "rows", "levels", "equations", "targets")

    def __new__(cls, A: Matrix = None, b: ArrayLike = ()) -> Any:
        is_large = is_sparse(A) and A.ndim == 2 and A.shape[0] * A.shape[1] > DECOMPOSED_ENTRIES
        return SparseAffineSet(A, b) if is_large and cls is AffineSet else super().__new__(cls)

    def __init__(self, A: Matrix, b: ArrayLike) -> None:
        super().__init__()
        matrix = self._keep("A", A.toarray() if is_sparse(A) else A, 2)
        rhs = self._keep("b", b, 1, sized=False)
        if rhs.shape[1] != matrix.shape[1]:
            raise InputError(f"AffineSet's A has {matrix.shape[1]} rows, but b has {rhs.shape[1]} entries")
        given = self.hashes()[:, None]
        rows, levels, is_orthonormal = _independent(matrix, rhs)
        basis, offset = (rows, levels) if is_orthonormal else _orthonormal(rows, levels)
        self.fields = {"basis": basis, "offset": offset, "rows": rows, "levels": levels}
        self.fields |= {"given": given, "equations": matrix, "targets": rhs}

    def project(self, v: Array) -> Array:
        basis = self.fields["basis"]
        excess = (basis @ v[:, :, None])[:, :, 0] - self.fields["offset"]
        return np.asarray(v - (excess[:, None, :] @ basis)[:, 0])

    def tightness(self, sizes: Array) -> Array:
        return tightness_in(self.fields["equations"], sizes)

    def as_rows(self, count: int, dim: int) -> list[Term]:
        return [_rows(Equalities, self.fields["rows"], self.fields["levels"], count, dim)]


def _independent(matrix: Array, rhs: Array) -> tuple[Array, Array, bool]:
    """Return equivalent equations that are orthonormal in the variables' own units, or else zero.

    Also tell whether those units are the given ones.
    """
    rows, columns = np.ones(matrix.shape[:2]), np.ones(matrix.shape[::2])
    sizes = np.abs(matrix)
    is_mixed = sizes.min(initial=np.inf, where=sizes > 0) < TINY_ENTRY * sizes.max()
    if is_mixed:
        from consensus.problem.equilibration import equilibrate_stack

        rows, columns = equilibrate_stack(matrix)
    rhs = rhs * rows
    left, singular, right = np.linalg.svd(rows[:, :, None] * matrix * columns[:, None], full_matrices=False)
    kept = singular > EPSILON * max(matrix.shape[1:]) * singular[:, :1]
    along = (rhs[:, None, :] @ left)[:, 0] * kept
    if (norms((left @ along[:, :, None])[:, :, 0] - rhs) > INSIDE * norms(rhs)).any():
        raise InputError("AffineSet's equations A x = b contradict each other: remove the wrong ones")
    return right * kept[:, :, None] / columns[:, None], along / np.where(kept, singular, 1), not is_mixed


def _orthonormal(rows: Array, levels: Array) -> tuple[Array, Array]:
    """Return the same equations with orthonormal rows. The rows of zeros, which come last, stay zero."""
    # Householder's reflections keep the digits of the small columns only if the large ones come first.
    order = np.argsort(-np.abs(rows).max(axis=1))[:, None]
    basis, triangle = np.linalg.qr(np.take_along_axis(rows, order, axis=2).swapaxes(1, 2))
    kept = np.asarray(rows.any(axis=2))
    triangle = plus(triangle, (np.diagonal(triangle, axis1=1, axis2=2) == 0) * 1.0)
    offset = np.linalg.solve(triangle.swapaxes(1, 2), levels[:, :, None])[:, :, 0]
    basis = np.take_along_axis(basis.swapaxes(1, 2), np.argsort(order), axis=2)
    return basis * kept[:, :, None], offset * kept


class Simplex(Indicator):
    """The set x ≥ 0 and Σ x = total.

    >>> Simplex().prox([1, 1, -5], 1)
    array([0.5, 0.5, 0. ])
    """

    stored_as = "Simplex"
    attains_minimum = True

    def __init__(self, total: ArrayLike = 1.0) -> None:
        super().__init__()
        self._keep("total", total, 0, nonnegative=True)

    def project(self, v: Array) -> Array:
        v = v - v.max(axis=1, keepdims=True)
        largest_first = -np.sort(-v, axis=1)
        levels = (np.cumsum(largest_first, axis=1) - self.fields["total"]) / np.arange(1, v.shape[1] + 1)
        return np.asarray(np.maximum(v - levels.max(axis=1, keepdims=True), 0))

    def as_rows(self, count: int, dim: int) -> list[Term]:
        return [Box(lower=0), _rows(Equalities, np.ones((1, 1, dim)), self.fields["total"], count, dim)]
