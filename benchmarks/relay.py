"""`relay` beside the default and an all-reduce: overall rounds and MB until every node is within 1e-6.

python benchmarks/relay.py
"""

import numpy as np
from common import print_table
from sklearn.datasets import load_breast_cancer, load_diabetes

import consensus
from consensus.errors import muted
from consensus.functions import Huber, LeastSquares, Logistic, Poisson, SquaredL2

GRAPHS = {"ring:32": 32, "grid:6x6": 36, "karate": 34}
METHODS = ["relay", "preconditioned", "allreduce-newton"]
ACCURACY = 1e-6


def standardized(rows):
    return np.column_stack([(rows - rows.mean(axis=0)) / rows.std(axis=0), np.ones(len(rows))])


def losses():
    (patients, progress), (tumours, kinds) = (
        load(return_X_y=True) for load in (load_diabetes, load_breast_cancer)
    )
    yield "ridge", LeastSquares, standardized(patients), progress
    yield "logistic", Logistic, standardized(tumours), 2.0 * kinds - 1
    yield "Poisson", Poisson, standardized(patients), progress
    yield "Huber", Huber, standardized(patients), progress


def rows():
    for name, loss, A, b in losses():
        for graph, nodes in GRAPHS.items():
            shards = zip(np.array_split(A, nodes), np.array_split(b, nodes), strict=True)
            functions = [loss(*shard) + SquaredL2(1 / nodes) for shard in shards]
            with muted():
                runs = list(consensus.compare(graph, functions, METHODS, accuracy=ACCURACY))
            assert all(own.status == "converged" for own in runs)
            costs = [f"{run.overall_rounds:,} ({run.overall_bytes / 1e6:.2g})" for run in runs]
            yield f"{name}, {graph}", *costs


if __name__ == "__main__":
    print_table(["problem", *METHODS], rows())
