"""The length of a Newton step against the summed Hessian, which no process ever holds.

Each node knows by how much its own Hessian exceeds zero, and the sum of those figures bounds the step from
above. Where that bound is too loose to decide, conjugate gradients tighten it, with one reduction a step.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from consensus.arrays import EPSILON, Array, chunks, plus
from consensus.network.base import Network
from consensus.problem import curvature
from consensus.problem.composite import Composite

#: A step is known well enough once its error is below this share of it. And one that has failed the test
#: is, once it has grown by less than this share in so many steps.
KNOWN, SETTLING = 0.1, 3
#: Above this least eigenvalue on a unit diagonal, the rounding of rough sums changes a step by under 1%.
ROUGH_ENOUGH = 1e-3


class Hessian:
    """This process's part of the sum.

    `diagonal` is the diagonal of the whole, once that has been added up.
    """

    def __init__(self, network: Network, groups: list[tuple[Array, Composite]], full: bool) -> None:
        self._network, self._groups, self._full = network, groups, full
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

    def step_length(self, slope: Array, resistance: Array, sizes: Array, floor: float, goal: float) -> float:
        """Return ‖(H + resistance)⁻¹ slope / sizes‖: a bound if within `goal`, else an estimate.

        It is infinite where nothing resists the slope.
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

        def product(v: Array) -> Array:
            own = scales * (self._own @ (scales * v))
            summed = (
                self._network.combine(rough=own)[1] if lowest.min() > ROUGH_ENOUGH else self._network.sum(own)
            )
            return np.asarray(summed + resistance * scales**2 * v)

        return _conjugate_gradients(product, scales * slope, scales / sizes, lowest, goal)


def _conjugate_gradients(
    product: Callable[[Array], Array], residual: Array, units: Array, lowest: Array, goal: float
) -> float:
    """Return ‖units · A⁻¹ residual‖, where A ≥ diag(lowest). It takes d products at most."""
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
        direction = residual / np.linalg.norm(residual)
        for _ in range(2):  # twice is enough against rounding
            direction = direction - (images @ direction) @ directions
        if len(directions) == len(step) or not direction.any():
            return length
        image = product(direction)
        bend = math.sqrt(max(direction @ image, EPSILON * direction @ direction))
        directions = np.vstack([directions, direction / bend])
        images = np.vstack([images, image / bend])
        along = directions[-1] @ residual
        step, residual = step + along * directions[-1], residual - along * images[-1]
        lengths.append(float(np.linalg.norm(units * step)))
        if not math.isfinite(lengths[-1]):
            return math.inf
