"""Small random problems under one or more couplings, judged against Clarabel.

python benchmarks/random_couplings.py [COUNT] [FIRST_SEED] [SECONDS_EACH]

Each is drawn at unit scale, where the oracle solves it, and handed to `solve` in other units. It gets one of
the `METHODS` and any mix of the `TWISTS`, none of which may change the answer.
"""

import sys
import tempfile
from collections import Counter
from collections.abc import Collection
from functools import partial
from time import perf_counter
from typing import NamedTuple

import cvxpy as cp
import networkx as nx
import numpy as np
from common import print_table, print_verdicts
from joblib import Parallel, delayed
from random_problems import ALLOWED, LOSSES, PENALTIES, SETS, Drawer, _has_no_minimizer, _oracle_status

import consensus
from consensus.couplings import EdgeCost, Resource, Shared
from consensus.errors import muted
from consensus.functions import SquaredL2

GRAPHS = (nx.path_graph, nx.cycle_graph, nx.complete_graph, lambda nodes: nx.star_graph(nodes - 1))
MIXES = ("shared", "edges", "resource", "shared resource", "edges resource", "shared edges")
METHODS = (None, None, "interior-point", "preconditioned")
#: The chance of each.
TWISTS = {
    "one shared x": 0.2,
    "mixed units": 0.4,
    "huge slack": 0.15,
    "warm start": 0.15,
    "changed problem": 0.25,
    "resume": 0.25,
    "lost messages": 0.2,
    "late messages": 0.1,
    "leave and join": 0.2,
}
FAULTS = {
    "lost messages": ["loss:0.2"],
    "late messages": ["delay:1"],
    "leave and join": ["leave:1,at=5", "join:1,at=20"],
}
#: A norm is another function in other units, so under mixed units these kinds stand in.
WITHOUT_NORMS = {"distance": "absolute", "groups": "l1", "ball": "box"}


class Drawn(NamedTuple):
    graph: nx.Graph
    functions: list
    #: The same with one more term at each node.
    changed: list
    couplings: list | None
    dims: np.ndarray
    oracle: cp.Problem
    z: cp.Variable
    #: Our x is z times these.
    lengths: np.ndarray


def draw_twists(seed: int) -> tuple[str | None, set[str]]:
    rng = np.random.default_rng([seed, 2])
    twists = {twist for twist, chance in TWISTS.items() if rng.random() < chance}
    method = METHODS[rng.integers(len(METHODS))]
    return (None if method == "interior-point" and twists & set(FAULTS) else method), twists


def draw(seed: int, twists: Collection[str] = ()) -> Drawn:
    drawer = Drawer(seed)
    rng, nodes = drawer.rng, int(drawer.rng.integers(3, 9))
    graph, mix, dims = GRAPHS[rng.integers(4)](nodes), str(rng.choice(MIXES)), rng.integers(2, 6, nodes)
    pool = 2 * nodes if "shared" in mix else dims.sum()
    apart = np.split(np.arange(dims.sum()), dims.cumsum()[:-1])
    names = [rng.choice(pool, dim, replace=False) for dim in dims] if "shared" in mix else apart
    if "one shared x" in twists:
        mix, pool, dims = "", dims[0], np.full(nodes, dims[0])
        names = [np.arange(pool)] * nodes
    z, inside = cp.Variable(pool), rng.random(pool)
    units = 10.0 ** (np.random.default_rng([seed, 3]).uniform(-4.5, 4.5, pool) * ("mixed units" in twists))

    def terms(kinds: list, variable: cp.Expression, point: np.ndarray, own_units: np.ndarray) -> tuple:
        kinds = [WITHOUT_NORMS.get(kind, kind) if np.ptp(own_units) else kind for kind in kinds]
        drawer.units = own_units
        drawer.z, drawer.dim, drawer.inside, drawer.columns = variable, len(point), point, np.ones(len(point))
        ours, values, limits = zip(*(drawer.term(str(kind)) for kind in kinds), strict=True)
        objective.extend(values)
        constraints.extend(limit for listed in limits for limit in listed)
        return drawer.height * sum(ours)

    objective, constraints, couplings = [0 * z[0]], [], [Shared(names)] * ("shared" in mix)
    menus = [(rng.choice(LOSSES, 2), 1), (["ridge"], rng.choice([0, 1, 1])), (PENALTIES, 0.2)]
    menus.append((rng.choice([kind for kind in SETS if kind != "simplex"], 2), rng.choice([0, 0.3, 0.7])))
    functions = [
        terms(
            [rng.choice(menu) for menu, chance in menus if rng.random() < chance],
            z[own],
            inside[own],
            units[own],
        )
        for own in names
    ]
    if "edges" in mix:
        costs, maps, kind = {}, {}, rng.choice(["l1", "distance", "centre", "box", "ball", "huber"])
        for i, j in graph.edges:
            maps[i, j], maps[j, i] = rng.standard_normal((2, dims[i])), rng.standard_normal((2, dims[j]))
            gaps = (maps[i, j] @ x[names[i]] - maps[j, i] @ x[names[j]] for x in (z, inside))
            costs[i, j] = terms([kind], *gaps, np.ones(2))
        maps = {(i, j): own / units[names[i]] for (i, j), own in maps.items()}
        couplings.append(EdgeCost(costs, maps))
    if "resource" in mix:
        rows, sense = rng.integers(1, 4), str(rng.choice(["==", "<="]))
        matrices = [rng.standard_normal((rows, dim)) for dim in dims]
        used, total = (sum(A @ x[own] for A, own in zip(matrices, names, strict=True)) for x in (z, inside))
        total = total - 30 * (rng.random() < 0.1)
        constraints.append(used == total if sense == "==" else used <= total)
        matrices = [A / units[own] for A, own in zip(matrices, names, strict=True)]
        couplings.append(Resource(matrices, drawer.length * total, sense))
    oracle = cp.Problem(cp.Minimize(sum(objective)), constraints)
    if "huge slack" in twists and couplings:
        sums = [1 / units[own][None] for own in names]
        couplings.append(Resource(sums, [1e12 * drawer.length], "<="))
    lengths = drawer.length * units
    changed = [
        f + SquaredL2(drawer.height / lengths[own] ** 2) for f, own in zip(functions, names, strict=True)
    ]
    return Drawn(graph, functions, changed, couplings or None, dims, oracle, z, lengths)


def twisted(drawn: Drawn, method: str | None, twists: Collection[str], seconds: float) -> consensus.Result:
    dim = drawn.dims if drawn.couplings else drawn.dims[0]
    solve = partial(consensus.solve, drawn.graph, method=method, coupling=drawn.couplings, dim=dim)
    start = solve(drawn.changed, max_iter=500) if "changed problem" in twists else None
    if "warm start" in twists:
        start = solve(drawn.functions, start=start, max_iter=4)
    faults = [fault for twist in sorted(twists) for fault in FAULTS.get(twist, [])]
    solve = partial(solve, drawn.functions, start=start, faults=faults, time_limit=seconds)
    if "resume" in twists:
        with tempfile.TemporaryDirectory() as folder:
            solve(max_iter=7, checkpoint=folder)
            return solve(checkpoint=folder, resume=True)
    return solve()


def judge(seed: int, seconds: float, run: tuple | None = None) -> tuple[str, str, float]:
    """Return our status; right, false, open or refused; and the seconds. `run` is a method and twists."""
    method, twists = run or draw_twists(seed)
    drawn = draw(seed, twists)
    oracle, z = drawn.oracle, drawn.z
    began = perf_counter()
    try:
        with muted():
            result = twisted(drawn, method, twists, seconds)
    except consensus.InputError as refusal:
        return str(refusal), "refused", 0.0
    took, status, expected = perf_counter() - began, str(result.status), _oracle_status(oracle)
    if status in ("max_iter", "time_limit", "stalled"):
        return f"{status}, where Clarabel says {expected}", "open", took
    right = status == expected or (status, expected) == ("least_squares", "infeasible")
    if status == "unbounded" and expected == "optimal":  # a loss that levels off has no minimizer
        right = _has_no_minimizer(oracle, z)
    if status == "converged" and expected == "optimal":
        best, found = oracle.value, np.zeros(z.size)
        found[result.variables or slice(None)] = result.x
        z.value = found = found / drawn.lengths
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
    print_verdicts(row[1] for row in found)
    for verdict in ("false", "open"):
        print(verdict, "seeds:", *(seed for seed, row in zip(seeds, found, strict=True) if row[1] == verdict))
