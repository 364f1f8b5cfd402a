"""The algebra of slacks s and multipliers z: first the inequalities' entries, then second-order cones'.

A cone's first entry bounds the norm of its others. Its products, inverses and scaling W are those of
Nesterov and Todd, as in Vandenberghe's notes on CVXOPT. On an inequality they are those of plain numbers.
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import EPSILON, Array, Sparse
from consensus.couplings.ties import ranks_within

#: Added to s/z, so that no constraint is stiffer than double precision bears beside the other entries.
#: It acts as a proximal term on z, so it leaves the solution where it is.
COMPLIANCE = 1e-8
#: A cone is stiff in some directions and soft in others, and both share its variables, so it needs more.
CONE_COMPLIANCE = 1e-6


class Cones:
    """The layout of the entries. A *unit* is one inequality or one cone."""

    def __init__(self, inequalities: int, sizes: Array) -> None:
        self.flat, self.curved = slice(inequalities), slice(inequalities, None)
        self.sizes = sizes
        self.any = len(sizes) > 0
        self.heads = np.cumsum(sizes) - sizes
        #: For each entry of a cone: that cone, and +1 on its first entry and −1 on the others.
        self.cone = np.repeat(np.arange(len(sizes)), sizes)
        self.signs = np.where(ranks_within(self.cone) == 0, 1.0, -1.0)
        #: For each entry its unit, and for each unit its first entry.
        self.units = np.r_[np.arange(inequalities), inequalities + self.cone]
        self.firsts = np.r_[np.arange(inequalities), inequalities + self.heads]
        self.identity = np.r_[np.ones(inequalities), self.signs > 0]

    def by_unit(self, entries: Array, combine: np.ufunc = np.add) -> Array:
        return np.asarray(combine.reduceat(entries, self.firsts)) if self.any else entries

    def sums(self, entries: Array) -> Array:
        return np.asarray(np.add.reduceat(entries, self.heads))

    def tail_norms(self, v: Array) -> Array:
        return np.sqrt(self.sums(v * v * (self.signs < 0)))

    def determinants(self, v: Array) -> Array:
        heads, tails = v[self.heads], self.tail_norms(v)
        return np.asarray(np.maximum(heads - tails, EPSILON * heads) * (heads + tails))

    def margins(self, v: Array) -> Array:
        """Return how far inside each unit v lies."""
        own = v[self.curved]
        return np.concatenate([v[self.flat], own[self.heads] - self.tail_norms(own)]) if self.any else v

    def lifted(self, v: Array, least: Array | float) -> Array:
        """Return v with each unit's first entry raised until its margin is at least `least`."""
        if not self.any:
            return np.maximum(v, least)
        v = v.copy()
        v[self.firsts] += np.maximum(least - self.margins(v), 0)
        return v

    def product(self, a: Array, b: Array) -> Array:
        if not self.any:
            return np.asarray(a * b)
        return np.concatenate(
            [a[self.flat] * b[self.flat], self.curved_product(a[self.curved], b[self.curved])]
        )

    def curved_product(self, a: Array, b: Array) -> Array:
        found = a[self.heads][self.cone] * b + b[self.heads][self.cone] * a
        found[self.heads] = self.sums(a * b)
        return np.asarray(found)

    def quotient(self, d: Array, v: Array) -> Array:
        """Return the u with v ∘ u = d."""
        heads = self.sums(self.signs * v * d) / self.determinants(v)
        found = (d - heads[self.cone] * v) / v[self.heads][self.cone]
        found[self.heads] = heads
        return np.asarray(found)

    def inverse(self, v: Array) -> Array:
        if not self.any:
            return np.asarray(1 / v)
        own = v[self.curved]
        return np.concatenate([1 / v[self.flat], self.signs * own / self.determinants(own)[self.cone]])

    def overshoots(self, v: Array, move: Array) -> Array:
        """Return, for each unit, 1 over the longest step along `move` that stays inside; at most 0 if any
        does.
        """
        flat = -move[self.flat] / v[self.flat]
        if not self.any:
            return np.asarray(flat)
        roots = np.sqrt(self.determinants(v[self.curved]))[self.cone]
        v, move = v[self.curved] / roots, move[self.curved] / roots
        along = self.sums(self.signs * v * move)
        shift = (along + move[self.heads]) / (v[self.heads] + 1)
        return np.concatenate([flat, self.tail_norms(move - shift[self.cone] * v) - along])


class Scaling:
    """W at one pair of points, with W z = W⁻¹ s. `stiffness` is W⁻², as a sparse matrix or its diagonal."""

    def __init__(self, cones: Cones, s: Array, z: Array, give: float = 0.0) -> None:
        """Each constraint gives way by `give` times its multiplier."""
        self._cone_compliance = CONE_COMPLIANCE + give
        self._cones, self._s, self._z = cones, s, z
        self._ratios = s[cones.flat] / z[cones.flat]
        self._diagonal = 1 / (self._ratios + COMPLIANCE + give)
        self._matrix: Sparse | None = None
        if cones.any:
            self._scale_cones(s[cones.curved], z[cones.curved])

    def _scale_cones(self, s: Array, z: Array) -> None:
        from scipy import sparse

        cones = self._cones
        cone, signs = cones.cone, cones.signs
        s_roots, z_roots = np.sqrt(cones.determinants(s)), np.sqrt(cones.determinants(z))
        s, z = s / s_roots[cone], z / z_roots[cone]
        self._point = (s + signs * z) / np.sqrt(2 + 2 * cones.sums(s * z))[cone]
        self._factors = np.sqrt(s_roots / z_roots)[cone]
        # W² has two eigenvectors in the plane of the point and the cone's axis, and one eigenvalue elsewhere.
        length = cones.tail_norms(self._point)
        tail = self._point * (signs < 0) / np.maximum(length, np.finfo(float).tiny)[cone]
        tail[cones.heads[length == 0] + 1] = 1.0
        self._axes = [((signs > 0) + sign * tail) / np.sqrt(2) for sign in (1, -1)]
        stretch, plain = (self._point[cones.heads] + length) ** 2, s_roots / z_roots
        self._eigenvalues = np.array([plain * stretch, plain / stretch, plain])
        *along, across = 1 / (self._eigenvalues + self._cone_compliance)
        places, shape = cones.curved.start + np.arange(len(cone)), (len(self._s), len(cones.sizes))
        self._matrix = sparse.diags_array(np.r_[self._diagonal, across[cone]]).tocsr()
        for axis, value in zip(self._axes, along, strict=True):
            column = sparse.csr_array((axis, (places, cone)), shape=shape)
            self._matrix += (
                sparse.csr_array((axis * (value - across)[cone], (places, cone)), shape=shape) @ column.T
            )

    def _with_eigenvalues(self, values: Array, v: Array) -> Array:
        """Multiply the cones' entries by the matrix that has W's eigenvectors and these eigenvalues."""
        cones = self._cones
        first, second = (axis * cones.sums(axis * v)[cones.cone] for axis in self._axes)
        return np.asarray((values[:, cones.cone] * [first, second, v - first - second]).sum(axis=0))

    def _times(self, v: Array, power: int) -> Array:
        """Return W v, or W⁻¹ v, on the cones' entries."""
        cones = self._cones
        point = self._point if power > 0 else cones.signs * self._point
        inner = cones.sums(point * v)
        found = v + ((inner + v[cones.heads]) / (1 + point[cones.heads]))[cones.cone] * point
        found[cones.heads] = inner
        return np.asarray(found * self._factors**power)

    def stiffened(self, rows: Sparse) -> Sparse:
        """Return W⁻² times a matrix in compressed rows."""
        if self._matrix is not None:
            return self._matrix @ rows
        stiff = rows.copy()
        stiff.data *= np.repeat(self._diagonal, np.diff(rows.indptr))
        return stiff

    def forces(self, gaps: Array) -> Array:
        """Return W⁻² times a vector."""
        if self._matrix is None:
            return np.asarray(self._diagonal * gaps)
        curved = self._with_eigenvalues(
            1 / (self._eigenvalues + self._cone_compliance), gaps[self._cones.curved]
        )
        return np.concatenate([self._diagonal * gaps[self._cones.flat], curved])

    def corrector(self, ds: Array, dz: Array) -> Array:
        """Return Mehrotra's second-order term for a step, in the units of s."""
        cones = self._cones
        flat = -ds[cones.flat] * dz[cones.flat] / self._z[cones.flat]
        if not cones.any:
            return np.asarray(flat)
        product = cones.curved_product(self._times(ds[cones.curved], -1), self._times(dz[cones.curved], 1))
        return np.concatenate(
            [flat, -self._times(cones.quotient(product, self._times(self._z[cones.curved], 1)), 1)]
        )

    def steps(self, gaps: Array, aim: Array) -> tuple[Array, Array]:
        """Return the steps of s and z, where G x + s − h would be `gaps` and the products aim at `aim`."""
        dz, flat = self.forces(gaps + aim), self._cones.flat
        ds, curved = aim.copy(), self._cones.curved
        ds[flat] = aim[flat] - self._ratios * dz[flat]  # keeps the digits of a tiny slack
        if self._cones.any:
            ds[curved] -= self._with_eigenvalues(
                self._eigenvalues / (self._eigenvalues + self._cone_compliance), (gaps + aim)[curved]
            )
        return ds, dz
