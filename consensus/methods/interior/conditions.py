"""Measures how far a point is from the optimality conditions, and whether a direction is a certificate.

Each row and each variable is judged against the sizes of its own terms. Where those vanish at the solution,
the smallest datum of the problem stands in, so no large quantity can hide an error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.methods.interior.elimination import Riders
from consensus.methods.interior.fronts import Fronts
from consensus.methods.interior.system import System

#: A datum below this share of the typical one may be the rounding of a zero, and sets no floor.
NEGLIGIBLE = 1e-6
#: The terms of a certificate must cancel to this share.
CANCELLATION = 1e-8
#: What a certificate proves must be this many times clear of what is left in it.
CLEAR = 100.0
#: Keeps a quotient finite.
TINY = 1e-300


class Point(NamedTuple):
    """The unknowns u = (x, y), the slacks and their multipliers; or a step of these."""

    u: Array
    s: Array
    z: Array


class Sums(NamedTuple):
    """What the nodes add up in a measuring sweep."""

    products: float
    units: float
    objective: float
    energy: float
    #: What the residuals add to the duality gap.
    residual_work: float
    #: Of the certificates: b·y + h·z, the size of its terms, and the part that the nodes' own sets give.
    margin: float
    margin_size: float
    sets_force: float
    #: The slope along the ray, and the size of its terms.
    slope: float
    slope_size: float


class Maxima(NamedTuple):
    """What the nodes maximize in it. The last six come from unknowns that several nodes may hold."""

    inequalities: float
    complementarity: float
    misalignment: float
    slack_error: float
    minus_least_size: float
    minus_least_force: float
    largest_move: float
    largest_multiplier_move: float
    relative_move: float
    ray_leaves: float
    equations: float
    stationarity: float
    absolute: float
    gap: float
    forces_left: float
    ray_bends: float


class Conditions:
    """The residuals at one point, and the figures that judge them."""

    def __init__(
        self, system: System, fronts: Fronts, point: Point, hessian: Sparse | None, give: float
    ) -> None:
        """Each constraint gives way by `give` times its multiplier."""
        self._system, self._fronts, self._point = system, fronts, point
        u, s, z = point
        self.gradient = np.zeros(len(u)) if hessian is None else system.gradient(u)
        self.residual = system.M @ u + system.linear + system.Gt @ z + self.gradient
        self.residual -= give * u * (fronts.is_row & fronts.is_last)
        self.gaps = system.G @ u + s - system.h - give * z
        self._bent = np.abs(self.gradient) + (0 if hessian is None else abs(hessian) @ np.abs(u))
        self._sizes = (
            system.sizes_of_M @ np.abs(u)
            + np.abs(system.linear)
            + system.sizes_of_Gt @ np.abs(z)
            + self._bent
        )

    def riders(
        self, floors: Array, last: Point, tiny: Array | None, ties: Array, least_force: float
    ) -> Riders:
        """Return what travels up. With `tiny`, the `last` step less its entries below those is tested too.

        As Farkas's multipliers, its forces on each variable are judged against `least_force` at least.
        """
        system, fronts, (u, s, z) = self._system, self._fronts, self._point
        given, is_row = system.given, fronts.is_row
        nodes, cones = len(fronts.each), given.cones
        sums, maxima = (
            np.zeros((nodes, len(Sums._fields))),
            np.zeros((nodes, Maxima._fields.index("equations"))),
        )
        x = u * ~is_row
        curved = system.P @ x
        by_place = [
            x * (system.linear + curved / 2),
            np.abs(x) * (np.abs(system.linear) + np.abs(curved) + self._bent),
            np.where(is_row, -u, u) * self.residual,
        ]
        sums[:, 0] = np.bincount(given.owners, s * z, nodes)
        sums[:, 1] = np.bincount(given.owners, cones.identity, nodes)
        for column, values in enumerate(by_place, 2):
            sums[:, column] = np.bincount(fronts.owners, values, nodes)
        with np.errstate(all="ignore"):  # the search for a feasible point gives the objective no weight
            sums[:, 2] = sums[:, 2] / system.weight + given.constants
        for batch in given.smooth:
            np.add.at(
                sums[:, 2], fronts.owners[batch.index[:, 0]], batch.f.values((system.scales * u)[batch.index])
            )
        self._of_inequalities(maxima, floors)
        data = np.abs(system.linear)
        maxima[:, 4:6] = -np.inf
        _raise(maxima[:, 4], given.owners, np.where(system.h != 0, -np.abs(system.h), -np.inf))
        _raise(maxima[:, 4], fronts.owners, np.where(is_row & (data > 0), -data, -np.inf))
        _raise(maxima[:, 5], fronts.owners, np.where(~is_row & (data > 0), -data, -np.inf))
        moves = np.abs(last.u)
        _raise(maxima[:, 6], fronts.owners, moves * ~is_row)
        _raise(maxima[:, 7], fronts.owners, moves * is_row)
        _raise(maxima[:, 7], given.owners, last.z)
        for batch in given.smooth:
            relative = moves[batch.index] / np.maximum(np.abs(u[batch.index]), floors[0])
            _raise(maxima[:, 8], fronts.owners[batch.index[:, 0]], relative.max(axis=1))
        totals = [
            self.residual,
            self._sizes,
            *(() if tiny is None else self._certificates(sums, maxima, last, tiny, ties)),
        ]
        return self._with_judge(sums, maxima, np.column_stack(totals), floors, least_force)

    def _of_inequalities(self, maxima: Array, floors: Array) -> None:
        system, (u, s, z) = self._system, self._point
        cones, G = system.given.cones, system.sizes_of_G
        if not len(s):
            return
        sizes = np.maximum(cones.by_unit(G @ np.abs(u) + np.abs(system.h), np.maximum), floors[0])
        # A multiplier matters as soon as it does to any one of the variables in its row.
        shares = np.r_[G.data / np.maximum(self._sizes, floors[1])[G.indices], 0.0]
        per_price = cones.by_unit(
            np.maximum.reduceat(shares, G.indptr[:-1]) * (np.diff(G.indptr) > 0), np.maximum
        )
        slack, price = s[cones.firsts] / sizes, z[cones.firsts] * per_price
        owners, errors = system.given.owners[cones.firsts], cones.by_unit(np.abs(self.gaps), np.maximum)
        products = cones.product(s, z)
        worst = np.minimum(slack, price)
        # On a cone's rim neither is small. Their product is, and shows whether they point opposite ways.
        on_rim = (
            np.abs(products[cones.firsts]) / sizes * per_price / np.maximum(np.maximum(slack, price), TINY)
        )
        askew = (
            cones.by_unit(np.abs(products) * (1 - cones.identity), np.maximum)
            / sizes
            * per_price
            / np.maximum(np.maximum(slack, price), TINY)
        )
        _raise(maxima[:, 0], owners, errors / sizes)
        _raise(maxima[:, 1], owners, np.minimum(worst, on_rim))
        _raise(maxima[:, 2], owners, np.minimum(worst, askew))
        _raise(maxima[:, 3], owners, errors)

    def _certificates(self, sums: Array, maxima: Array, last: Point, tiny: Array, ties: Array) -> list[Array]:
        """Test the last step as a ray along which the objective falls, and as Farkas's multipliers."""
        system, fronts = self._system, self._fronts
        given, is_row, nodes = system.given, fronts.is_row, len(fronts.each)
        cones = given.cones
        step = last.u * (np.abs(last.u) > np.where(is_row, tiny[1], tiny[0]))
        ray, y = step * ~is_row, step * is_row
        z = cones.lifted(last.z * (last.z[cones.firsts] > tiny[1])[cones.units], 0.0)
        own_sets = np.abs(y)
        own_sets[ties] = 0
        slopes = system.linear * ray
        by_place = {
            5: -system.linear * y,
            6: np.abs(system.linear * y),
            7: own_sets,
            8: slopes,
            9: np.abs(slopes),
        }
        for column, values in by_place.items():
            sums[:, column] = np.bincount(fronts.owners, values, nodes)
        for column, values in {5: system.h * z, 6: np.abs(system.h * z), 7: np.abs(z)}.items():
            sums[:, column] += np.bincount(given.owners, values, nodes)
        for batch in given.smooth:
            for term in batch.f.terms:
                slopes = system.weight * term.recession((system.scales * ray)[batch.index])
                np.add.at(
                    sums[:, 8:10], fronts.owners[batch.index[:, 0]], np.column_stack([slopes, np.abs(slopes)])
                )
        reach = np.maximum(cones.by_unit(system.sizes_of_G @ np.abs(ray), np.maximum), TINY)
        _raise(maxima[:, 9], given.owners[cones.firsts], -cones.margins(-(system.G @ ray)) / reach)
        sizes_of_A, sizes_of_P = abs(system.A), abs(system.P)
        forces = [system.A @ y + system.Gt @ z, sizes_of_A @ np.abs(y) + system.sizes_of_Gt @ np.abs(z)]
        return [*forces, system.M @ ray, sizes_of_A @ np.abs(ray) + sizes_of_P @ np.abs(ray)]

    def _with_judge(
        self, sums: Array, maxima: Array, totals: Array, floors: Array, least_force: float
    ) -> Riders:
        """Add the last maxima, each a column of the totals over the larger of another and a floor."""
        is_row, certifies = self._fronts.is_row, totals.shape[1] > 2
        least = np.full((len(totals), 6), np.inf)
        least[is_row, 0], least[~is_row, 1], least[:, 2] = floors[0], floors[1], 1.0
        least[:, 3] = np.where(is_row & self._fronts.is_shared, self._system.scales, np.inf)
        least[:, 4:] = (max(least_force, TINY), TINY) if certifies else np.inf
        values = [0, 0, 0, 0, 2 * certifies, 4 * certifies]
        sizes, counted = [1, 1, 1, 1, 1 + 2 * certifies, 1 + 4 * certifies], np.array([1, 1, 0, 0, 1, 1])

        def judge(part: slice) -> Array:
            own = totals[part]
            return np.asarray(
                (np.abs(own[:, values]) / np.maximum(own[:, sizes] * counted, least[part])).max(
                    axis=0, initial=0
                )
            )

        return Riders(sums, maxima, totals, judge)


def _raise(maxima: Array, owners: Array, values: Array) -> None:
    np.maximum.at(maxima, owners, values)


def floors_from(maxima: Maxima) -> Array:
    """Return the least size and the least force that any row or variable is judged against."""
    least = -np.array([maxima.minus_least_size, maxima.minus_least_force])
    return np.asarray(np.clip(least, NEGLIGIBLE, 1.0))


def residual_of(sums: Sums, maxima: Maxima, floors: Array) -> float:
    """Return the relative residual of the optimality conditions."""
    gap = (sums.products + abs(sums.residual_work)) / max(sums.energy, floors.prod())
    rows = (
        maxima.inequalities,
        maxima.equations,
        maxima.stationarity,
        maxima.complementarity,
        maxima.misalignment,
    )
    # Newton's method squares its error, and on a loss that levels off it never stops moving.
    return float(np.max([*rows, gap, min(maxima.relative_move, 1) ** 2]))


def is_separation(sums: Sums, maxima: Maxima) -> bool:
    return maxima.forces_left <= CANCELLATION and sums.margin < -CLEAR * CANCELLATION * sums.margin_size


def is_ray(sums: Sums, maxima: Maxima) -> bool:
    stays = max(maxima.ray_leaves, maxima.ray_bends) <= CANCELLATION
    return stays and sums.slope < -CLEAR * CANCELLATION * sums.slope_size
