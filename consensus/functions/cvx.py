"""A node's function written in CVXPY."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, import_extra
from consensus.functions.base import Sum
from consensus.problem.foreign import Foreign

#: Clarabel's tolerances, tried in turn. The accuracy of each prox bounds that of the whole run.
TOLERANCES = (1e-12, 1e-10, 1e-8, 1e-6)


class _FromCvxpy:
    #: An interior point lies about the root of its gap from the solution.
    prox_accuracy = TOLERANCES[0] ** 0.5

    def __init__(self, variable: Any, expression: Any, constraints: Sequence[Any]) -> None:
        cp = self._cp = import_extra("cvxpy", "cvxpy", "FromCvxpy")
        if not isinstance(variable, cp.Variable):
            raise InputError("FromCvxpy takes a cvxpy.Variable first, then the expression")
        self.dim, self._variable = tuple(variable.shape) or (1,), variable
        self._point, self._weight, self._root = (
            cp.Parameter(variable.shape),
            *(cp.Parameter(nonneg=True) for _ in "ab"),
        )
        objective = self._weight * expression + cp.sum_squares(self._root * variable - self._point) / 2
        self._prox = cp.Problem(cp.Minimize(objective), list(constraints))
        self._value = cp.Problem(cp.Minimize(expression), [*constraints, variable == self._point])
        self._domain = cp.Problem(cp.Minimize(0), [*constraints, *getattr(expression, "domain", [])])
        if not self._prox.is_dcp():
            raise InputError("FromCvxpy needs a convex expression and constraints, by CVXPY's DCP rules")

    def prox(self, x: Array, tau: float) -> Array:
        # Divided so that no coefficient exceeds 1; the solver takes huge ones for a sign of no solution.
        for divisor in (max(1.0, tau), max(1.0, tau, float(np.abs(x).max()) ** 2)):
            self._weight.value, self._root.value = tau / divisor, divisor**-0.5
            if np.isfinite(self._solve(self._prox, x * divisor**-0.5)):
                return np.array(self._variable.value).reshape(self.dim)
        if self._solve(self._domain, x) == np.inf:
            raise InputError("CVXPY finds that this node's own constraints cannot be met: mend them")
        return np.full(self.dim, np.nan)

    def __call__(self, x: Array) -> float:
        found = self._solve(self._value, x, TOLERANCES[2:])
        return np.inf if np.isnan(found) else found

    def _solve(self, problem: Any, x: Array, tolerances: Sequence[float] = TOLERANCES) -> float:
        """The least value; NaN if the solver fails."""
        if not np.isfinite(x).all():
            return np.nan
        self._point.value = x.reshape(self._variable.shape)
        for tolerance in tolerances:
            settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
            with warnings.catch_warnings(), suppress(self._cp.SolverError):
                warnings.simplefilter("ignore")  # "inaccurate" here means short of twelve digits
                return float(problem.solve(self._cp.CLARABEL, warm_start=False, **settings))
        return np.nan


class FromCvxpy(Sum):
    """`expression` as a function of `variable`, infinite where `constraints` fail.

    Any other variable is minimized out. Each prox is one call of a conic solver.

    That allows an accuracy of about 1e-6, and the run stops there. Needs the `cvxpy` extra.

    >>> import cvxpy as cp
    >>> x = cp.Variable(1)
    >>> FromCvxpy(x, cp.norm1(x), [x <= 2]).prox([9], 1).round(4)
    array([2.])
    """

    def __init__(self, variable: Any, expression: Any = 0.0, constraints: Sequence[Any] = ()) -> None:
        super().__init__(Foreign(_FromCvxpy(variable, expression, constraints)))
