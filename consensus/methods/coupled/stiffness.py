"""The first metric of the ties, from how stiff each end is when it is pulled through them.

Through one edge, a node with the curvature H resists with S = (A (H + Σ Aₖᵀ Mₖ Aₖ)⁻¹ Aᵀ)⁻¹, where k runs
over its other edges. M is the mean of the two ends' S. A few passes let that reach a few hops.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from consensus.arrays import Array, chunks, diagonal, plus
from consensus.couplings.ties import AGREE, FLOW, Ties, ranks_within
from consensus.methods.adaptive.metric import edge_factor
from consensus.methods.coupled.base import CoupledProblem
from consensus.methods.coupled.compliance import inverse_at_ports
from consensus.methods.coupled.guesses import Curvatures
from consensus.methods.coupled.metric import TieMetric
from consensus.network.bundles import Bundles
from consensus.problem import curvature
from consensus.problem.parts import Batch

#: One pass leaves a node that floats freely with no stiffness at all, and five do no better than three.
PASSES = 3
#: Directions without stiffness get this share of the mean, in their own unit.
FLOOR = 1e-3


def wide_blocks(ties: Ties) -> Iterator[Array]:
    """Return the blocks whose entries must agree, in one array per width.

    A border that is too wide for one full matrix is cut into equal stretches.
    """
    entries = np.flatnonzero(ties.kind == AGREE)
    blocks = ties.block[entries]
    whole = np.bincount(blocks)[blocks]
    stretches = ranks_within(blocks) * -(-whole // curvature.FULL_DIMENSION) // whole
    _, pieces, counts = np.unique(
        blocks.astype(np.int64) << 32 | stretches, return_inverse=True, return_counts=True
    )
    for width in np.unique(counts[counts > 1]):
        yield entries[counts[pieces] == width].reshape(-1, width)


def first_metric(
    problem: CoupledProblem, ties: Ties, parts: Sequence[Batch], curvatures: Curvatures, full: bool
) -> TieMetric:
    """Find the first metric, in `PASSES` exchanges. With `full`, an edge's shared names get a matrix."""
    from scipy import sparse

    network = problem.network
    blocks = list(wide_blocks(ties)) if full else []
    count = len(ties.port)
    down = np.concatenate([np.arange(0), *(np.repeat(own, own.shape[1], axis=1).ravel() for own in blocks)])
    across = np.concatenate([np.arange(0), *(np.tile(own, own.shape[1]).ravel() for own in blocks)])
    down, across = (
        np.r_[np.arange(count), down[down < across]],
        np.r_[np.arange(count), across[down < across]],
    )
    swap = _swapper(problem, ties.edge[down])
    flow = ties.kind == FLOW
    weights = np.where(ties.across, np.r_[network.graph.block.weights, 1.0][ties.edge], 1.0)
    metric = TieMetric(ties, np.zeros(count))
    values = np.zeros(len(down))
    touches = abs(ties.matrix[ties.port]).multiply((ties.kind == AGREE)[:, None]).tocsr()
    is_blind = touches @ curvatures.is_blind > 0
    squares = np.where(is_blind | (ties.kind != AGREE), 1, touches @ curvatures.weights) ** 2
    is_in_block = np.isin(np.arange(count), np.r_[down[count:], across[count:]])
    for passes_left in reversed(range(PASSES)):
        # A blind variable says nothing of its stiffness until it has heard from another end.
        heard = touches.T @ values[:count]
        is_silent = touches @ (curvatures.is_blind & (heard == 0)) > 0
        own_curvatures = _with_blind(parts, curvatures, FLOOR * heard)
        at_ports = metric.at_ports().multiply(~(ties.at_ports(flow) > 0)[:, None]).tocsr()
        pulled = ties.matrix @ inverse_at_ports(parts, own_curvatures, ties, at_ports)
        compliance = np.concatenate(
            [
                pulled[ties.port[down[part]]].multiply(ties.matrix[ties.port[across[part]]]).sum(axis=1)
                for part in chunks(len(down), 1 + pulled.nnz // max(1, pulled.shape[0]) // 8)
            ]
            or [np.zeros(0)]
        )
        own = np.divide(1, compliance[:count], out=np.zeros(count), where=compliance[:count] > 0)
        own = np.r_[own, np.zeros(len(down) - count)]
        for index in blocks:
            _invert_blocks(own, compliance, index, down, across)
        own -= values
        # For flows it is the prices that must agree, and their curvature is the inverse of the stiffness.
        own[:count] = np.where(flow, compliance[:count], np.maximum(own[:count], 0))
        sums = np.bincount(ties.block, own[:count] / squares * ~is_blind)
        typical = (sums / np.maximum(np.bincount(ties.block, ~is_blind), 1))[ties.block] * squares
        own[:count] += FLOOR * np.where(is_blind, values[:count], typical) * is_in_block
        own *= ~(is_silent[down] | is_silent[across])
        values = (own + swap(own)) / 2
        waits = is_silent & (passes_left > 0)
        values[:count] = np.where(
            (values[:count] > 0) | waits, values[:count], np.where(flow, 1 / problem.scale, problem.scale)
        )
        scales = values[:count].copy()
        scales[flow] = 1 / (4 * edge_factor(network.graph.facts, 1.0) * (weights * scales)[flow])
        roots = np.sqrt(np.where(scales > 0, scales, 1))
        upper = sparse.csr_array(
            (values[count:] / roots[down[count:]] / roots[across[count:]], (down[count:], across[count:])),
            shape=(count, count),
        )
        metric = TieMetric(ties, scales, upper + upper.T if upper.nnz else None)
    return metric


def _with_blind(parts: Sequence[Batch], curvatures: Curvatures, heard: Array) -> Curvatures:
    """Return the curvatures, in which each blind variable has what it has `heard`, if anything."""
    found = []
    for batch, own in zip(parts, curvatures.by_batch, strict=True):
        takes = (curvatures.is_blind & (heard > 0))[batch.index]
        if takes.any():
            kept = ~takes if own.ndim == 2 else ~takes[:, :, None]
            own = plus(own * kept, takes * heard[batch.index])
        found.append(own)
    return curvatures._replace(by_batch=found)


def _swapper(problem: CoupledProblem, edges: Array) -> Callable[[Array], Array]:
    """Return a function that sends numbers along the edges given for them, until all have arrived."""
    links = problem.network.links
    last = len(problem.network.tails)
    order = np.argsort(np.where(edges < 0, last, edges), kind="stable")
    bundles = Bundles(links.graph, np.bincount(edges[edges >= 0], minlength=last), len(edges))

    def swap(values: Array) -> Array:
        heard = values.copy()
        for arrives in links.attempts():
            came = bundles.by_entry(arrives[:, 1], False)
            heard[order[came]] = bundles.carry(links, values[order])[came]
        return heard

    return swap


def _invert_blocks(stiffness: Array, compliance: Array, index: Array, down: Array, across: Array) -> None:
    """Write the inverses of these blocks of `compliance`, which lists the pairs `down` and `across`."""
    keys = down.astype(np.int64) << 32 | across
    order = np.argsort(keys)
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
    places = order[np.searchsorted(keys[order], np.minimum(rows, columns) << 32 | np.maximum(rows, columns))]
    roots = np.sqrt(diagonal(compliance[places]))
    units = roots[:, :, None] * roots[:, None, :]
    stiffness[places] = np.linalg.inv(compliance[places] / units) / units
