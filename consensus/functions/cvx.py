"""A node's function written in CVXPY."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, import_extra
from consensus.functions.base import Sum
from consensus.problem.foreign import Foreign

if TYPE_CHECKING:
    from consensus.problem.conic.modelled import ConicForm


#: Clarabel's tolerances, tried in turn.
TOLERANCES = (1e-12, 1e-10, 1e-8, 1e-6)


def require_continuous(variables: Sequence[Any]) -> None:
    for variable in variables:
        for kind in ("boolean", "integer"):
            if variable.attributes[kind] is not False:
                raise InputError(
                    f"the variable {variable.name()} is {kind}, so the problem is not convex: relax it to "
                    "bounds"
                )
        if variable.is_complex():
            raise InputError(
                f"the variable {variable.name()} is complex: give its real and imaginary parts a variable "
                "each"
            )


class _FromCvxpy:
    #: An interior point lies about the root of its gap from the solution.
    prox_accuracy = TOLERANCES[0] ** 0.5
    _takes_diagonal_steps = True

    def __init__(self, variable: Any, expression: Any, constraints: Sequence[Any]) -> None:
        cp = self._cp = import_extra("cvxpy", "cvxpy", "FromCvxpy")
        variables = self.variables = list(variable) if isinstance(variable, list | tuple) else [variable]
        if not variables or not all(isinstance(own, cp.Variable) for own in variables):
            raise InputError("FromCvxpy takes a cvxpy.Variable or a list of them first, then the expression")
        if isinstance(expression, cp.Minimize | cp.Maximize):
            expression = expression.expr if isinstance(expression, cp.Minimize) else -expression.expr
        self._model = cp.Problem(cp.Minimize(expression), list(constraints))
        require_continuous([*variables, *self._model.variables()])
        for parameter in (own for own in self._model.parameters() if own.value is None):
            raise InputError(f"the parameter {parameter.name()} has no value: set one")
        if not self._model.is_dcp():
            raise InputError("FromCvxpy needs a convex expression and constraints, by CVXPY's DCP rules")
        if isinstance(variable, list | tuple):
            variable = cp.hstack([cp.vec(own, order="C") for own in variables])
        self.dim, self._variable = tuple(variable.shape) or (1,), variable
        self._point = cp.Parameter(variable.shape)
        self._value = cp.Problem(cp.Minimize(expression), [*constraints, variable == self._point])
        self._domain = cp.Problem(cp.Minimize(0), [*constraints, *getattr(expression, "domain", [])])

    @cached_property
    def _form(self) -> ConicForm:
        from consensus.problem.conic.modelled import ConicForm

        return ConicForm(self._model, self._variable)

    @cached_property
    def conic_form(self) -> ConicForm | None:
        """None if the model needs other cones than the second-order ones."""
        return self._form if self._form.has_plain_cones() else None

    @cached_property
    def _unit_weights(self) -> Array:
        return 1 / self._form.held_prox().units

    def leave_duals(self, x: Array, pull: Array) -> None:
        """Give each constraint its `dual_value`, where the other nodes pull at x with this force."""
        cp, flat = self._cp, self._cp.vec(self._variable, order="C")
        spring = (np.abs(pull).max() or 1.0) / (np.abs(x).max() or 1.0)
        objective = self._model.objective.expr + pull @ flat + spring / 2 * cp.sum_squares(flat - x)
        self._solve(cp.Problem(cp.Minimize(objective), self._model.constraints), x)

    def prox(self, x: Array, tau: Array | float) -> Array:
        if not np.isfinite(x).all():
            return np.full(self.dim, np.nan)
        if (found := self._form.held_prox()(x.ravel(), np.broadcast_to(tau, x.size))) is not None:
            return found.reshape(self.dim)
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

    `variable` may be a list, whose entries are joined. Any other variable is minimized out. `interior-point`
    takes the model's conic form. For any other method each prox is one call of a conic solver, which allows
    an accuracy of about 1e-6. Needs the `cvxpy` extra.

    >>> import cvxpy as cp
    >>> x = cp.Variable(1)
    >>> FromCvxpy(x, cp.norm1(x), [x <= 2]).prox([9], 1).round(4)
    array([2.])
    """

    def __init__(self, variable: Any, expression: Any = 0.0, constraints: Sequence[Any] = ()) -> None:
        super().__init__(Foreign(_FromCvxpy(variable, expression, constraints)))
