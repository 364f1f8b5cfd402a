"""The rule by which a metric follows the motion, so that values and multipliers move equally far."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array

#: The iterations at which the motion is measured. The list is finite, so from some iteration on the metric
#: is fixed, and the theorem for a fixed metric applies.
TIMES = tuple(round(8 * 1.5**power) for power in range(21))
#: PDLP's damping: each correction goes half the way, in logarithms. The motions are squares, so a quarter.
DAMPING = 0.25


def correction(dual: Array, primal: Array, most: float) -> Array:
    """Return the factor on the metric, from squared motions.

    One stretch is noisy evidence, hence the limit.
    """
    ratio = np.divide(dual, primal, out=np.where(dual > 0, np.inf, 1), where=primal > 0)
    return np.asarray(np.clip(ratio**DAMPING, 1 / most, most))
