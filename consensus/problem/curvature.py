"""How curved each node's function is: the facts from which steps and metrics are chosen."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, chunks, diagonal, plus
from consensus.problem import pressure
from consensus.problem.composite import Composite

#: A full matrix costs as many bytes as d/2 iterations, which past this is more than a run needs.
FULL_DIMENSION = 300
#: Where the data are as large as the matrices anyway, eigenvalues take seconds up to this dimension.
DECOMPOSED_DIMENSION = 4000
#: Power iteration approaches the largest eigenvalue from below.
POWER_MARGIN = 1.05
#: Where the least eigenvalue is not computed, this share of the largest stands in: a typical table's.
ASSUMED_FLATNESS = 1e-3
#: Directions that one node's rows miss are usually covered by other nodes' rows, at about this share of
#: the least curvature that it does see.
UNSEEN_SHARE = 0.01


def row_weights(f: Composite, x: Array) -> Array:
    """The curvature of each row's loss around x, as a guide to steps."""
    if f.loss is None or f.squares:
        return np.broadcast_to(float(f.squares), (f.count, 1))
    return f.loss.curvatures(f.predictions(x), f.targets)


def matrices(f: Composite, nodes: slice, weights: Array) -> Array:
    """The d×d curvature of the quadratic terms and the loss."""
    own = weights[nodes]
    total = np.zeros((len(own), f.dim, f.dim)) if f.rows is None else f.rows.take(nodes).gram(own)
    return total if f.square is None else plus(total, f.square[nodes])


def metric(f: Composite, x: Array, kind: str, weights: Array | None = None) -> Array:
    """The curvature around x as full, diagonal or scalar matrices."""
    if kind == "scalar":
        least, most = extremes(f, x)
        return np.asarray(np.sqrt(least) * np.sqrt(most))[:, None]
    weights = row_weights(f, x) if weights is None else weights
    if kind == "full":
        total = np.empty((f.count, f.dim, f.dim))
        for part in chunks(f.count, f.dim**2):
            total[part] = matrices(f, part, weights)
    else:
        total = np.zeros((f.count, f.dim)) + (0 if f.square is None else diagonal(f.square))
        if f.rows is not None:
            total += f.rows.column_squares(weights)
    for term in f.curved:
        total += term.hessians(x, kind == "full")
    return total


def metric_after(f: Composite, x: Array, earlier: Array, kind: str) -> Array:
    """The same for a run that has come to x from `earlier`, which tells how close to a kink a row rests."""
    # A diagonal cannot stiffen along a constraint without stiffening the way along it too.
    pressed = kind == "full" and "u" in f.warm
    f = f.in_any_metric() if pressed else f
    if f.loss is None or not f.loss.kinked:
        return metric(f, x, kind)
    weights = f.loss.curvatures_after(f.predictions(x), f.targets, f.predictions(earlier))
    return metric(f, x, kind, weights + pressure.on_rows(f, x, earlier) if pressed else weights)


def eigenvalue_range(stack: Array) -> tuple[Array, Array]:
    values = np.linalg.eigvalsh(np.nan_to_num(stack)) if stack.ndim == 3 else stack
    return np.maximum(values.min(axis=1), 0), values.max(axis=1)


def _decomposes(f: Composite) -> bool:
    return f.dim <= FULL_DIMENSION or (f.holds_matrices and not f.curved and f.dim <= DECOMPOSED_DIMENSION)


def _ridge_range(f: Composite) -> tuple[Array, Array]:
    return eigenvalue_range(np.zeros((f.count, 1)) if f.square is None else f.square)


def extremes(f: Composite, x: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """The least curvature that is likely to matter, and the largest."""
    ridge_least, ridge_most = _ridge_range(f)
    if not f.coupled:
        return np.where(ridge_least > 0, ridge_least, ridge_most), ridge_most
    own = row_weights(f, x) if weights is None else weights
    if not _decomposes(f):
        from consensus.problem.differences import largest_eigenvalues

        most = POWER_MARGIN * largest_eigenvalues(lambda z: _product(f, x, own, z), f.count, f.dim)
        return np.maximum(ridge_least, ASSUMED_FLATNESS * most), most + ridge_most
    least, most = np.empty(f.count), np.empty(f.count)
    whole = np.nan_to_num(metric(f, x, "full", own)) if f.curved else None
    for part in chunks(f.count, f.dim**2):
        values = np.linalg.eigvalsh(matrices(f, part, own) if whole is None else whole[part])
        most[part] = values[:, -1]
        seen = values > 1e-13 * values[:, -1:] + (2 * ridge_most[part, None] if f.loss or f.curved else 0)
        faintest = np.where(seen, values, values[:, -1:]).min(axis=1)
        least[part] = np.maximum(values[:, 0], UNSEEN_SHARE * faintest)
    return least, most


def _product(f: Composite, x: Array, weights: Array, z: Array) -> Array:
    total = np.zeros_like(z) + f.pulled_back(weights * f.predictions(z))
    length = 1e-4 * np.maximum(np.abs(x).max(axis=1, keepdims=True), 1)  # long enough for float32
    for term in f.curved:
        total += (term.gradients(x + length * z) - term.gradients(x)) / length
    return total


def moduli(f: Composite) -> Array:
    """A lower bound on each node's modulus of strong convexity."""
    f, declared = f.only(lambda t: t.role == "quadratic" or getattr(t, "bends", "") == "never"), f.terms
    found = _ridge_range(f)[0]
    if f.coupled and _decomposes(f):
        weights = row_weights(f, np.zeros((f.count, f.dim)))
        for part in chunks(f.count, f.dim**2):
            least, most = eigenvalue_range(matrices(f, part, weights))
            found[part] = np.where(least > 1e-14 * most, least, found[part] if f.loss else 0)
    return sum((np.nan_to_num(t.declared("modulus")) for t in declared), found)


def second_derivatives(f: Composite, x: Array) -> Array:
    return row_weights(f, x) if f.squares else f.derivatives(f.predictions(x))[1]


def hessians(f: Composite, x: Array, full: bool) -> Array:
    """The true second derivative of each node's smooth terms."""
    return metric(f, x, "full" if full else "diagonal", second_derivatives(f, x))


def summed_hessian(f: Composite, x: Array, full: bool) -> Array:
    if not full or f.curved:
        return np.asarray(hessians(f, x, full).sum(axis=0))
    weights = second_derivatives(f, x)
    return np.asarray(sum(matrices(f, part, weights).sum(axis=0) for part in chunks(f.count, f.dim**2)))


def times_matrix(f: Composite, nodes: slice, weights: Array, columns: Array) -> Array:
    """`matrices` times the same (d, k) columns at each node, without forming them."""
    own = weights[nodes]
    total = np.zeros((len(own), *columns.shape))
    if f.rows is not None:
        rows = f.rows.take(nodes)
        total = rows.transposed_matrix(own[:, :, None] * rows.times_shared(columns))
    if f.square is not None:
        total += f.square[nodes] @ columns if f.square.ndim == 3 else f.square[nodes, :, None] * columns
    return total


def summed_times_matrix(f: Composite, weights: Array, columns: Array) -> Array:
    """The same, added over the nodes."""
    total = np.zeros(columns.shape)
    if f.rows is not None:
        total = f.rows.summed_transposed(weights[:, :, None] * f.rows.times_shared(columns))
    if f.square is not None:
        square = f.square.sum(axis=0)
        total += square @ columns if square.ndim == 2 else square[:, None] * columns
    return total
