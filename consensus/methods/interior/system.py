"""The programs of this process's nodes as flat arrays on their fronts, in scaled units."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, Sparse, is_sparse
from consensus.methods.interior.cones import Cones
from consensus.methods.interior.fronts import Fronts
from consensus.methods.interior.posing import Posed
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.conic.program import Entries, Smooth, as_matrix
from consensus.problem.row_loss import RowLoss


class Unscaled:
    """With u = (x, y), the conditions are M u + linear + the smooth gradient + Gᵀz = 0 and G u + s = h.

    M is [P Aᵀ; A 0], and `linear` is (c, −b). Both are this node's summand alone.
    """

    def __init__(self, posed: Posed, fronts: Fronts) -> None:
        program, places = posed.program, fronts.places
        rows = places[len(program.owners) :]
        square, equations = program.square, program.equations.entries
        self.square = _nonzero(Entries(places[square.rows], places[square.columns], square.values))
        self.equations = _nonzero(Entries(rows[equations.rows], places[equations.columns], equations.values))
        cones = program.cones.entries
        inequalities = program.inequalities.entries.plus(
            cones._replace(rows=cones.rows + program.inequalities.count)
        )
        self.inequalities = _nonzero(inequalities._replace(columns=places[inequalities.columns]))
        self.linear = np.zeros(len(fronts.owners))
        self.linear[places] = np.r_[program.cost, -program.equations.targets]
        self.h = np.r_[program.inequalities.targets, program.cones.targets]
        self.cones = Cones(program.inequalities.count, program.cone_sizes)
        #: The node of each row of G.
        self.owners = np.r_[program.inequalities.owners, program.cones.owners]
        self.smooth = [Smooth(places[batch.index], batch.f) for batch in program.smooth]
        #: x0 at each place, and whether the node has a value for that place.
        self.x0, self.has_x0 = np.zeros((2, len(fronts.owners)))
        self.x0[places[: len(posed.x0)]], self.has_x0[places[: len(posed.x0)]] = posed.x0, 1.0
        self.constants = np.zeros(len(fronts.each))
        for nodes, values in program.constants:
            np.add.at(self.constants, nodes, values)

    def hessian(self, u: Array) -> Entries:
        """Return the entries of the smooth terms' Hessian."""
        found = Entries.of(np.zeros(0, int))
        for batch in self.smooth:
            found = found.plus(_hessian(batch.f, u[batch.index], batch.index))
        return _nonzero(found)

    def gradient(self, u: Array) -> Array:
        total = np.zeros(len(u))
        for batch in self.smooth:
            total[batch.index] = batch.f.gradient(u[batch.index])
        return total


def _nonzero(entries: Entries) -> Entries:
    kept = entries.values != 0
    return Entries(entries.rows[kept], entries.columns[kept], entries.values[kept])


def _hessian(f: Composite, x: Array, index: Array) -> Entries:
    if isinstance(f.loss, RowLoss) and is_sparse(f.loss.matrix) and not f.curved:
        counts = f.loss.counts
        weights = curvature.second_derivatives(f, x)
        weights = weights[np.arange(weights.shape[1]) < counts[:, None]]
        listed, places = f.loss.matrix.tocoo(), np.repeat(np.arange(f.count), counts)
        entries = Entries(listed.row, places[listed.row] * f.dim + listed.col, listed.data)
        roots = as_matrix(entries.times(np.sqrt(weights)), (len(weights), index.size))
        gram = (roots.T @ roots).tocoo()
        return Entries(index.ravel()[gram.row], index.ravel()[gram.col], gram.data)
    stack = curvature.hessians(f, x, True)
    return Entries(np.repeat(index, f.dim, axis=1).ravel(), np.tile(index, f.dim).ravel(), stack.ravel())


class System:
    """The same in scaled units: the user's x is `scales` times ours, and our objective is `weight` times
    theirs.
    """

    def __init__(
        self, given: Unscaled, scales: Array, row_scales: Array, weight: float, is_row: Array
    ) -> None:
        self.given, self.scales, self.row_scales, self.weight = given, scales, row_scales, weight
        self._shape = (len(scales), len(scales))
        equations = self._both_sides(given.equations, 1.0)
        self.A = as_matrix(
            equations.plus(Entries(equations.columns, equations.rows, equations.values)), self._shape
        )
        self.P = as_matrix(self._both_sides(given.square, weight), self._shape)
        self.M = self.A + self.P
        self.sizes_of_M = abs(self.M)
        rows, columns, values = given.inequalities
        scaled = Entries(rows, columns, values * row_scales[rows] * scales[columns])
        self.G = as_matrix(scaled, (len(row_scales), len(scales)))
        self.Gt = self.G.T.tocsr()
        self.sizes_of_G, self.sizes_of_Gt = abs(self.G), abs(self.Gt)
        self.linear = given.linear * scales * np.where(is_row, 1.0, weight)
        self.h = given.h * row_scales

    def _both_sides(self, entries: Entries, factor: float) -> Entries:
        return entries._replace(
            values=entries.values * (factor * self.scales[entries.rows] * self.scales[entries.columns])
        )

    def gradient(self, u: Array) -> Array:
        """Return the gradient of the smooth terms."""
        return np.asarray(self.weight * self.scales * self.given.gradient(self.scales * u))

    def hessian(self, u: Array) -> Sparse:
        return as_matrix(self._both_sides(self.given.hessian(self.scales * u), self.weight), self._shape)
