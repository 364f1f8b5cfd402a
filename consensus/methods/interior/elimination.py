"""Solves a symmetric system that is a sum of the nodes' blocks, by Schur complements along the tree."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array, Operator, Sparse
from consensus.methods.interior.fronts import Front, Fronts
from consensus.network.sweeps import Sweeps

#: Up to this side, a dense factorization takes less time than setting a sparse one up.
DENSE_SIDE = 150
#: SuperLU keeps the diagonal pivot while it is at least this share of its column's largest entry.
PIVOT_THRESHOLD = 0.01


class Riders(NamedTuple):
    """What travels up beside the system. Each has a row per node, or per place in the fronts."""

    sums: Array
    maxima: Array
    #: Columns that are added up over all holders of an unknown, in place.
    totals: Array | None = None
    #: Gives more maxima from the stretch of the totals that is complete at a node.
    judge: Callable[[slice], Array] | None = None


class _Factors(NamedTuple):
    solve: Operator
    #: The separator's rows, in the eliminated columns.
    border: Array | Sparse
    #: The eliminated block's inverse times its columns of the separator.
    coupling: Array


@lru_cache(maxsize=256)
def _triangle(side: int) -> tuple[Array, Array]:
    """Return the flat places of an upper triangle, and where each entry of the matrix lies in that list."""
    rows, columns = np.triu_indices(side)
    position = np.zeros((side, side), int)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return rows * side + columns, position


class Elimination:
    """Holds each node's factors between the way up and the way down."""

    def __init__(self, fronts: Fronts, sweeps: Sweeps) -> None:
        self._fronts, self._sweeps = fronts, sweeps
        self._factors: dict[int, _Factors] = {}
        sides = np.array([front.end - front.start for front in fronts.each])
        areas = np.where(sides <= DENSE_SIDE, sides**2, 0)
        self._offsets: list[int] = (np.cumsum(areas) - areas).tolist()
        self._area = int(areas.sum())
        within = (
            np.arange(len(fronts.owners)) - np.array([front.start for front in fronts.each])[fronts.owners]
        )
        #: For each place: where its row and its column begin among the dense blocks; negative if it has none.
        self._row_starts = np.where(
            areas[fronts.owners] > 0,
            np.array(self._offsets)[fronts.owners] + within * sides[fronts.owners],
            -1,
        )
        self._columns = within

    def up(self, matrix: Sparse | None, rhs: Array, riders: Riders) -> tuple[Array, Array] | None:
        """Eliminate in `rhs`, in place, with the factors of `matrix` or else the last ones.

        The root's process gets the sums and the maxima.
        """
        dense = None if matrix is None else self._dense_blocks(matrix)
        totals = np.zeros((len(rhs), 0)) if riders.totals is None else riders.totals
        columns, count = rhs.shape[1], riders.sums.shape[1]
        both = np.hstack([rhs, totals])
        found: list[tuple[Array, Array]] = []

        def visit(row: int, messages: list[Array]) -> Array:
            front = self._fronts.each[row]
            start, middle, end, children = front
            own, sums, complements = both[start:end], riders.sums[row], []
            for places, message in zip(children, messages, strict=True):
                size = len(places) * both.shape[1]
                own[places] += message[:size].reshape(len(places), both.shape[1])
                sums = sums + message[size : size + count]
            totals[start:end] = own[:, columns:]
            maxima = riders.maxima[row]
            if riders.judge is not None:
                maxima = np.concatenate([maxima, riders.judge(slice(start, middle))])
            for places, message in zip(children, messages, strict=True):
                rest = message[len(places) * both.shape[1] + count :]
                maxima = np.maximum(maxima, rest[: len(maxima)])
                complements.append(rest[len(maxima) :])
            complement = (
                own[:0, :0].ravel() if dense is None else self._factor(row, front, matrix, dense, complements)
            )
            if columns and middle > start:
                factors, mine = self._factors[row], own[: middle - start, :columns]
                rhs[start:middle] = factors.solve(mine)
                own[middle - start :, :columns] -= factors.border @ rhs[start:middle]
            if row == self._sweeps.root:
                found.append((sums, maxima))
            return np.concatenate([own[middle - start :].ravel(), sums, maxima, complement])

        self._sweeps.up(visit)
        return found[0] if found else None

    def _dense_blocks(self, matrix: Sparse) -> Array:
        starts = np.repeat(self._row_starts, np.diff(matrix.indptr))
        kept = starts >= 0
        return np.bincount((starts + self._columns[matrix.indices])[kept], matrix.data[kept], self._area)

    def _factor(
        self, row: int, front: Front, matrix: Sparse, dense: Array, complements: list[Array]
    ) -> Array:
        """Factor a node's block with its children's complements added, and return its own, packed."""
        side, own = front.end - front.start, front.middle - front.start
        unpacked = [
            packed[_triangle(len(places))[1]]
            for places, packed in zip(front.children, complements, strict=True)
        ]
        if side <= DENSE_SIDE:
            block = dense[self._offsets[row] :][: side**2].reshape(side, side)
            for places, complement in zip(front.children, unpacked, strict=True):
                block[places[:, None], places] += complement
            inner, border, corner = block[:own, :own], block[:own, own:], block[own:, own:]
            solve = _dense_solver(inner)
            coupling = solve(border)
        else:
            block = _with_complements(
                matrix[front.start : front.end, front.start : front.end], front, unpacked
            )
            inner, border, corner = block[:own, :own], block[:own, own:], block[own:, own:].toarray()
            has_rows = self._fronts.is_row[front.start : front.middle].any()
            solve = _refined(_sparse_solver(inner), inner) if has_rows else _sparse_solver(inner)
            coupling = solve(border.toarray())
        self._factors[row] = _Factors(solve, border.T, coupling)
        return np.asarray((corner - border.T @ coupling).take(_triangle(side - own)[0]))

    def down(
        self, solved: Array, header: Array | None, weights: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Send the root's `header` to all nodes, and substitute back. Return that header and the solution.

        `solved` is a right-hand side after `up`, and `weights` combines its columns by what the header says.
        """
        solution = np.zeros(len(solved))
        heard: list[Array] = []

        def visit(row: int, message: Array) -> list[Array]:
            start, middle, end, children = self._fronts.each[row]
            split = len(message) - (end - middle)
            if not heard:
                heard.append(message[:split])
                solution[:] = solved @ weights(heard[0])
            own = solution[start:end]
            own[middle - start :] = message[split:]
            if middle > start and end > middle and solved.shape[1]:
                own[: middle - start] -= self._factors[row].coupling @ message[split:]
            return [np.concatenate([heard[0], own[places]]) for places in children]

        self._sweeps.down(visit, header)
        return heard[0], solution

    def spread(self, values: Array, header: Array | None) -> Array:
        """Give every holder of an unknown the value that it has where it is eliminated. Return the header."""
        heard: list[Array] = []

        def visit(row: int, message: Array) -> list[Array]:
            start, middle, end, children = self._fronts.each[row]
            split = len(message) - values[middle:end].size
            heard.append(message[:split])
            values[middle:end] = message[split:].reshape(values[middle:end].shape)
            return [np.concatenate([heard[0], values[start + places].ravel()]) for places in children]

        self._sweeps.down(visit, header)
        return heard[0]

    def agree(self, sums: Array, maxima: Array, decide: Callable[[Array, Array], Array]) -> Array:
        """Return what the root decides from the sums and maxima over all nodes. It takes one sweep."""
        count, heard = sums.shape[1], []

        def add(row: int, messages: list[Array]) -> Array:
            own = np.concatenate([sums[row], maxima[row]])
            for message in messages:
                own[:count] += message[:count]
                np.maximum(own[count:], message[count:], out=own[count:])
            return own

        def tell(row: int, message: Array) -> list[Array]:
            heard.append(message)
            return [message] * len(self._fronts.each[row].children)

        found = self._sweeps.up(add)
        self._sweeps.down(tell, None if found is None else decide(found[:count], found[count:]))
        return heard[0]


def _refined(solve: Operator, block: Sparse) -> Operator:
    """Add one step of refinement, since SuperLU's factors of a block with equations are not symmetric."""

    def solve_twice(rhs: Array) -> Array:
        first = solve(rhs)
        return np.asarray(first + solve(rhs - block @ first))

    return solve_twice


def _dense_solver(block: Array) -> Operator:
    from scipy.linalg import lapack

    if not len(block):
        return np.asarray
    factors, pivots, _ = lapack.dsytrf(block)  # factors that are not symmetric would spoil the complement
    return lambda rhs: lapack.dsytrs(factors, pivots, rhs)[0] if rhs.size else rhs


def _sparse_solver(block: Sparse) -> Operator:
    from scipy.sparse.linalg import splu

    if not block.shape[0]:
        return np.asarray
    try:
        factors = splu(block.tocsc(), "MMD_AT_PLUS_A", PIVOT_THRESHOLD, options={"SymmetricMode": True})
    except RuntimeError:  # singular, or not finite: the root will see that
        return lambda rhs: np.full(rhs.shape, np.nan)
    return lambda rhs: factors.solve(np.asfortranarray(rhs)) if rhs.size else rhs


def _with_complements(block: Sparse, front: Front, complements: list[Array]) -> Sparse:
    from scipy import sparse

    if not complements:
        return block
    rows = np.concatenate([np.repeat(places, len(places)) for places in front.children])
    columns = np.concatenate([np.tile(places, len(places)) for places in front.children])
    values = np.concatenate([own.ravel() for own in complements])
    return block + sparse.csr_array(
        (values[values != 0], (rows[values != 0], columns[values != 0])), shape=block.shape
    )
