"""The length of a Newton step against the summed Hessian, which a process holds only if the method sends it.

Each node knows by how much its own Hessian exceeds zero, and the sum of those figures bounds the step from
above. Where that bound is too loose to decide, conjugate gradients tighten it, with a few more reductions.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from consensus.arrays import EPSILON, Array, chunks, plus
from consensus.methods.adaptive.metric import pack, unpack
from consensus.network.base import Network
from consensus.problem import curvature
from consensus.problem.composite import Composite

#: A step is known well enough once its error is below this share of it. And one that has failed the test
#: is, once it has grown by less than this share in so many steps.
KNOWN, SETTLING = 0.1, 3
#: A direction that adds less than this share to the earlier ones is left out.
DEPENDENT = 1e-8
#: So is one that keeps less than this share of its curvature beside them, as rough sums would drown it.
NOISY = 1e-3
#: The directions in each reduction. The last figure goes on.
WIDTHS = (1, 2, 6, 16)
#: Above this least eigenvalue on a unit diagonal, the rounding of rough sums changes a step by under 1%.
ROUGH_ENOUGH = 1e-3


class Hessian:
    """This process's part of the sum.

    `diagonal` is the diagonal of the whole, once that has been added up.
    """

    def __init__(self, network: Network, groups: list[tuple[Array, Composite]], full: bool) -> None:
        self._network, self._groups, self._full = network, groups, full
        #: Whether the whole may be added up, as for a method whose nodes learn it anyway.
        self.is_public = False
        self._whole: Array | None = None
        # Differences of gradients are dear, so they are taken once.
        self._dear = {f: curvature.hessians(f, at, True) for at, f in groups if full and f.curved}
        self.diagonal = sum(
            np.diagonal(self._dear[f].sum(axis=0))
            if f in self._dear
            else curvature.hessians(f, at, False).sum(axis=0)
            for at, f in groups
        ) + np.zeros(groups[0][1].dim)

    def own_floor(self) -> float:
        """Return this process's share of a figure μ with H ≥ μ diag(H)."""
        if not self._full or not self.diagonal.any():
            return 0.0
        seen, floor = self.diagonal > 0, 0.0
        scales = np.divide(1, np.sqrt(self.diagonal), out=np.zeros(len(seen)), where=seen)
        self._own = np.zeros((len(seen), len(seen)))
        for at, f in self._groups:
            weights = curvature.second_derivatives(f, at)
            for part in chunks(f.count, f.dim**2):
                own = self._dear[f][part] if f in self._dear else curvature.matrices(f, part, weights)
                self._own += own.sum(axis=0)
                units = plus(np.nan_to_num(own * np.outer(scales, scales)), ~seen[None] * 1.0)
                floor += float(np.linalg.eigvalsh(units)[:, 0].sum())
        return floor

    def own_whole(self) -> Array:
        """Return this process's part of the upper triangle, if that is public and still unknown."""
        is_wanted = self.is_public and self._whole is None and self._full and self.diagonal.any()
        return pack(self._own[None])[0] if is_wanted else np.zeros(0)

    def take_whole(self, packed: Array) -> None:
        if packed.size:
            self._whole = unpack(packed[None], True)[0]

    def step_length(
        self, slope: Array, resistance: Array, sizes: Array, floor: float, goal: float, enough: float
    ) -> float:
        """Return ‖(H + resistance)⁻¹ slope / sizes‖: a bound if within `goal`, else an estimate.

        It is infinite where nothing resists the slope, or once it is known to exceed `enough`.
        """
        total = resistance + self.diagonal
        if not np.isfinite(total).all() or not np.isfinite(slope).all() or slope[total <= 0].any():
            return math.inf
        scales = 1 / np.sqrt(np.where(total > 0, total, 1))
        if not self._full or not self.diagonal.any():
            return float(np.linalg.norm(slope * scales**2 / sizes))
        lowest = np.where(
            total > 0, np.maximum((max(floor, 0) * self.diagonal + resistance) * scales**2, EPSILON), 1
        )

        is_rough = lowest.min() > ROUGH_ENOUGH

        def product(rows: Array) -> Array:
            summed = scales * ((scales * rows) @ (self._own if self._whole is None else self._whole))
            if self._whole is None:
                summed = self._network.combine(rough=summed)[1] if is_rough else self._network.sum(summed)
            return np.asarray(summed.reshape(rows.shape) + resistance * scales**2 * rows)

        return _conjugate_gradients(product, scales * slope, scales / sizes, lowest, goal, enough)


def _conjugate_gradients(
    product: Callable[[Array], Array],
    residual: Array,
    units: Array,
    lowest: Array,
    goal: float,
    enough: float,
) -> float:
    """Return ‖units · A⁻¹ residual‖, where A ≥ diag(lowest). It takes d directions at most.

    Each call of `product` is a reduction, so later calls take several directions, cut from the residual.
    """
    noise = NOISY if lowest.min() > ROUGH_ENOUGH else DEPENDENT
    step = np.zeros(len(residual))
    lengths = [0.0]
    reach = float((units / np.sqrt(lowest)).max())
    directions, images = np.zeros((2, 0, len(residual)))
    while True:
        length = lengths[-1]
        error = reach * float(np.linalg.norm(residual / np.sqrt(lowest)))
        if length + error <= goal:
            return length + error
        settled = len(lengths) > SETTLING and length < (1 + KNOWN) * lengths[-1 - SETTLING]
        if length > goal and (error <= KNOWN * length or settled):
            return length
        width = min(WIDTHS[min(len(lengths), len(WIDTHS)) - 1], len(step) - len(directions))
        pieces = residual * (np.arange(len(step)) % max(width, 1) == np.arange(width)[:, None])
        block = _conjugate(pieces[pieces.any(axis=1)], directions, images)
        if not len(block):
            return length
        for direction, image in zip(block, product(block), strict=True):
            first = direction @ image
            for _ in range(2):  # twice is enough against rounding
                overlaps = images @ direction
                direction, image = direction - overlaps @ directions, image - overlaps @ images
            if direction @ image < noise * first:
                continue
            bend = math.sqrt(max(direction @ image, EPSILON * direction @ direction))
            directions = np.vstack([directions, direction / bend])
            images = np.vstack([images, image / bend])
            along = directions[-1] @ residual
            step, residual = step + along * directions[-1], residual - along * images[-1]
        lengths.append(float(np.linalg.norm(units * step)))
        if not lengths[-1] < enough:
            return math.inf


def _conjugate(pieces: Array, directions: Array, images: Array) -> Array:
    """Return what each piece adds to the earlier directions, conjugate to those and of length 1."""
    pieces = pieces / np.linalg.norm(pieces, axis=1, keepdims=True)
    for _ in range(2):
        pieces = pieces - (pieces @ images.T) @ directions
    sizes = np.linalg.norm(pieces, axis=1)
    return np.asarray(pieces[sizes > DEPENDENT] / sizes[sizes > DEPENDENT, None])
