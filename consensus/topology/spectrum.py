"""The ends of the Laplacian's spectrum: quick estimates to choose steps, and accurate values to report."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.errors import log
from consensus.topology.distances import far_hops
from consensus.topology.graph import Graph

DENSE_NODES = 600
LANCZOS_STEPS = 60
#: Lanczos approaches the norm from below, and the step conditions need it from above.
NORM_MARGIN = 1.02
#: Sparse LU is quick on graphs with small separators, and fills in on large expanders.
FACTORIZED_FRONT = 3000


def estimate(graph: Graph) -> tuple[float, float, float]:
    """lambda_2 roughly, and lambda_max from above and from below, in time linear in the edges."""
    if graph.nodes <= DENSE_NODES:
        gap, top = exact(graph)
        return gap, top, top
    laplacian = graph.laplacian()
    strength = laplacian.diagonal()
    always_safe = float((strength[graph.tails] + strength[graph.adjacency.indices]).max())
    noise = np.random.default_rng(0).standard_normal(graph.nodes)
    top = float(ritz_values(laplacian.dot, noise, centred=True)[-1])
    # Half a cosine wave along the graph's longest axis is already close to the slowest mode.
    hops = far_hops(graph)
    gap = ritz_values(laplacian.dot, np.cos(np.pi * hops / hops.max()) + 1e-6 * noise, centred=True)[0]
    return float(max(gap, 1e-16 * top)), min(always_safe, NORM_MARGIN * top), top


def ritz_values(
    product: Callable[[Array], Array], start: Array, *, centred: bool, steps: int = LANCZOS_STEPS
) -> Array:
    """A fixed number of Lanczos steps, as ARPACK yields nothing unconverged.

    `centred` keeps the vectors orthogonal to the constants.
    """
    vector = start - centred * start.mean()
    vector /= np.linalg.norm(vector)
    previous = np.zeros_like(vector)
    diagonal: list[float] = []
    below = [0.0]
    for _ in range(steps):
        image = product(vector)
        diagonal.append(image @ vector)
        previous *= below[-1]
        image -= previous
        image -= diagonal[-1] * vector
        image -= centred * image.mean()
        below.append(float(np.linalg.norm(image)))
        if below[-1] <= 1e-9 * max(diagonal):
            break
        image /= below[-1]
        previous, vector = vector, image
    return np.linalg.eigvalsh(np.diag(diagonal) + np.diag(below[1:-1], -1))


def exact(graph: Graph) -> tuple[float, float]:
    """lambda_2 (0 for a disconnected graph) and lambda_max, to solver precision."""
    if graph.edges == 0:
        return 0.0, 0.0
    connected = graph.components().max() == 0
    laplacian = graph.laplacian()
    if graph.nodes <= DENSE_NODES:
        values = np.linalg.eigvalsh(laplacian.toarray())
        return (max(float(values[1]), 1e-16 * values[-1]) if connected else 0.0), float(values[-1])
    return (float(lowest_modes(graph, 1)[0][0]) if connected else 0.0), _largest(graph, laplacian)


def _factorizes(graph: Graph) -> bool:
    return bool(np.bincount(far_hops(graph)).max() <= FACTORIZED_FRONT)


def _nearest(laplacian: Sparse, shift: float, count: int) -> tuple[Array, Array]:
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, eigsh, splu

    shifted = (laplacian - shift * sparse.eye_array(laplacian.shape[0])).tocsc()
    options = {"SymmetricMode": True}
    factor = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    start = np.random.default_rng(0).standard_normal(laplacian.shape[0])
    inverse = LinearOperator(shifted.shape, factor.solve, dtype=float)
    values, vectors = eigsh(laplacian, count, sigma=shift, OPinv=inverse, v0=start, tol=1e-10)
    order = np.argsort(values)
    return values[order], vectors[:, order]


def _largest(graph: Graph, laplacian: Sparse) -> float:
    from scipy.sparse.linalg import ArpackNoConvergence, eigsh

    start = np.random.default_rng(0).standard_normal(graph.nodes)
    try:
        return float(eigsh(laplacian, 1, which="LA", v0=start, tol=1e-9, maxiter=30)[0][0])
    except ArpackNoConvergence:  # lattices crowd their eigenvalues at the top
        if _factorizes(graph):
            return float(_nearest(laplacian, estimate(graph)[1] * (1 + 1e-10), 1)[0][0])
        return float(eigsh(laplacian, 1, which="LA", v0=start, tol=1e-5)[0][0])


def lowest_modes(graph: Graph, count: int) -> tuple[Array, Array]:
    """Up to `count` eigenpairs of a connected graph, from lambda_2 upwards."""
    laplacian = graph.laplacian()
    if graph.nodes <= DENSE_NODES:
        values, vectors = np.linalg.eigh(laplacian.toarray())
    elif _factorizes(graph):
        values, vectors = _nearest(laplacian, -1e-3 * estimate(graph)[0], count + 1)
    else:
        return _lowest_by_iteration(laplacian, count)
    return values[1 : count + 1], vectors[:, 1 : count + 1]


def _lowest_by_iteration(laplacian: Sparse, count: int) -> tuple[Array, Array]:
    from scipy import sparse
    from scipy.sparse.linalg import lobpcg

    nodes, strength = laplacian.shape[0], laplacian.diagonal()
    start = np.random.default_rng(0).standard_normal((nodes, count))
    jacobi, tol = sparse.diags_array(1 / strength), 1e-6 * strength.min()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values, vectors = lobpcg(
            laplacian, start, M=jacobi, Y=np.ones((nodes, 1)), tol=tol, maxiter=1000, largest=False
        )
    residual = np.linalg.norm(laplacian @ vectors[:, 0] - values[0] * vectors[:, 0])
    if residual > 1e-3 * values[0]:
        log.warning("lambda_2 is an estimate from above: its residual is %.1g", residual)
    return values, vectors
