"""Matrices diag(D) + U diag(Λ) Uᵀ, whose directions U are the same at every node.

Such a matrix is a diagonal one on the lifted vector (x, Uᵀx). So a node's is a row of d + r numbers, and
sums and blends of them are those of the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from consensus.arrays import Array, chunks, dots, plus, times
from consensus.problem import curvature
from consensus.problem.composite import Composite

#: Where the directions explain a coordinate wholly, this share of its curvature stays on the diagonal.
LEAST_REST = 1e-8
#: Newton's method in r unknowns takes a few steps to this relative error; only rounding reaches the cap.
PROX_ERROR, PROX_STEPS = 0.01, 30


@dataclass(frozen=True)
class Frame:
    """`basis` is U, with columns of length 1, and `dual` satisfies dualᵀ U = I. Both are (d, r)."""

    basis: Array
    dual: Array

    @classmethod
    def empty(cls, dim: int) -> Frame:
        return cls(np.zeros((dim, 0)), np.zeros((dim, 0)))

    @cached_property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    def lifted(self, x: Array) -> Array:
        return np.hstack([x, x @ self.basis]) if self.rank else x

    def lowered(self, y: Array) -> Array:
        """The transpose of `lifted`."""
        return self.plus_directions(y[:, : -self.rank], y[:, -self.rank :]) if self.rank else y

    def plus_directions(self, rows: Array, amounts: Array) -> Array:
        return self.add_directions(np.array(rows, float, order="C"), amounts)

    def add_directions(self, rows: Array, amounts: Array) -> Array:
        """The same, which may overwrite `rows`. At low rank, a temporary would take three times as long."""
        from scipy.linalg.blas import dgemm

        return np.asarray(dgemm(1.0, self._columns, amounts.T, 1.0, rows.T, overwrite_c=True).T)

    @cached_property
    def _columns(self) -> Array:
        return np.asfortranarray(self.basis)

    def metric(self, stack: Array) -> Metric:
        return LowRank(stack[:, : -self.rank], stack[:, -self.rank :], self) if self.rank else stack

    def measured(self, f: Composite, x: Array) -> Array:
        """Each node's curvature around x: along the directions, and the diagonal of what they leave."""
        weights = curvature.row_weights(f, x)
        whole = curvature.metric(f, x, "diagonal", weights)
        rest, along = whole.copy(), np.empty((f.count, self.rank))
        for part in chunks(f.count, self.basis.size):
            bent = curvature.times_matrix(f, part, weights, self.dual)
            inner = self.dual.T @ bent
            along[part] = np.diagonal(inner, axis1=1, axis2=2)
            rest[part] += np.einsum("ndr,dr->nd", self.basis @ inner - 2 * bent, self.basis)
        return np.hstack([np.maximum(rest, LEAST_REST * whole), np.maximum(along, 0)])


@dataclass(frozen=True)
class LowRank:
    diagonal: Array
    along: Array
    frame: Frame

    def __getitem__(self, nodes: Array) -> LowRank:
        return LowRank(self.diagonal[nodes], self.along[nodes], self.frame)

    def copy(self) -> LowRank:
        return self  # no solver overwrites one

    def roots(self) -> Array:
        """(nodes, r, d): rows whose squares add up to the part off the diagonal."""
        return np.asarray(np.sqrt(self.along)[:, :, None] * self.frame.basis.T)


#: What a local problem may be posed in.
Metric: TypeAlias = Array | LowRank


def applied(metric: Metric, v: Array) -> Array:
    if not isinstance(metric, LowRank):
        return times(metric, v)
    return metric.frame.add_directions(metric.diagonal * v, metric.along * (v @ metric.frame.basis))


def added(metric: Metric, stack: Array | None) -> Metric:
    if stack is None or not isinstance(metric, LowRank):
        return metric if stack is None else plus(metric, stack)  # type: ignore[arg-type]
    if stack.ndim == 2:
        return LowRank(metric.diagonal + stack, metric.along, metric.frame)
    return plus(
        stack + metric.frame.basis @ (metric.along[:, :, None] * metric.frame.basis.T), metric.diagonal
    )


class LowRankStep:
    """(p, gradient) -> the step s that minimizes ⟨gradient, s⟩ + ½‖s‖²_metric + separable(p + s).

    The r forces y = √Λ Uᵀs decouple the coordinates, and solve a piecewise linear equation.
    """

    def __init__(self, separable: Composite, metric: LowRank, warm: dict[str, Array]) -> None:
        self._f, self._frame, self._basis, self._warm = separable, metric.frame, metric.frame.basis, warm
        self._scales, self._roots = 1 / metric.diagonal, np.sqrt(metric.along)
        self._free, self._against = np.ones(self._scales.shape, bool), -self._scales
        self._jacobians = np.empty((separable.count, metric.frame.rank, metric.frame.rank))
        self._prepare(np.arange(separable.count))

    def _prepare(self, nodes: Array) -> None:
        for node in nodes:
            free = np.flatnonzero(self._free[node])
            rows = self._basis.take(free, axis=0)
            self._jacobians[node] = (rows.T * self._scales[node, free]) @ rows
        roots = self._roots[nodes]
        self._jacobians[nodes] *= roots[:, :, None] * roots[:, None, :]
        self._jacobians[nodes] += np.eye(roots.shape[1])

    def _newton(self, misfit: Array, free: Array | None = None) -> Array:
        if free is not None:
            changed, self._free = (free != self._free).any(axis=1), free
            self._prepare(np.flatnonzero(changed))
        return -np.linalg.solve(self._jacobians, misfit[:, :, None])[:, :, 0]

    def __call__(self, p: Array, gradient: Array) -> Array:
        f, basis, roots, scales = self._f, self._basis, self._roots, self._scales
        if not f.separable:
            y = self._newton(roots * ((scales * gradient) @ basis))
            step = self._frame.plus_directions(gradient, roots * y)
            step *= self._against
            return step

        def at(y: Array) -> tuple[Array, Array, Array]:
            """The new point, the step to it, and the equation's misfit, which bounds the step's error."""
            point = f.closed_prox(p - scales * self._frame.plus_directions(gradient, roots * y), scales)
            step = point - p
            return point, step, y - roots * (step @ basis)

        # The first guess is right if the same coordinates rest as last time, which they mostly do.
        last, going = self._warm.get("aim", p), np.ones(len(p), bool)
        free = f.is_free(last)
        guess = np.where(free, scales * (gradient + f.l1 * np.sign(last)), p - last)
        y = self._newton(roots * (guess @ basis), free)
        point, step, misfit = at(y)
        for _ in range(PROX_STEPS):
            going &= dots(misfit, misfit) > PROX_ERROR**2 * (dots(step, step / scales) + dots(y, y))
            if not going.any():
                break
            change, before = self._newton(misfit, f.is_free(point)) * going[:, None], step
            allowed = -dots(misfit, change) / 2
            point, step, misfit = at(y + change)
            while (overshot := (dots(misfit, change) > allowed) & (y + change != y).any(axis=1)).any():
                change[overshot], allowed[overshot] = change[overshot] / 2, allowed[overshot] / 2
                point, step, misfit = at(y + change)
            y, going = y + change, going & (step != before).any(axis=1)
        self._warm["aim"] = point
        return step
