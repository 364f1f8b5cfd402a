"""The whole bill, with every global reduction in it.

python benchmarks/bill.py savings    # what bits:2 saves in a whole `solve`
python benchmarks/bill.py winners    # the default against the methods that all-reduce
"""

import sys

import numpy as np
from common import print_table
from joblib import Parallel, delayed
from rivals import lasso_weight
from sizes import correlated
from sklearn import datasets

import consensus
from consensus import functions as F
from consensus.display import size

YARDSTICKS = ("allreduce-newton", "allreduce-lbfgs", "allreduce-admm")
CAP = 5000


def standardized(load) -> tuple[np.ndarray, np.ndarray]:
    A, b = load(return_X_y=True)
    return np.c_[(A - A.mean(axis=0)) / A.std(axis=0), np.ones(len(b))], b


def dealt(A: np.ndarray, b: np.ndarray, nodes: int, loss=F.LeastSquares) -> list:
    """Contiguous rows, with l2 = 1 in all."""
    return [
        loss(*own) + F.SquaredL2(1 / nodes)
        for own in zip(*(np.array_split(part, nodes) for part in (A, b)), strict=True)
    ]


def savings() -> None:
    rows = []
    for name, graph, nodes, (A, b) in (
        ("diabetes, d = 11", "ring:32", 32, standardized(datasets.load_diabetes)),
        *((f"correlated, d = {d:,}", "grid:4x4", 16, correlated(8000, d)) for d in (100, 300, 400, 1200)),
    ):
        plain, coded = (
            consensus.solve(graph, dealt(A, b, nodes), compress=c).communication for c in (None, "bits:2")
        )
        share = f"{plain.reduction_bytes / plain.overall_bytes:.0%}"
        rows.append(
            [
                name,
                graph,
                size(plain.overall_bytes),
                share,
                size(coded.overall_bytes),
                f"{plain.overall_bytes / coded.overall_bytes:.1f}",
            ]
        )
    print_table(["ridge on", "graph", "plain", "of which reductions", "bits:2", "times fewer"], rows)


def cases() -> dict[str, dict]:
    diabetes, (rows, labels) = standardized(datasets.load_diabetes), standardized(datasets.load_breast_cancer)
    ridge, logistic = dealt(*diabetes, 16), dealt(rows, 2.0 * labels - 1, 16, F.Logistic)
    normals = np.random.default_rng(0).standard_normal((16, 11))
    return {
        "ridge, d = 11": {"functions": ridge},
        "logistic, d = 31": {"functions": logistic},
        "ridge, d = 1,000": {"functions": dealt(*correlated(4000, 1000), 16)},
        "lasso, a penalty that all share": {"functions": [f + F.L1(lasso_weight(True) / 16) for f in ridge]},
        "hinge, kinks that differ by node": {
            "functions": dealt(rows, 2.0 * labels - 1, 16, F.Hinge),
            "accuracy": 1e-4,
        },
        "ridge, a half-space for each node": {
            "functions": [f + F.HalfSpace(a, 1) for f, a in zip(ridge, normals, strict=True)]
        },
        "logistic, `bits:2`": {"functions": logistic, "compress": "bits:2"},
        "logistic, `loss:0.3`": {"functions": logistic, "faults": "loss:0.3"},
        "logistic, `gossip`": {"functions": logistic, "schedule": "gossip"},
        "ridge, `directed-exponential:16`": {
            "functions": ridge,
            "graph": "directed-exponential:16",
            "directed": True,
        },
    }


def costs(given: dict) -> list[str]:
    """Return the cells of the untuned default and `relay`, and of the methods that all-reduce, tuned."""

    def cell(outcome) -> str:
        cost = f"{'> ' * (not outcome.reached)}{outcome.overall_rounds:,} ({size(outcome.overall_bytes)})"
        return "" if outcome.status == "refused" else cost

    given = {"graph": "grid:4x4", "max_iter": CAP, "progress": False} | given
    imperfect = given.keys() & {"compress", "faults", "schedule"}
    default = "push-pull" if "directed" in given else "edgewise" if imperfect else "preconditioned"
    ours = consensus.compare(methods=default, **given | {"max_iter": 20 * CAP})
    others = consensus.compare(methods=["relay", *YARDSTICKS], tune=True, reference=ours.reference, **given)
    return [cell(outcome) for outcome in (*ours, *others)]


def winners() -> None:
    named = cases()
    found = Parallel(2)(map(delayed(costs), named.values()))
    rows = ([name, *cells] for name, cells in zip(named, found, strict=True))
    print_table(["case", "the default", *(f"`{name}`" for name in ("relay", *YARDSTICKS))], rows)


if __name__ == "__main__":
    {"savings": savings, "winners": winners}[sys.argv[1]]()
