"""The exact local solve when terms known by their prox share a node with other terms.

The paper's methods need it for their prox. The default method does not: see `methods/adaptive/prox_terms.py`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from consensus.arrays import Array, norms, plus
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.solvers import budget
from consensus.problem.solvers.descent import Solver
from consensus.problem.solvers.newton import PRECISION

SPLITTING_STEPS = 5000
#: The usual over-relaxation of Douglas–Rachford.
RELAXATION = 1.5


def splitting(f: Composite, metric: Array, make_solver: Callable[[Composite, Array], Solver]) -> Solver:
    """Douglas–Rachford between each such term and all the rest. It leaves their subgradients in `warm`."""
    rest = f.without("other")
    least, most = curvature.eigenvalue_range(metric)
    rest_least, rest_most = curvature.extremes(rest.without("smooth"), np.zeros((f.count, f.dim)))
    stiffness = np.sqrt((least + rest_least) * (most + rest_most))[:, None]
    solve_rest = make_solver(rest, plus(metric, len(f.others) * stiffness))

    def solve(x: Array, w: Array | float) -> Array:
        forces = f.warm.get("forces", np.zeros((len(f.others), *x.shape)))
        u, going = (
            f.warm.get("anchors", f.warm.get("split", x) - forces / stiffness),
            np.ones(len(x), dtype=bool),
        )
        precision = max(PRECISION, 1e-2 * max(term.accuracy(x)[0] for term in f.others))
        # However small z is, it carries the rounding of the forces that hold it there.
        rounding = PRECISION * norms(np.broadcast_to(w, x.shape) / stiffness)
        for _ in budget.steps(SPLITTING_STEPS, "Douglas-Rachford"):
            z = solve_rest(x, w + stiffness * (x - u).sum(axis=0))
            inside = np.array(
                [term.proxes(2 * z - own, 1 / stiffness) for term, own in zip(f.others, u, strict=True)]
            )
            f.warm["forces"] = stiffness * (2 * z - u - inside)
            size = norms(z) + norms(np.abs(u).max(axis=0))
            going &= norms(np.abs(inside - z).max(axis=0)) > precision * size + rounding
            if not going.any():
                break
            u = u + RELAXATION * going[:, None] * (inside - z)
        f.warm["anchors"] = u
        return np.asarray(inside[0])

    return solve
