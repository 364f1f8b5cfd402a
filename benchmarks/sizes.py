"""The two default methods at the sizes of real data sets, against scikit-learn on all the rows at once.

python benchmarks/sizes.py W8A [ROW ...]       # seconds, on one thread
mpiexec -n 2 python benchmarks/sizes.py W8A    # the same on 2 ranks
python benchmarks/sizes.py cliff               # rounds against the dimension
python benchmarks/sizes.py memory              # the peak against the rows
"""

import sys
import tracemalloc
from itertools import pairwise
from time import perf_counter

import numpy as np
from common import print_table
from scipy import sparse
from sklearn import datasets, linear_model, preprocessing
from threadpoolctl import threadpool_limits

import consensus
from consensus import functions as F

GRAPH, NODES = "grid:4x4", 16
#: `relay` is left out, as it takes many times as long on each of these.
METHODS = ("preconditioned", "edgewise")


def correlated(rows: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Features with 90% of their variance in 20 common factors, and a noisy response to 5% of them."""
    rng = np.random.default_rng(0)
    A = np.sqrt(0.9 / 20) * rng.standard_normal((rows, 20)) @ rng.standard_normal((20, dim))
    A += np.sqrt(0.1) * rng.standard_normal((rows, dim))
    signal = A @ (rng.standard_normal(dim) * (rng.random(dim) < 0.05))
    return A, signal / signal.std() * 2 + rng.standard_normal(rows)


def text(rows: int, dim: int) -> tuple[sparse.csr_array, np.ndarray]:
    """75 words a row by Zipf's law, weighted by tf-idf, in rows of norm 1."""
    rng, chances = np.random.default_rng(0), 1 / np.arange(10, dim + 10)
    words = rng.choice(dim, rows * 75, p=chances / chances.sum()).astype(np.int32)
    owners = np.repeat(np.arange(rows, dtype=np.int32), 75)
    counts = sparse.csr_array((np.ones(len(words)), (owners, words)), (rows, dim))
    rarity = np.log((1 + rows) / (1 + np.bincount(counts.indices, minlength=dim))) + 1
    A = sparse.csr_array(preprocessing.normalize(counts.multiply(rarity).tocsr()))
    return A, 3 * A @ rng.standard_normal(dim) + rng.standard_normal(rows)


def w8a(path: str) -> tuple[sparse.csr_array, np.ndarray]:
    A, b = datasets.load_svmlight_file(path)
    order = np.random.default_rng(0).permutation(len(b))
    return sparse.csr_array(A)[order], b[order]


def dealt(kind: type, A, b: np.ndarray, penalty) -> list:
    ends = np.linspace(0, len(b), NODES + 1).astype(int)
    return [kind(A[start:end], b[start:end]) + penalty for start, end in pairwise(ends)]


def logistic(A, response: np.ndarray):
    b = np.where(response > 0, 1.0, -1.0)
    fit = linear_model.LogisticRegression(fit_intercept=False, solver="newton-cg", max_iter=1000)
    return dealt(
        F.Logistic, A, b, F.SquaredL2(1 / NODES)
    ), lambda tol: fit.set_params(tol=tol).fit(A, b).coef_[0]


def lasso(A: np.ndarray, b: np.ndarray):
    weight = 0.02 * np.abs(A.T @ b).max()
    fit = linear_model.Lasso(weight / len(b), fit_intercept=False, precompute=True, max_iter=100_000)
    return dealt(
        F.LeastSquares, A, b, F.L1(weight / NODES)
    ), lambda tol: fit.set_params(tol=tol).fit(A, b).coef_


def row(name: str, functions: list, centralized) -> list[object] | None:
    """scikit-learn is timed at the loosest power of ten that brings it within 1e-6."""
    reference = centralized(1e-13).copy()
    for power in range(3, 14):
        began, x = perf_counter(), centralized(10.0**-power)
        theirs = perf_counter() - began
        if np.linalg.norm(x - reference) <= 1e-6 * np.linalg.norm(reference):
            break
    best, ours = None, 120.0
    for method in METHODS:
        found = consensus.compare(GRAPH, functions, method, reference=reference, time_limit=ours)
        (outcome,) = found
        if outcome.reached and outcome.seconds + outcome.setup_seconds < ours:
            best, ours = outcome, outcome.seconds + outcome.setup_seconds
    chosen = consensus.solve(GRAPH, functions, max_iter=0).parameters
    metric = f"{chosen['metric']} {chosen.get('rank', '')}".strip()
    cells = [name, f"`{best.method}`", metric, best.overall_rounds]
    return [*cells, f"{ours:.1f}", f"{theirs:.2f}", f"{ours / theirs:.1f}"] if found.leads else None


def seconds(path: str, chosen: list[int]) -> None:
    problems = {
        "logistic, w8a": lambda: logistic(*w8a(path)),
        "logistic, dense 8,000 × 784": lambda: logistic(*correlated(8000, 784)),
        "lasso, dense 8,000 × 2,000": lambda: lasso(*correlated(8000, 2000)),
        "logistic, sparse 20,000 × 5,000": lambda: logistic(*text(20_000, 5000)),
        "logistic, sparse 20,000 × 47,000": lambda: logistic(*text(20_000, 47_000)),
    }
    with threadpool_limits(1):
        rows = [row(name, *make()) for i, (name, make) in enumerate(problems.items()) if i in chosen]
    if all(rows):
        print_table(
            ["problem", "method", "metric", "overall rounds", "seconds", "scikit-learn", "ratio"], rows
        )


def cliff() -> None:
    dims, rounds = (75, 150, 300, 301, 600, 1200, 2400), []
    for dim in dims:
        A, b = correlated(8000, dim)
        reference = np.linalg.solve(A.T @ A + np.eye(dim), A.T @ b)
        functions = dealt(F.LeastSquares, A, b, F.SquaredL2(1 / NODES))
        rounds += [
            o.overall_rounds
            for o in consensus.compare(GRAPH, functions, "preconditioned", reference=reference)
        ]
    print_table(["d", *map(str, dims)], [["overall rounds", *rounds]])


def memory() -> None:
    """What `solve` allocates at its peak, over 40 iterations, beside the caller's own copy of the data."""
    rows = []
    for name, make, counts, dim in (
        ("dense", correlated, (8000, 80_000), 784),
        ("sparse", text, (20_000, 200_000), 5000),
    ):
        for count in counts:
            A, response = make(count, dim)
            functions, size = logistic(A, response)[0], 12 * A.nnz if sparse.issparse(A) else A.nbytes
            tracemalloc.start()
            consensus.solve(GRAPH, functions, max_iter=40, progress=False)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            rows.append(
                [
                    f"{name} {count:,} × {dim:,}",
                    *(f"{n / 1e6:,.0f}" for n in (size, peak)),
                    f"{peak / size:.1f}",
                ]
            )
    print_table(["logistic", "data, MB", "peak, MB", "ratio"], rows)


if __name__ == "__main__":
    if sys.argv[1] == "cliff":
        cliff()
    elif sys.argv[1] == "memory":
        memory()
    else:
        seconds(sys.argv[1], [*map(int, sys.argv[2:])] or list(range(5)))
