"""The prox of a model that CVXPY has compiled, by a solver that is held between calls."""

from __future__ import annotations

from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.problem.conic.local import Conic, is_solved
from consensus.problem.equilibration import UNLIKE_UNITS, equilibrate


def _units(data: dict[str, Any]) -> tuple[Array, Array]:
    """Return factors on the rows, and the variables' units. All are 1 if the given units are alike."""
    from scipy import sparse

    blocks = [[data["A"], data["b"][:, None]], [data["c"][None], None]]
    if data.get("P") is not None:
        blocks.append([sparse.diags_array(np.sqrt(data["P"].diagonal())), None])
    rows, columns = equilibrate(sparse.block_array(blocks, format="coo"))
    rows, units = rows[: len(data["b"])] * columns[-1], columns[:-1] / columns[-1]
    if units.max() <= UNLIKE_UNITS * units.min():
        return np.ones(len(rows)), np.ones(len(units))
    rows[data["dims"].zero + data["dims"].nonneg :] = 1  # factors that differ would bend a curved cone
    return rows, units


class ConicProx:
    """Takes the prox in the `shown` columns, and minimizes the others out. It works in the model's units."""

    def __init__(self, data: dict[str, Any], shown: slice, *, central: bool) -> None:
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
        from scipy import sparse

        rows, units = _units(data)
        self._shown, self._central = shown, central
        #: Of the shown variables.
        self.units = units[shown]
        columns = sparse.diags_array(units)
        self._square = 0 * columns if data.get("P") is None else columns @ data["P"] @ columns
        self._cost = data["c"] * units
        matrix = sparse.diags_array(rows) @ data["A"] @ columns
        self._constraints = matrix, rows * data["b"], dims_to_solver_cones(data["dims"])
        #: The weight and the springs that the solver was made for.
        self._made_for = b""

    def __call__(self, x: Array, steps: Array) -> Array | None:
        """Return the prox with a step for each coordinate, or None if the solver fails."""
        x, steps = x / self.units, steps / self.units**2
        longest = float(steps.max())
        # Divided so that no coefficient exceeds 1; the solver takes huge ones for a sign of no solution.
        for divisor in (max(1.0, longest), max(1.0, longest, float(np.abs(x).max()) ** 2)):
            weight = longest / divisor
            cost = weight * self._cost
            cost[self._shown] -= weight * x / steps
            solution = self._solver_for(weight, weight / steps).solve(cost)
            if is_solved(solution):
                return np.asarray(self.units * solution.x[self._shown])
        return None

    def _solver_for(self, weight: float, springs: Array) -> Conic:
        from scipy import sparse

        if (wanted := np.r_[weight, springs].tobytes()) != self._made_for:
            diagonal = np.zeros(len(self._cost))
            diagonal[self._shown] = springs
            square = weight * self._square + sparse.diags_array(diagonal)
            self._solver = Conic(square, *self._constraints, central=self._central)
            self._made_for = wanted
        return self._solver
