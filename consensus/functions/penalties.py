"""Quadratics and norms."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array, Matrix, dots, is_sparse, norms, times
from consensus.errors import InputError
from consensus.functions.base import Function, Sum
from consensus.problem.terms import Nothing, QuadraticTerm, SeparableTerm, Term


class Zero(Function, Nothing):
    """Nothing: the function of a relay.

    >>> Zero().prox([1, 2], 1)
    array([1., 2.])
    """

    stored_as = "Zero"
    attains_minimum = True


class Linear(Function, QuadraticTerm):
    """c·x

    >>> Linear([1, 2])([3, 4])
    11.0
    """

    stored_as = "Linear"

    def __init__(self, c: ArrayLike) -> None:
        super().__init__()
        self._keep("c", c, 1)

    def values(self, x: Array) -> Array:
        return np.asarray((self.fields["c"] * x).sum(axis=1))


class SquaredL2(Function, QuadraticTerm):
    """weight/2 ‖x − center‖², with one weight or one per coordinate.

    >>> SquaredL2(2, center=[1, 1]).grad([0, 3])
    array([-2.,  4.])
    """

    stored_as = "SquaredL2"
    attains_minimum = True

    def __init__(self, weight: ArrayLike = 1.0, center: ArrayLike = 0.0) -> None:
        super().__init__()
        self._keep("weight", weight, 1, nonnegative=True)
        self._keep("center", center, 1)

    def values(self, x: Array) -> Array:
        offset = x - self.fields["center"]
        return dots(offset, self.fields["weight"] * offset) / 2

    def coefficients(self) -> tuple[Array, Array | None]:
        weight, center = self.fields["weight"], self.fields["center"]
        return weight, -weight * center if center.any() else None


class Quadratic(Function, QuadraticTerm):
    """½ xᵀQx + c·x, for positive semidefinite Q.

    >>> Quadratic([[2, 0], [0, 4]], c=[1, 0])([1, 1])
    4.0
    """

    stored_as = "Quadratic"

    def __init__(self, Q: Matrix, c: ArrayLike = 0.0) -> None:
        super().__init__()
        matrix = self._keep("Q", Q.toarray() if is_sparse(Q) else Q, 2)
        self._keep("c", c, 1)
        if matrix.shape[1] != matrix.shape[2]:
            raise InputError(f"Quadratic's Q must be square, not {matrix.shape[1]} by {matrix.shape[2]}")
        self.fields["Q"] = (matrix + matrix.swapaxes(1, 2)) / 2
        values = np.linalg.eigvalsh(self.fields["Q"])
        if (values[:, 0] < -1e-10 * np.abs(values).max(axis=1)).any():
            raise InputError(
                f"Quadratic's Q has the eigenvalue {values.min():g}, so the function is not convex: "
                "give a positive semidefinite Q"
            )

    def values(self, x: Array) -> Array:
        return dots(x, times(self.fields["Q"], x) / 2 + self.fields["c"])


class L1(Function, SeparableTerm):
    """weight ‖x‖₁, with one weight or one per coordinate.

    >>> L1(1).prox([3, 0.5], 1)
    array([2., 0.])
    """

    stored_as = "L1"
    attains_minimum = True

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        self._keep("weight", weight, 1, nonnegative=True)

    def values(self, x: Array) -> Array:
        return np.asarray((self.fields["weight"] * np.abs(x)).sum(axis=1))


class ElasticNet(Sum):
    """l1 ‖x‖₁ + l2/2 ‖x‖²

    >>> ElasticNet(l1=1, l2=2)([3])
    12.0
    """

    def __init__(self, l1: ArrayLike = 1.0, l2: ArrayLike = 1.0) -> None:
        super().__init__(L1(l1), SquaredL2(l2))


def _shrinkage(lengths: Array, threshold: Array) -> Array:
    """The factor that shortens vectors of these lengths by `threshold`, to no less than zero."""
    return np.asarray(np.maximum(lengths - threshold, 0) / np.where(lengths > 0, lengths, 1))


class Distance(Function, Term):
    """weight ‖x − point‖. The sum over nodes is least at the geometric median.

    >>> Distance([3, 4])([0, 0])
    5.0
    """

    stored_as = "Distance"
    attains_minimum = True
    role = "other"

    def __init__(self, point: ArrayLike, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        self._keep("point", point, 1)
        self._keep("weight", weight, 0, nonnegative=True)

    def values(self, x: Array) -> Array:
        return np.asarray(self.fields["weight"][:, 0] * norms(x - self.fields["point"]))

    def proxes(self, v: Array, tau: Array | float) -> Array:
        offset = v - self.fields["point"]
        length, pull = norms(offset)[:, None], tau * self.fields["weight"]
        # As a move from v, so that a distant point does not round v away.
        return np.where(
            length > pull, v - offset * (pull / np.where(length > 0, length, 1)), self.fields["point"]
        )

    def forces(self, x: Array) -> Array:
        return np.zeros(len(x)) + self.fields["weight"][:, 0]

    def lengths(self, x: Array) -> Array:
        return norms(x - self.fields["point"])[:, None]

    def recession(self, direction: Array) -> Array:
        return np.asarray(self.fields["weight"][:, 0] * norms(direction))


class GroupL1(Function, Term):
    """weight Σ ‖x[group]‖ over disjoint groups: lists of indices, or one group label per coordinate.

    >>> GroupL1([[0, 1], [2]])([3, 4, -1])
    6.0
    """

    stored_as = "GroupL1"
    attains_minimum = True
    role = "other"

    def __init__(self, groups: Sequence[int | str | Sequence[int] | Array], weight: ArrayLike = 1.0) -> None:
        super().__init__()
        self._keep("weight", weight, 0, nonnegative=True)
        if np.iterable(groups) and len(groups) and all(np.isscalar(label) for label in groups):
            self.dim = len(groups)
            groups = [np.flatnonzero(np.asarray(groups) == label) for label in dict.fromkeys(groups)]
        members = [np.asarray(group) for group in groups] if np.iterable(groups) else []
        if not members or any(m.ndim != 1 or m.dtype.kind not in "iu" or m.min() < 0 for m in members):
            raise InputError("GroupL1 needs lists of indices from 0, as in GroupL1([[0, 1], [2]], weight)")
        self._members, self._sizes = np.concatenate(members), np.array([len(group) for group in members])
        if len(np.unique(self._members)) < len(self._members):
            raise InputError("GroupL1's groups overlap: add one GroupL1 for each set of disjoint groups")

    @property
    def groups(self) -> tuple[Array, Array]:
        """The coordinates of one group after another, and the groups' sizes."""
        return self._members, self._sizes

    def check(self, dim: int) -> None:
        super().check(dim)
        if self._members.max() >= dim:
            raise InputError(f"GroupL1 names index {self._members.max()}, but x has dimension {dim}")

    def kind(self) -> Hashable:
        return super().kind(), self._members.tobytes(), self._sizes.tobytes()

    def forces(self, x: Array) -> Array:
        return np.full(len(x), np.sqrt(len(self._sizes)) * self.fields["weight"][:, 0])

    def recession(self, direction: Array) -> Array:
        return self.values(direction)

    def tightness(self, sizes: Array) -> Array:
        lengths, found = self._group_norms(sizes), np.zeros(sizes.shape)
        found[:, self._members] = np.repeat(1 / np.where(lengths > 0, lengths, np.inf), self._sizes, axis=1)
        return found

    def _group_norms(self, x: Array) -> Array:
        starts = np.cumsum(self._sizes) - self._sizes
        return np.asarray(np.sqrt(np.add.reduceat(x[:, self._members] ** 2, starts, axis=1)))

    def values(self, x: Array) -> Array:
        return np.asarray((self.fields["weight"] * self._group_norms(x)).sum(axis=1))

    def proxes(self, v: Array, tau: Array | float) -> Array:
        factor, shrunk = _shrinkage(self._group_norms(v), tau * self.fields["weight"]), v.copy()
        shrunk[:, self._members] *= np.repeat(factor, self._sizes, axis=1)
        return shrunk
