"""Which metric the data call for, from the spectrum of the nodes' summed curvature on a unit diagonal.

Each product with that matrix is one reduction, so there are few: two with a block of directions.
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array
from consensus.methods.problem import Problem
from consensus.methods.statistics import MetricKind
from consensus.problem import curvature
from consensus.problem.low_rank import Frame
from consensus.problem.row_loss import RowData
from consensus.topology.spectrum import ritz_values

#: The memory budget. A stack of full matrices, one per node, may hold this many numbers (512 MB) ...
FULL_NUMBERS, FULL_SIDE = 2**26, 1024
#: ... and the shared directions as many as the data, but at least 8 MB and at most 32 MB.
FRAME_NUMBERS, MOST_RANK = (2**20, 2**22), 256
#: The first block of directions tried, and how many of a block must fall short for the rest to be trusted.
FIRST_BLOCK, SPARE = 32, 4
#: A direction is kept if its curvature is this many times the mean of those after it. Sampling alone
#: raises some 4 times, where there are as many rows as features.
PROMINENCE = 4.0
#: Rounds grow about as the root of the condition number that the metric leaves. Totals this, full is better.
LEFT_CONDITION = 40.0
#: Lanczos steps that tell whether that condition number is passed: about 2.5 times its root.
LANCZOS_STEPS = 16
#: An eigenvalue below this share of the largest is the rounding of the products, which travel in 2 bytes.
NOISE = 1e-4


class Spectrum:
    """Finds the few directions in which the summed curvature stands out."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self._network, self._dim = problem.network, problem.g.dim
        self._groups = [(f, curvature.row_weights(f, x[rows])) for rows, f in problem.whole.groups]
        own = problem.whole.each(lambda f, at: curvature.metric(f, at, "diagonal"), x).sum(axis=0)
        numbers = sum(t.matrix.size for f, _ in self._groups for t in f.terms if isinstance(t, RowData))
        (self._data,), total, _ = self._network.combine([numbers], own)
        self._seen = int((total > 0).sum())
        self._roots = np.sqrt(total)[:, None]
        self._scales = np.divide(1, self._roots, out=np.zeros(self._roots.shape), where=self._roots > 0)

    def _times(self, columns: Array) -> Array:
        own = sum(
            curvature.summed_times_matrix(f, weights, self._scales * columns) for f, weights in self._groups
        )
        return np.asarray(self._network.sum_columns(self._scales * own))

    def choice(self, may_be_full: bool) -> tuple[MetricKind, Frame]:
        dim = self._dim
        may_be_full &= dim <= FULL_SIDE and self._network.facts.nodes * dim**2 <= FULL_NUMBERS
        most = max(1, min(MOST_RANK, int(np.clip(self._data, *FRAME_NUMBERS)) // dim, self._seen))
        most = min(most, dim // 8) if may_be_full else most  # with more, full is as cheap and better
        vectors, largest, mean = self._leading(most)
        crowded = vectors.shape[1] > most - SPARE
        if may_be_full and (crowded or largest > LEFT_CONDITION * self._least(vectors, mean)):
            return "full", Frame.empty(dim)
        basis = self._roots * vectors
        lengths = np.linalg.norm(basis, axis=0)
        return "low-rank" if len(lengths) else "diagonal", Frame(
            basis / lengths, self._scales * vectors * lengths
        )

    def _leading(self, most: int) -> tuple[Array, float, float]:
        """Return the prominent eigenvectors by subspace iteration; the largest and mean eigenvalue left."""
        stream = np.random.default_rng(0)
        block = np.zeros((self._dim, 0))
        width = min(FIRST_BLOCK, most)
        while True:
            image = np.hstack([block, stream.standard_normal((self._dim, width - block.shape[1]))])
            image = self._times(np.linalg.qr(image)[0])
            image = self._times(np.linalg.svd(np.nan_to_num(image), full_matrices=False)[0])
            block, values, _ = np.linalg.svd(np.nan_to_num(image), full_matrices=False)
            # The mean of the eigenvalues from each one on follows from the trace.
            means = (self._seen - np.r_[0, values.cumsum()]) / np.maximum(
                self._seen - np.arange(width + 1), 1
            )
            prominent = (
                (values > PROMINENCE * means[1:])
                & (np.arange(width) < self._seen - 1)
                & (values > NOISE * values[0])
            )
            rank = int(np.flatnonzero(prominent).max(initial=-1)) + 1
            if rank <= width - SPARE or width == most:
                return block[:, :rank], values[min(rank, width - 1)], means[rank]
            width = min(2 * width, most)

    def _least(self, vectors: Array, mean: float) -> float:
        """Return the least eigenvalue, from above.

        Known directions, and those without data, count as the mean.
        """

        def product(v: Array) -> Array:
            rest = (v - vectors @ (vectors.T @ v)) * (self._roots[:, 0] > 0)
            image = self._times(rest[:, None])[:, 0]
            return np.asarray(image - vectors @ (vectors.T @ image) + mean * (v - rest))

        return float(
            ritz_values(
                product,
                np.random.default_rng(1).standard_normal(self._dim),
                centred=False,
                steps=LANCZOS_STEPS,
            )[0]
        )
