"""The bound on curvature that gradient steps rest on."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.solvers import choice as solvers

#: A node's own minimum is sought under a ridge of this share of its curvature, in case it has none.
RIDGE = 0.01
#: Curvature that varies between the points tried may be higher still elsewhere.
VARYING_MARGIN = 1.5


def lipschitz(f: Composite, x: Array) -> Array:
    """For each node's smooth function, over a run that starts at x."""
    known = f.without("smooth") if f.curved else f
    ceilings = None if known.loss is None else known.loss.ceilings(known.predictions(x), known.targets)
    total = curvature.extremes(known, x, ceilings)[1]
    for term in f.curved:
        declared = term.declared("lipschitz")
        if np.isnan(declared).any():
            declared = np.where(np.isnan(declared), _sampled(Composite([term], f.count, f.dim), x), declared)
        total = total + declared
    return total


def _sampled(f: Composite, x: Array) -> Array:
    """The most curvature on the way from x to the node's own minimum."""
    at_start = curvature.extremes(f, x)[1]
    end = solvers.solver(f, RIDGE * np.where(at_start > 0, at_start, 1)[:, None])(x, 0.0)
    found = np.nan_to_num([at_start, *(curvature.extremes(f, x + s * (end - x))[1] for s in (0.5, 1.0))])
    most = found.max(axis=0)
    return np.asarray(most * np.where(found.min(axis=0) < 0.95 * most, VARYING_MARGIN, 1))
