"""Small random problems under one or more couplings, judged against Clarabel.

python benchmarks/random_couplings.py [COUNT] [FIRST_SEED] [SECONDS_EACH]

Each is drawn at unit scale, where the oracle solves it, and handed to `solve` in other units. The seeds take
turns at the `TWISTS`, each of which must leave the answer as it is.
"""

import sys
import tempfile
from collections import Counter
from functools import partial
from time import perf_counter

import cvxpy as cp
import networkx as nx
import numpy as np
from common import print_table
from joblib import Parallel, delayed
from random_problems import ALLOWED, LOSSES, PENALTIES, SETS, Drawer, _has_no_minimizer, _oracle_status

import consensus
from consensus.couplings import EdgeCost, Resource, Shared
from consensus.errors import muted

GRAPHS = (nx.path_graph, nx.cycle_graph, nx.complete_graph, lambda nodes: nx.star_graph(nodes - 1))
MIXES = ("shared", "edges", "resource", "shared resource", "edges resource", "shared edges")
#: By name, the options of the run.
TWISTS = {
    "default": {},
    "interior-point": {"method": "interior-point"},
    "splitting": {"method": "preconditioned"},
    "huge slack": {},
    "warm start": {},
    "resume": {},
    "lost messages": {"faults": "loss:0.2"},
    "leave and join": {"faults": ["leave:1,at=5", "join:1,at=20"]},
}


def draw(seed: int) -> tuple:
    drawer = Drawer(seed)
    rng, nodes = drawer.rng, int(drawer.rng.integers(3, 9))
    graph, mix, dims = GRAPHS[rng.integers(4)](nodes), str(rng.choice(MIXES)), rng.integers(2, 6, nodes)
    pool = 2 * nodes if "shared" in mix else dims.sum()
    apart = np.split(np.arange(dims.sum()), dims.cumsum()[:-1])
    names = [rng.choice(pool, dim, replace=False) for dim in dims] if "shared" in mix else apart
    z, inside = cp.Variable(pool), rng.random(pool)

    def terms(kinds: list, variable: cp.Expression, point: np.ndarray) -> tuple:
        drawer.z, drawer.dim, drawer.inside, drawer.columns = variable, len(point), point, np.ones(len(point))
        ours, values, limits = zip(*(drawer.term(str(kind)) for kind in kinds), strict=True)
        objective.extend(values)
        constraints.extend(limit for listed in limits for limit in listed)
        return drawer.height * sum(ours)

    objective, constraints, couplings = [0 * z[0]], [], [Shared(names)] * ("shared" in mix)
    menus = [(rng.choice(LOSSES, 2), 1), (["ridge"], rng.choice([0, 1, 1])), (PENALTIES, 0.2)]
    menus.append((rng.choice([kind for kind in SETS if kind != "simplex"], 2), rng.choice([0, 0.3, 0.7])))
    functions = [
        terms([rng.choice(menu) for menu, chance in menus if rng.random() < chance], z[own], inside[own])
        for own in names
    ]
    if "edges" in mix:
        costs, maps, kind = {}, {}, rng.choice(["l1", "distance", "centre", "box", "ball", "huber"])
        for i, j in graph.edges:
            maps[i, j], maps[j, i] = rng.standard_normal((2, dims[i])), rng.standard_normal((2, dims[j]))
            gaps = (maps[i, j] @ x[names[i]] - maps[j, i] @ x[names[j]] for x in (z, inside))
            costs[i, j] = terms([kind], *gaps)
        couplings.append(EdgeCost(costs, maps))
    if "resource" in mix:
        rows, sense = rng.integers(1, 4), str(rng.choice(["==", "<="]))
        matrices = [rng.standard_normal((rows, dim)) for dim in dims]
        used, total = (sum(A @ x[own] for A, own in zip(matrices, names, strict=True)) for x in (z, inside))
        total = total - 30 * (rng.random() < 0.1)
        constraints.append(used == total if sense == "==" else used <= total)
        couplings.append(Resource(matrices, drawer.length * total, sense))
    oracle = cp.Problem(cp.Minimize(sum(objective)), constraints)
    return graph, functions, couplings, dims, oracle, z, drawer.length


def twisted(
    twist: str,
    graph: nx.Graph,
    functions: list,
    couplings: list,
    dims: np.ndarray,
    length: float,
    seconds: float,
) -> consensus.Result:
    if twist == "huge slack":
        couplings = [*couplings, Resource([np.ones((1, dim)) for dim in dims], [1e12 * length], "<=")]
    solve = partial(consensus.solve, graph, functions, coupling=couplings, dim=dims, time_limit=seconds)
    if twist == "warm start":
        return solve(start=solve(max_iter=4))
    if twist == "resume":
        with tempfile.TemporaryDirectory() as folder:
            solve(max_iter=3, checkpoint=folder)
            return solve(checkpoint=folder, resume=True)
    return solve(**TWISTS[twist])


def judge(seed: int, seconds: float, twist: str | None = None) -> tuple[str, str, float]:
    graph, functions, couplings, dims, oracle, z, length = draw(seed)
    began = perf_counter()
    with muted():
        twist = twist or list(TWISTS)[seed % len(TWISTS)]
        result = twisted(twist, graph, functions, couplings, dims, length, seconds)
    took, status, expected = perf_counter() - began, str(result.status), _oracle_status(oracle)
    if status in ("max_iter", "time_limit", "stalled"):
        return f"{status}, where Clarabel says {expected}", "open", took
    right = status == expected or (status, expected) == ("least_squares", "infeasible")
    if status == "unbounded" and expected == "optimal":  # a loss that levels off has no minimizer
        right = _has_no_minimizer(oracle, z)
    if status == "converged" and expected == "optimal":
        best, found = oracle.value, np.zeros(z.size)
        found[result.variables or slice(None)] = result.x / length
        z.value = found
        missed = max((np.max(c.violation()) for c in oracle.constraints), default=0)
        right = oracle.objective.value - best <= ALLOWED * (1 + abs(best))
        right &= missed <= ALLOWED * (1 + np.abs(found).max())
    return status, "right" if right else "false", took


if __name__ == "__main__":
    count, first, seconds = map(float, [*sys.argv[1:], *("300", "0", "5")[len(sys.argv) - 1 :]])
    seeds = range(int(first), int(first + count))
    found = Parallel(2)(delayed(judge)(seed, seconds) for seed in seeds)
    tally = Counter((status, verdict) for status, verdict, _ in found)
    print_table(["status", "verdict", "problems"], ([*key, number] for key, number in sorted(tally.items())))
    for verdict in ("false", "open"):
        print(verdict, "seeds:", *(seed for seed, row in zip(seeds, found, strict=True) if row[1] == verdict))
