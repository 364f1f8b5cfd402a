"""Warm starts, a node that leaves, and tracking a stream beside tvopt.   python benchmarks/change.py"""

import networkx as nx
import numpy as np
from common import print_table
from sklearn.datasets import load_breast_cancer, load_diabetes

import consensus
from consensus.functions import L1, LeastSquares, Logistic, SquaredL2

GRAPHS = {
    "ring:32": nx.cycle_graph(32),
    "grid:4x8": nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 8)),
    "regular:32": nx.random_regular_graph(3, 32, seed=0),
}
NODES, DRAWS, STEPS, SAMPLES = 32, 5, 5, 150


def standardized(load):
    X, y = load(return_X_y=True)
    return np.c_[(X - X.mean(axis=0)) / X.std(axis=0), np.ones(len(X))], y


def dealt(loss, X, y, penalty):
    return [
        loss(A, b) + penalty for A, b in zip(np.array_split(X, NODES), np.array_split(y, NODES), strict=True)
    ]


def rounds(graph, functions, accuracy, **options):
    """Exchanges with set-up, and overall rounds."""
    (outcome,) = consensus.compare(graph, functions, ["preconditioned"], accuracy=accuracy, **options)
    assert outcome.reached
    return np.array([outcome.exchanges, outcome.overall_rounds])


def shares(warm, cold):
    return [f"{share:.2f}" for share in warm / cold]


def changed_rows(graph, loss, X, y, penalty, first):
    warm = cold = 0
    for seed in range(DRAWS):
        rows, rng = np.arange(len(y)), np.random.default_rng(seed)
        rows[rng.choice(len(y), len(y) // 100, replace=False)] = rng.choice(len(y), len(y) // 100)
        functions = dealt(loss, X[rows], y[rows], penalty)
        warm, cold = warm + rounds(graph, functions, 1e-4, start=first), cold + rounds(graph, functions, 1e-4)
    return shares(warm, cold)


def after_a_leave(graph, functions):
    at, rest = 2000, graph.subgraph(set(graph) - {5})
    (outcome,) = consensus.compare(graph, functions, ["preconditioned"], faults=f"leave:5,at={at}")
    before = next(point for point in outcome.points() if point[0] == at)
    warm = np.array([outcome.exchanges - before[1], outcome.overall_rounds - before[6]])
    return shares(warm, rounds(rest, {node: functions[node] for node in rest}, 1e-6))


def warm_starts():
    diabetes, (X, y) = standardized(load_diabetes), standardized(load_breast_cancer)
    problems = {
        "ridge": (LeastSquares, *diabetes, SquaredL2(1 / NODES)),
        "lasso": (LeastSquares, *diabetes, L1(500 / NODES)),
        "logistic": (Logistic, X, 2.0 * y - 1, SquaredL2(1 / NODES)),
    }
    for name, problem in problems.items():
        for spec, graph in GRAPHS.items():
            first = consensus.solve(graph, dealt(*problem))
            again = consensus.solve(graph, dealt(*problem), start=first)
            same = f"{again.communication.total_exchanges} of {first.communication.total_exchanges}"
            yield (
                name,
                spec,
                same,
                *changed_rows(graph, *problem, first),
                *after_a_leave(graph, dealt(*problem)),
            )


def lasso_paths():
    X, y = standardized(load_diabetes)
    y = y - y.mean()
    for spec, graph in GRAPHS.items():
        warm, cold, last = 0, 0, None
        for weight in 0.9 * np.abs(X.T @ y).max() * np.geomspace(1, 0.01, 20):
            functions = dealt(LeastSquares, X, y, L1(weight / NODES))
            warm, cold = (
                warm + rounds(graph, functions, 1e-4, start=last),
                cold + rounds(graph, functions, 1e-4),
            )
            last = consensus.solve(graph, functions, start=last)
        yield spec, *shares(warm, cold)


def stream(dim, rows, samples):
    """Each node has a window of rows, and a new sample replaces its oldest. The truth drifts."""
    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((NODES, rows, dim)), rng.standard_normal(dim)
    b = A @ truth
    for sample in range(samples):
        truth = truth + 0.02 * rng.standard_normal(dim)
        A[:, sample % rows] = rng.standard_normal((NODES, dim))
        b[:, sample % rows] = A[:, sample % rows] @ truth + 0.1 * rng.standard_normal(NODES)
        yield A.copy(), b.copy(), np.linalg.lstsq(A.reshape(-1, dim), b.ravel())[0]


def tracking_error(points, data):
    errors = [
        np.linalg.norm(x - best, axis=1).max() / np.linalg.norm(best)
        for x, (*_, best) in zip(points, data, strict=True)
    ]
    return np.mean(errors[len(errors) // 2 :])


def ours(graph, data):
    """Each sample's iterates, and what one sample sends."""
    points = []
    with consensus.Solver(graph, LeastSquares(*data[0][:2])) as solver:
        before = solver.communication.overall_rounds
        for A, b, _ in data:
            solver.update(LeastSquares(A, b))
            solver.step(STEPS)
            points.append(solver.local)
        return points, (solver.communication.overall_rounds - before) // len(data)


def tvopt_points(graph, data, name, step):
    from tvopt import costs, distributed_solvers, networks

    network, x = networks.Network(nx.to_numpy_array(graph)), 0
    for A, b, _ in data:
        local = [costs.Quadratic(own.T @ own, -(own.T @ t)[:, None]) for own, t in zip(A, b, strict=True)]
        problem = {"f": costs.SeparableCost(local), "network": network}
        x = getattr(distributed_solvers, name)(problem, step, x_0=x, num_iter=STEPS)
        yield x[:, 0].T


def tracking():
    data = list(stream(10, 20, SAMPLES))
    for spec, graph in GRAPHS.items():
        points, sent = ours(graph, data)
        with np.errstate(all="ignore"):
            tried = {
                (name, step): np.nan_to_num(
                    tracking_error(tvopt_points(graph, data, name, step), data), nan=np.inf
                )
                for name in ("dpgm", "pg_extra", "nids", "aug_dgm")
                for step in 0.032 / 2 ** np.arange(7)
            }
        name, step = min(tried, key=tried.get)
        own = tracking_error(points, data)
        yield (
            spec,
            f"{own:.1e}",
            sent,
            f"{tried[name, step]:.1e}",
            f"{name}, {step:g}",
        )


if __name__ == "__main__":
    both = ("exchanges", "overall rounds")
    head = [
        "problem",
        "graph",
        "same problem: exchanges",
        *(f"{c}: {k}" for c in ("1% changed", "a node left") for k in both),
    ]
    print_table(head, warm_starts())
    print_table(["20 penalties on", *both], lasso_paths())
    print_table(["graph", "our error", "overall rounds a sample", "tvopt's error", "its best"], tracking())
