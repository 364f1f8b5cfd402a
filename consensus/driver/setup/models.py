"""`cvxpy.Problem`s as functions: their variables become shared names, and get their values back."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from consensus.driver.multipliers import Multipliers
from consensus.driver.result import REACHED, Result
from consensus.driver.setup.functions import Functions
from consensus.errors import InputError, blame
from consensus.functions.base import is_model
from consensus.problem.foreign import Foreign

if TYPE_CHECKING:
    from consensus.couplings import Shared


def has_models(functions: Functions) -> bool:
    if "cvxpy" not in sys.modules:
        return False
    listed = functions.values() if isinstance(functions, Mapping) else functions
    return is_model(functions) or (
        isinstance(functions, Mapping | list | tuple) and any(map(is_model, listed))
    )


class Models:
    """One problem for all nodes, or a list or a mapping of them. Every rank holds all of them."""

    def __init__(self, given: Functions) -> None:
        self._given = given
        each = (
            given.values()
            if isinstance(given, Mapping)
            else given
            if isinstance(given, Sequence)
            else [given]
        )
        if not all(own is None or is_model(own) for own in each):
            raise InputError(
                "some functions are a cvxpy.Problem and some are not: write all in CVXPY, or use FromCvxpy"
            )
        self._variables = {variable.id: variable for own in each if own for variable in own.variables()}
        # The names that CVXPY makes up differ from one process to the next.
        self._names = {
            key: f"unnamed {number}" if variable.name() == f"var{key}" else variable.name()
            for number, (key, variable) in enumerate(self._variables.items())
        }
        shapes: dict[str, tuple[int, ...]] = {}
        for key, name in self._names.items():
            if shapes.setdefault(name, shape := self._variables[key].shape) != shape:
                raise InputError(
                    f"variables named {name} have the shapes {shapes[name]} and {shape}: give them one "
                    "shape, or two names"
                )

    def _each(self, convert: Any) -> Any:
        def converted(label: Hashable, model: Any) -> Any:
            try:
                return None if model is None else convert(model)
            except InputError as error:
                raise blame(label, error) from None

        if isinstance(self._given, Mapping):
            return {label: converted(label, own) for label, own in self._given.items()}
        if isinstance(self._given, Sequence):
            return [converted(label, own) for label, own in enumerate(self._given)]
        one = convert(self._given)
        return lambda label: one

    def _entries(self, variable: Any) -> list[Hashable]:
        name = self._names[variable.id]
        return [(name, *index) for index in np.ndindex(variable.shape)] if variable.shape else [name]

    def functions(self) -> Functions:
        from consensus.functions.cvx import FromCvxpy

        return self._each(lambda model: FromCvxpy(model.variables(), model.objective, model.constraints))

    def coupling(self) -> Shared:
        from consensus.couplings import Shared

        return Shared(
            self._each(lambda model: [name for own in model.variables() for name in self._entries(own)])
        )

    def take_answer(self, result: Result) -> None:
        """Give every variable its value, and the constraints of the nodes here their dual values."""
        if result.status in REACHED and isinstance(result.multipliers, Multipliers):
            for f, _, x, pulls in result.multipliers.equilibria:
                term = f.terms[0]
                assert isinstance(term, Foreign) and pulls is not None
                for own, point, pull in zip(term.objects, x, pulls, strict=True):
                    own.leave_duals(point, pull)
        values = dict(zip(result.variables or (), result.x.tolist(), strict=True))
        has_point = np.isfinite(result.x).all() and result.status not in ("infeasible", "unbounded")
        for variable in self._variables.values():
            names = self._entries(variable)
            known = has_point and names[0] in values
            variable.save_value(
                np.reshape([values[name] for name in names], variable.shape) if known else None
            )
