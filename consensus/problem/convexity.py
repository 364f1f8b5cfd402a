"""What differences of gradients show of a function: its largest curvature, and any that is negative."""

from __future__ import annotations

import numpy as np

from consensus.arrays import EPSILON, Array, dots, norms
from consensus.errors import InputError
from consensus.problem.composite import Composite
from consensus.problem.foreign import Foreign

#: Lanczos steps. A negative eigenvalue that is not tiny beside the largest shows within them.
STEPS = 24
#: Power steps, which bring the largest curvature within a small factor.
POWER_STEPS = 5
#: Curvature counts as negative below this many times the rounding of a difference quotient.
CLEAR = 100.0
#: Two gradients at one point may differ by this share, as sums in another order do.
REPEATS = 1e-3
CURE = "Pass convex=False (--no-convex), with its default method or another that takes gradients"


def users_terms(f: Composite) -> list[Foreign]:
    return [term for term in f.curved if isinstance(term, Foreign)]


def _precision(f: Composite, x: Array) -> Array:
    return np.asarray(
        np.max([np.full(len(x), EPSILON), *(term.precision(x) for term in users_terms(f))], axis=0)
    )


def _step(f: Composite, x: Array) -> Array:
    """As a column: the length that balances truncation against rounding."""
    size = norms(x)
    return np.asarray(_precision(f, x) ** (1 / 3) * np.where(size > 0, size, 1))[:, None]


def _unit(v: Array) -> Array:
    return np.asarray(v / np.maximum(norms(v), np.finfo(float).tiny)[:, None])


def largest_curvature(f: Composite, x: Array) -> Array:
    """In size, of each node's smooth terms around x."""
    step, slope = _step(f, x), f.gradient(x)
    v = np.tile(np.random.default_rng(0).standard_normal(f.dim), (f.count, 1))
    for _ in range(POWER_STEPS):
        v = np.nan_to_num((f.gradient(x + step * _unit(v)) - slope) / step)
    return norms(v)


def concave_rows(f: Composite, x: Array) -> Array:
    """The nodes whose smooth terms clearly bend down at x. No convex function's gradient ever falls."""
    if not users_terms(f) or not np.isfinite(x).all():
        return np.zeros(0, int)
    step = _step(f, x)

    def bend(v: Array, reach: float = 1.0) -> Array:
        change = f.gradient(x + reach * step * v) - f.gradient(x - reach * step * v)
        return np.asarray(np.nan_to_num(change / (2 * reach * step), posinf=0, neginf=0))

    with np.errstate(all="ignore"):
        basis, images = np.zeros((2, f.count, min(STEPS, f.dim), f.dim))
        v = np.tile(np.random.default_rng(0).standard_normal(f.dim), (f.count, 1))
        for k in range(basis.shape[1]):
            for _ in range(2):
                v = _unit(v - ((basis @ v[:, :, None]).swapaxes(1, 2) @ basis)[:, 0])
            basis[:, k] = v
            v = images[:, k] = bend(v)
        projected = np.nan_to_num(basis @ images.swapaxes(1, 2), posinf=0, neginf=0)
        values, vectors = np.linalg.eigh((projected + projected.swapaxes(1, 2)) / 2)
        lowest = _unit((vectors[:, None, :, 0] @ basis)[:, 0])
        noise = _precision(f, x) * (np.abs(values).max(axis=1) * norms(x) + norms(f.gradient(x))) / step[:, 0]
        near, far = (dots(lowest, bend(lowest, reach)) for reach in (1.0, 4.0))
    # Rounding would not give the same figure at two reaches.
    return np.flatnonzero((near < -CLEAR * noise) & (np.abs(far - near) < np.abs(near) / 4))


def complaint(f: Composite, row: int) -> str:
    labels = users_terms(f)[0].labels
    who = f"node {labels[row]}" if labels else "a function"
    return f"{who} is not convex: it has negative curvature. {CURE}"


def require_convex(f: Composite, x: Array) -> None:
    """For a local solve that is not getting anywhere."""
    for term in users_terms(f):
        first, second = term.gradients(x), term.gradients(x)
        for row in np.flatnonzero(norms(first - second) > REPEATS * norms(first))[:1]:
            raise InputError(
                f"{f'node {term.labels[row]}' if term.labels else 'a function'} gives another gradient at "
                "each call. For mini-batches, give a loss on all the rows and pass batch=; "
                "or use dsgd, with a tau"
            )
    for row in concave_rows(f, x)[:1]:
        raise InputError(complaint(f, row))
