"""What compression saves and loss costs: on the suite of rivals.py, and on FedNL's a1a problem.

python benchmarks/imperfect.py suite
python benchmarks/imperfect.py rivals [--every 7] [--cap 5000]
python benchmarks/imperfect.py a1a FILE
"""

import argparse
from statistics import geometric_mean

import numpy as np
from common import print_table
from joblib import Parallel, delayed
from rivals import CASES, fitted
from sklearn import datasets, linear_model

import consensus
from consensus.functions import Logistic, SquaredL2

OURS = "edgewise(compress=bits:2)"
CONDITIONS = (
    *("", "compress=bits:2", "compress=sign", "faults=loss:0.3", "compress=bits:2, faults=loss:0.3"),
    "faults=loss:0.9",
)
LEAD = [f"lead(compress={codec})" for codec in ("bits:1", "bits:2", "qsgd:2", "bits:3")]


def spread_of(ratios: list[float]) -> str:
    return f"{geometric_mean(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def run(cases: list[tuple], methods: list[str], arguments: argparse.Namespace) -> list[list]:
    return Parallel(arguments.jobs)(delayed(fitted)(*case, methods, 1e-6, arguments.cap) for case in cases)


def suite(arguments: argparse.Namespace) -> None:
    methods = [f"edgewise({setting})" for setting in CONDITIONS]
    found = run(CASES[:: arguments.every], ["preconditioned", *methods], arguments)
    rows = [
        [
            f"`{method}`",
            spread_of([case[column].overall_rounds / case[0].overall_rounds for case in found]),
            spread_of([case[0].overall_bytes / case[column].overall_bytes for case in found]),
            f"{sum(case[column].reached for case in found)} of {len(found)}",
        ]
        for column, method in enumerate(methods, 1)
    ]
    print_table(["method", "times the overall rounds", "times fewer bytes", "reached"], rows)


def rivals(arguments: argparse.Namespace) -> None:
    """A run that was cut off counts with the bytes that it had sent, which flatters it."""
    found = run(CASES[:: arguments.every], [OURS, "relaxed-admm(compress=bits:2)", *LEAD], arguments)
    rows = []
    for name, columns in (
        ("`lead` at its best width", slice(2, None)),
        ("`relaxed-admm` at 2 bits", slice(1, 2)),
    ):
        ratios = [
            min(o.overall_bytes for o in case[columns] if o.status != "diverged") / case[0].overall_bytes
            for case in found
        ]
        reached = sum(any(o.reached for o in case[columns]) for case in found)
        rows.append([name, spread_of(ratios), f"{reached} of {len(found)}"])
    print_table(["tuned rival", "times our bytes", "reached"], rows)


def a1a(arguments: argparse.Namespace) -> None:
    features, labels = (part[:1600] for part in datasets.load_svmlight_file(arguments.file, n_features=123))
    fit = linear_model.LogisticRegression(C=1 / 1.6, fit_intercept=False, solver="newton-cholesky", tol=1e-13)
    reference = fit.fit(features.toarray(), labels).coef_[0]
    functions = Logistic(features.toarray().reshape(16, 100, 123), np.reshape(labels, (16, 100))) + SquaredL2(
        0.1
    )
    found = consensus.compare("ring:16", functions, ["preconditioned", OURS], reference=reference)
    rows = [
        [
            f"`{o.method}`",
            o.status,
            o.overall_rounds,
            f"{o.overall_bytes * 8e-6 / 32:.3f}",
            f"{o.setup_bytes / o.overall_bytes:.0%}",
        ]
        for o in found
    ]
    print_table(["method", "status", "overall rounds", "Mbit per directed link", "of which curvature"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (suite, rivals, a1a)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("file", nargs="?", help="a1a, in LIBSVM's format")
    parser.add_argument("--every", type=int, default=1, help="take only every so-manieth case")
    parser.add_argument("--cap", type=int, default=20_000, help="iterations after which a run is given up")
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    parts[given.part](given)
