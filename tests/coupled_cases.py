"""Seeded problems under couplings, with CVXPY's answers."""

import cvxpy as cp
import networkx as nx
import numpy as np
from scipy import sparse

from consensus import functions as F
from consensus.couplings import EdgeCost, Resource, Shared

NAMES = [list("ab"), list("bcd"), list("de"), list("efa"), list("gc")]  # c must be relayed
DIMS, RING = [len(own) for own in NAMES], nx.cycle_graph(5)
MIXES = ["shared", "edges", "equal", "limit", "shared edges limit"]


def posed(mix, length=1.0, height=1.0):
    """The functions, the couplings, and CVXPY's x, objective and prices."""
    rng, order = np.random.default_rng(0), list("abcdefg")
    z = cp.Variable(7 if "shared" in mix else sum(DIMS))
    apart = np.split(np.arange(sum(DIMS)), np.cumsum(DIMS)[:-1])
    parts = [z[[order.index(n) for n in own]] for own in NAMES] if "shared" in mix else [z[k] for k in apart]
    data = [(rng.standard_normal((5, dim)), 3 * rng.standard_normal(5)) for dim in DIMS]
    functions = [height * (F.LeastSquares(A / length, b) + F.Box(-2 * length, 2 * length)) for A, b in data]
    objective = sum(cp.sum_squares(A @ x - b) / 2 for (A, b), x in zip(data, parts, strict=True))
    couplings, limits = [Shared(NAMES)] * ("shared" in mix), []
    if "edges" in mix:
        maps = {(i, j): rng.standard_normal((2, DIMS[i])) for i, j in RING.to_directed().edges}
        couplings.append(EdgeCost(height * F.Distance(length * np.array([1, 0]), 1 / length), maps))
        objective += sum(
            cp.norm(maps[i, j] @ parts[i] - maps[j, i] @ parts[j] - [1, 0]) for i, j in RING.edges
        )
    if "equal" in mix or "limit" in mix:
        matrices, total = [rng.random((2, dim)) for dim in DIMS], np.array([-3.0, 1.0])
        used = sum(A @ x for A, x in zip(matrices, parts, strict=True))
        limits = [used == total if "equal" in mix else used <= total]
        couplings.append(Resource(matrices, length * total, "==" if "equal" in mix else "<="))
    value = cp.Problem(cp.Minimize(objective), [cp.abs(z) <= 2, *limits]).solve("CLARABEL", tol_gap_rel=1e-11)
    return (
        functions,
        couplings,
        length * z.value,
        height * value,
        [-height / length * c.dual_value for c in limits],
    )


def banded(shuffled=False):
    rng = np.random.default_rng(0)
    A = sparse.diags_array([rng.standard_normal(40) for _ in range(4)], offsets=[0, 1, 2, 9], shape=(40, 60))
    return A.tocsc()[:, rng.permutation(60) if shuffled else np.arange(60)], rng.standard_normal(40)
