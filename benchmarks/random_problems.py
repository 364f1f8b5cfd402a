"""Small random problems over all the terms, sets and graphs, judged against Clarabel.

python benchmarks/random_problems.py [COUNT] [FIRST_SEED] [SECONDS_EACH]
python benchmarks/random_problems.py networks [COUNT] [FIRST_SEED] [SECONDS_EACH]

Each is drawn at unit scale, where the oracle solves it, and handed to `solve` in other units.
With `networks`, each also gets a random mix of codecs, faults, schedules, directions, asynchrony and relays.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from time import perf_counter

import cvxpy as cp
import networkx as nx
import numpy as np
from common import print_table, print_verdicts
from joblib import Parallel, delayed

import consensus
from consensus import functions as F
from consensus.errors import muted

GRAPHS = ("path:{}", "ring:{}", "star:{}", "complete:{}")
LOSSES = (
    "squares",
    "logistic",
    "huber",
    "hinge",
    "absolute",
    "poisson",
    "quadratic",
    "centre",
    "distance",
    "linear",
)
SMOOTH_LOSSES = ("squares", "logistic", "huber", "quadratic", "centre", "poisson")
PENALTIES = ("l1", "ridge", "groups")
SETS = ("box", "ball", "half", "affine", "simplex", "polyhedron")
CODECS = ("float32", "float16", "bits:2", "bits:4", "qsgd:1", "qsgd:3", "sign", "top:1", "random:1")
FAULTS = ("loss:0.1", "loss:0.4", "burst:0.1", "burst:0.3", "sleep:0.2", "delay:1", "delay:2", "delay:3")
SCHEDULES = ("matchings", "gossip", "random:0.5")
#: How far a `converged` answer may miss the oracle's objective and the constraints, at unit scale.
ALLOWED = 1e-5


class Drawer:
    """Draws terms of z at unit scale, and ours of x = length z, times `height`."""

    def __init__(self, seed: int) -> None:
        rng = self.rng = np.random.default_rng(seed)
        self.dim, self.z = (dim := int(rng.integers(2, 7))), cp.Variable(dim)
        self.length, self.height = 10.0 ** rng.uniform(-6, 6, 2) if rng.random() < 0.5 else (1.0, 1.0)
        self.inside = rng.dirichlet(np.ones(dim))  # a point of every set, unless one is moved away
        self.data = rng.choice(["plain", "plain", "deficient", "collinear", "columns"])
        self.columns = 10.0 ** rng.uniform(-1.5, 1.5, dim) if self.data == "columns" else np.ones(dim)
        #: Each variable's unit, as a multiple of `length`. Norms and the simplex take none but 1.
        self.units = np.ones(dim)

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        A = self.rng.standard_normal((self.rng.integers(1, 3 * self.dim), self.dim))
        if self.data in ("deficient", "collinear"):
            A[:, -1] = A[:, 0] + 0.01 * A[:, -1] * (self.data == "collinear")
        return A * self.columns, A @ self.inside + self.rng.standard_normal(len(A))

    def term(self, kind: str) -> tuple:
        """Ours, and the oracle's objective and constraints."""
        rng, z, s, (A, b) = self.rng, self.z, self.length, self.rows()
        y, c, w = np.sign(b), rng.standard_normal(self.dim), rng.uniform(0.1, 1)
        counts, half = rng.poisson(2, len(b)), list(range(self.dim // 2))
        groups, point = [half, list(range(len(half), self.dim))], self.inside + 3 * c * (rng.random() < 0.04)
        low, high = point - rng.random(self.dim), point + rng.random(self.dim) * rng.choice([1, 1, 1e4])
        G = rng.standard_normal((rng.integers(1, 6), self.dim))
        room, E = G @ point + rng.random(len(G)), G[: max(1, self.dim // 3)]
        radius = np.linalg.norm(c) + w
        u = self.units if np.ptp(self.units) else self.units[0]
        s = s * u
        return {
            "squares": lambda: (F.LeastSquares(A / s, b), cp.sum_squares(A @ z - b) / 2, []),
            "logistic": lambda: (F.Logistic(A / s, y), cp.sum(cp.logistic(-cp.multiply(y, A @ z))), []),
            "huber": lambda: (F.Huber(A / s, b, w), cp.sum(cp.huber(A @ z - b, w)) / 2, []),
            "hinge": lambda: (F.Hinge(A / s, y), cp.sum(cp.pos(1 - cp.multiply(y, A @ z))), []),
            "absolute": lambda: (F.Absolute(A / s, b), cp.norm1(A @ z - b), []),
            "poisson": lambda: (F.Poisson(A / s, counts), cp.sum(cp.exp(A @ z)) - counts @ A @ z, []),
            "quadratic": lambda: (
                F.Quadratic((A / s).T @ (A / s), c / s),
                cp.sum_squares(A @ z) / 2 + c @ z,
                [],
            ),
            "centre": lambda: (F.SquaredL2(w / s**2, s * c), w * cp.sum_squares(z - c) / 2, []),
            "distance": lambda: (F.Distance(s * c, w / s), w * cp.norm(z - c), []),
            "linear": lambda: (F.Linear(c / s), c @ z, []),
            "l1": lambda: (F.L1(w / s), w * cp.norm1(z), []),
            "ridge": lambda: (F.SquaredL2(w / s**2), w * cp.sum_squares(z) / 2, []),
            "groups": lambda: (F.GroupL1(groups, w / s), w * sum(cp.norm(z[group]) for group in groups), []),
            "box": lambda: (F.Box(s * low, s * high), 0, [z >= low, z <= high]),
            "ball": lambda: (F.Ball(s * (point + c), s * radius), 0, [cp.norm(z - point - c) <= radius]),
            "half": lambda: (F.HalfSpace(G[0] / u, self.length * room[0]), 0, [G[0] @ z <= room[0]]),
            "affine": lambda: (F.AffineSet(E / u, self.length * E @ point), 0, [E @ z == E @ point]),
            "simplex": lambda: (F.Simplex(s), 0, [z >= 0, cp.sum(z) == 1]),
            "polyhedron": lambda: (F.Polyhedron(G / u, self.length * room), 0, [G @ z <= room]),
        }[kind]()


@dataclass
class Drawn:
    graph: object
    functions: list
    oracle: cp.Problem
    drawer: Drawer
    kinds: set[str]


def draw(seed: int) -> Drawn:
    drawer = Drawer(seed)
    rng, nodes = drawer.rng, int(drawer.rng.integers(3, 9))
    menus = [(rng.choice(kinds, rng.integers(1, 3)), rng.choice(chances)) for kinds, chances in (
        (LOSSES, [1.0]), (PENALTIES, [0, 0.5, 1]), (SETS, [0, 0.3, 0.7])
    )]  # fmt: skip
    functions, objective, constraints, kinds = [], 0 * drawer.z[0], [], set()
    for node in range(nodes):
        own = [
            rng.choice(menu) for menu, chance in menus * (1 + (rng.random() < 0.1)) if rng.random() < chance
        ]
        terms = [] if node and rng.random() < 0.15 else [drawer.term(kind) for kind in own]
        functions.append(drawer.height * sum(ours for ours, _, _ in terms) if terms else None)
        objective += sum(value for _, value, _ in terms)
        constraints += [constraint for _, _, listed in terms for constraint in listed]
        kinds |= set(map(str, own)) if terms else set()
    return Drawn(
        rng.choice(GRAPHS).format(nodes),
        functions,
        cp.Problem(cp.Minimize(objective), constraints),
        drawer,
        kinds,
    )


def draw_directed(seed: int, losses: tuple[str, ...] = SMOOTH_LOSSES[:5]) -> Drawn:
    """What the methods for one-way edges take: smooth losses, and the same other terms at every node."""
    drawer = Drawer(seed)
    rng, nodes = drawer.rng, int(drawer.rng.integers(3, 9))
    shared = [drawer.term(kind) for kind in rng.choice(["l1", "box", "ball", "groups"], rng.integers(2))]
    functions, objective, constraints = [], 0, [c for _, _, listed in shared for c in listed]
    loss = str(rng.choice(losses))
    for node in range(nodes):
        terms = shared + ([] if node and rng.random() < 0.15 else [drawer.term(loss), drawer.term("ridge")])
        functions.append(drawer.height * sum(ours for ours, _, _ in terms) if terms else None)
        objective += sum(value for _, value, _ in terms)
    graph = nx.cycle_graph(nodes, nx.DiGraph)
    graph.add_edges_from(
        (i, j) for i, j in rng.integers(nodes, size=(rng.integers(nodes), 2)).tolist() if i != j
    )
    return Drawn(graph, functions, cp.Problem(cp.Minimize(objective), constraints), drawer, {loss})


def draw_network(seed: int) -> dict:
    """Any mix of conditions that some method can serve."""
    rng = np.random.default_rng([seed, 1])
    directed, faults = (
        rng.random() < 0.2,
        [str(fault) for fault in rng.choice(FAULTS, rng.integers(3), replace=False)],
    )
    loses = any(fault.startswith(("loss", "burst")) for fault in faults)
    options = {
        "faults": list({fault.partition(":")[0]: fault for fault in faults}.values()),
        "directed": bool(directed),
        "compress": str(rng.choice(CODECS)) if rng.random() < 0.5 and not (directed and loses) else None,
        "schedule": str(rng.choice(SCHEDULES)) if rng.random() < 0.4 else None,
        "asynchronous": bool(not directed and rng.random() < 0.25),
    }
    repeats = options["schedule"] in (None, "matchings") and not options["asynchronous"]
    return options | {"seed": seed, "stopping": "neighbours" if repeats and rng.random() < 0.2 else "global"}


def judge(
    seed: int, seconds: float, method: str | None = None, networks: bool = False
) -> tuple[str, str, float, int]:
    """Our status; right, false, open or refused; the seconds and the iterations."""
    options = draw_network(seed) if networks else {}
    drawn = draw_directed(seed) if options.get("directed") else draw(seed)
    if method == "relay":
        drawn = draw_directed(seed, SMOOTH_LOSSES)
        drawn.graph = drawn.graph.to_undirected()
        options = {"faults": options.get("faults"), "schedule": options.get("schedule")}
    oracle, drawer, began = drawn.oracle, drawn.drawer, perf_counter()
    try:
        with muted():
            result = consensus.solve(
                drawn.graph, drawn.functions, method, dim=drawer.dim, time_limit=seconds, **options
            )
    except consensus.InputError as error:  # two boxes on one node that do not meet
        if "empty" not in str(error):
            raise
        return "infeasible", "right" if _oracle_status(oracle) == "infeasible" else "false", 0.0, 0
    took, status, expected = perf_counter() - began, str(result.status), _oracle_status(oracle)
    if status in ("max_iter", "time_limit"):
        return status, "open", took, result.iterations
    right = status == expected
    if status == "converged" and expected == "optimal":
        best, drawer.z.value = oracle.value, result.x / drawer.length
        missed = max((np.max(c.violation()) for c in oracle.constraints), default=0)
        right = oracle.objective.value - best <= ALLOWED * (1 + abs(best)) and missed <= ALLOWED * (
            1 + np.abs(drawer.z.value).max()
        )
    elif status == "unbounded" and expected == "optimal" and drawn.kinds & {"logistic", "poisson"}:
        right = _has_no_minimizer(oracle, drawer.z)
    return status, "right" if right else "false", took, result.iterations


def _oracle_status(oracle: cp.Problem) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            oracle.solve(cp.CLARABEL)
        except cp.SolverError:
            oracle.solve(cp.SCS, eps=1e-8)
    return oracle.status.removesuffix("_inaccurate")


def _has_no_minimizer(oracle: cp.Problem, z: cp.Variable) -> bool:
    """A loss that levels off has a finite infimum: a point much further out must then be as good."""
    best, z.value = oracle.objective.value, 10 * z.value
    return bool(np.linalg.norm(z.value) > 50 or oracle.objective.value <= best)


if __name__ == "__main__":
    networks = sys.argv[1:2] == ["networks"]
    given, usual = sys.argv[1 + networks :], ("300", "0", "5") if networks else ("500", "0", "1")
    count, first, seconds = map(float, [*given, *usual[len(given) :]])
    seeds = range(int(first), int(first + count))
    found = Parallel(2)(delayed(judge)(seed, seconds, networks=networks) for seed in seeds)
    tally = Counter((status, verdict) for status, verdict, _, _ in found)
    print_table(["status", "verdict", "problems"], ([*key, number] for key, number in sorted(tally.items())))
    times = [took for _, verdict, took, _ in found if verdict == "right"]
    print(
        f"right within {seconds:g} s: {sum(took <= seconds for took in times)} of {len(found)}; "
        f"median {np.median(times):.2f} s"
    )
    print_verdicts(row[1] for row in found)
    for verdict in ("false", "open"):
        print(verdict, "seeds:", *(seed for seed, row in zip(seeds, found, strict=True) if row[1] == verdict))
