"""A node's function written in CVXPY."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, import_extra

#: The accuracy of each prox bounds that of the whole run.
PRECISION = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


class FromCvxpy:
    """`expression` as a function of the vector `variable`, infinite where `constraints` fail.

    Any other variable is minimized out. Each prox is one call of a conic solver.
    """

    def __init__(self, variable: Any, expression: Any = 0.0, constraints: Sequence[Any] = ()) -> None:
        cp = self._cp = import_extra("cvxpy", "cvxpy", "FromCvxpy")
        if not isinstance(variable, cp.Variable) or variable.ndim != 1:
            raise InputError("FromCvxpy takes a vector cvxpy.Variable first, then the expression")
        self.dim = int(variable.size)
        self._variable = variable
        self._point, self._tau = cp.Parameter(self.dim), cp.Parameter(nonneg=True)
        objective = self._tau * expression + cp.sum_squares(variable - self._point) / 2
        self._prox = cp.Problem(cp.Minimize(objective), list(constraints))
        self._value = cp.Problem(cp.Minimize(expression), [*constraints, variable == self._point])
        if not self._prox.is_dcp():
            raise InputError("FromCvxpy needs a convex expression and constraints, by CVXPY's DCP rules")

    def prox(self, x: Array, tau: float) -> Array:
        self._tau.value = tau
        if not np.isfinite(self._solve(self._prox, x, **PRECISION)):
            raise InputError(f"CVXPY finds this node's own problem {self._prox.status}: mend its constraints")
        return np.array(self._variable.value)

    def __call__(self, x: Array) -> float:
        return self._solve(self._value, x)

    def _solve(self, problem: Any, x: Array, **settings: float) -> float:
        self._point.value = np.asarray(x, dtype=float)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # "inaccurate" here means short of twelve digits
            try:
                return float(problem.solve(self._cp.CLARABEL, warm_start=False, **settings))
            except self._cp.SolverError:
                if not settings:
                    return np.inf
                return self._solve(problem, x)
