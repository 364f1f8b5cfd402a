"""Exchanges of the default method for one logistic loss: built in, and known by its gradient alone."""

import numpy as np
from common import print_table
from scipy.special import expit
from sklearn import datasets

import consensus
from consensus.functions import Logistic, Smooth, SquaredL2


def by_gradient(A: np.ndarray, y: np.ndarray) -> Smooth:
    return Smooth(
        lambda x: np.logaddexp(0, -y * (A @ x)).sum(), lambda x: -A.T @ (y * expit(-y * (A @ x))), dim=30
    )


raw, labels = datasets.load_breast_cancer(return_X_y=True)
rows = []
for name, features in (("standardized", (raw - raw.mean(axis=0)) / raw.std(axis=0)), ("raw", raw)):
    for graph, nodes in (("ring:8", 8), ("grid:4x4", 16)):
        shares = list(
            zip(np.array_split(features, nodes), np.array_split(2.0 * labels - 1, nodes), strict=True)
        )
        built_in, own = (
            consensus.compare(
                graph, [loss(*share) + SquaredL2(1 / nodes) for share in shares], ["preconditioned"]
            )["preconditioned"].overall_rounds
            for loss in (Logistic, by_gradient)
        )
        rows.append([name, graph, built_in, own, f"{own / built_in:.2f}"])
print_table(["features", "graph", "built in", "by gradient", "ratio"], rows)
