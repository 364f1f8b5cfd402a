"""Assembles the matrix of Newton's system, with the small terms that keep each node's block invertible."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Sparse
from consensus.methods.interior.cones import Scaling
from consensus.methods.interior.fronts import Fronts
from consensus.methods.interior.system import System

#: δ, and ρ where the diagonal is zero and where it is not. Without them a block can be singular though the
#: whole system is not. They act as proximal terms, so they leave the solution where it is. A row whose
#: variables all lie in the separator sends up terms of size 1/δ, whose rounding spoils real grids at δ =
#: 1e-9.
DELTA, FLAT_RHO, RHO = 1e-7, 1e-8, 1e-12
#: More ρ on the variables of smooth terms. Where the solution is not unique, rounding would keep them moving.
SMOOTH_RHO = 1e-10
#: The share of a slope or a pivot that may be rounding.
ROUNDING = 1e-13


def newton_matrix(
    system: System, fronts: Fronts, scaling: Scaling, hessian: Sparse | None, give: float
) -> Sparse:
    """Return the blocks of the nodes here, on one diagonal."""
    from scipy import sparse

    matrix = system.M + system.Gt @ scaling.stiffened(system.G)
    matrix = matrix if hessian is None else matrix + hessian
    diagonal = matrix.diagonal()
    ridge = np.where(fronts.is_row, -DELTA - give, np.where(diagonal > 0, RHO, FLAT_RHO)) * fronts.is_last
    ridge += ROUNDING * diagonal
    for batch in system.given.smooth:
        ridge[batch.index] += SMOOTH_RHO
    places = np.arange(len(ridge) + 1)
    return matrix + sparse.csr_array((ridge, places[:-1], places), shape=matrix.shape)
