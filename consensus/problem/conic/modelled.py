"""The conic form that CVXPY compiles a model to."""

from __future__ import annotations

import pickle
import warnings
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.problem.conic.program import Entries, Program
from consensus.problem.conic.prox import ConicProx


class ConicForm:
    """A model, with plain variables that equal the entries of one of its expressions."""

    def __init__(self, model: Any, shown: Any) -> None:
        import cvxpy as cp

        # CVXPY replaces a variable that has attributes, so only a plain one can be found again.
        self._plain = cp.Variable(shown.size)
        self._problem = cp.Problem(
            model.objective, [*model.constraints, self._plain == cp.vec(shown, order="C")]
        )
        self._parameters = self._problem.parameters()
        #: The parameters' values that the data were compiled for.
        self._values: list[bytes] | None = None
        self._prox: ConicProx | None = None

    def _compiled(self) -> tuple[dict[str, Any], float]:
        """Return the data at the parameters' current values, and the objective's constant."""
        values = [pickle.dumps(own.value) for own in self._parameters]
        if values != self._values:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # they are about CVXPY's own speed
                self._data, _, inverse = self._problem.get_problem_data("CLARABEL")
            self._constant = float(inverse[-1]["offset"])
            self._values, self._prox = values, None
        return self._data, self._constant

    def _shown(self) -> slice:
        """Return the columns of the plain variables."""
        first = self._data["param_prob"].var_id_to_col[self._plain.id]
        return slice(first, first + self._plain.size)

    def held_prox(self) -> ConicProx:
        """Return the prox at the parameters' current values."""
        data = self._compiled()[0]
        if self._prox is None:
            self._prox = ConicProx(data, self._shown(), central=not self.has_plain_cones())
        return self._prox

    def has_plain_cones(self) -> bool:
        data = self._compiled()[0]
        return bool(data["dims"].zero + data["dims"].nonneg + sum(data["dims"].soc) == len(data["b"]))

    def add_to(self, program: Program, variables: Array, weight: float) -> None:
        data, constant = self._compiled()
        node, dims = program.owners[variables[0]], data["dims"]
        columns = np.full(len(data["c"]), -1)
        columns[self._shown()] = variables
        columns[columns < 0] = program.variables(np.full(len(columns) - len(variables), node))
        program.add_cost(columns, weight * data["c"])
        program.constants.append((np.array([node]), np.array([weight * constant])))
        if data.get("P") is not None:
            square = data["P"].tocoo()
            program.add_square(Entries(columns[square.row], columns[square.col], weight * square.data))
        matrix = data["A"].tocsr()

        def rows(start: int, end: int) -> tuple[Entries, Array]:
            listed = matrix[start:end].tocoo()
            return Entries(listed.row, columns[listed.col], listed.data), data["b"][start:end]

        linear = dims.zero + dims.nonneg
        program.equations.add(*rows(0, dims.zero), np.full(dims.zero, node))
        program.inequalities.add(*rows(dims.zero, linear), np.full(dims.nonneg, node))
        program.add_cones(
            *rows(linear, len(data["b"])), np.array(dims.soc, int), np.full(len(dims.soc), node)
        )
