"""The runs whose checkpoints release 42b91c8 wrote into `42b91c8/checkpoints`, using only its public names.

`expected.json` holds what that release made of each run when it was not interrupted.
"""

import numpy as np
from support import regression

import consensus
from consensus import functions as F

A, B = regression(6)
RIDGE, LOGISTIC, HINGE = (
    kind(A, np.sign(B)) + F.SquaredL2(0.1) for kind in (F.LeastSquares, F.Logistic, F.Hinge)
)
WIDE = regression(6, dim=16, rows=8)
CORRELATED = F.Logistic(WIDE[0] + 5 * WIDE[0][:, :, :1], np.sign(WIDE[1])) + F.SquaredL2(0.1)
DIRECTED = {"graph": "directed-ring:6", "directed": True, "tau": 0.002}
NAMES = (
    "preconditioned primal pdhg accelerated accelerated-pdhg randomized dgd pg-extra nids admm "
    "gradient-tracking edgewise relaxed-admm lead choco apapc newton-gossip push-pull push-diging"
)
SETS = F.Ball(0, 0.5) + F.Box(-1, 1) + F.HalfSpace([1, 1, 1], 0.1) + F.AffineSet([[0, 1, 1]], [0])
PENALTIES = F.ElasticNet(0.1, 0.1) + F.GroupL1([[0], [1, 2]], 0.1) + F.Distance(np.ones(3), 0.1)


def dropping(k):
    return [(i, (i + 1) % 6) for i in range(6 if k < 20 else 5)]


#: name -> the arguments of `solve`. Each was saved at iteration 37.
RUNS = {
    **{name: {"method": name} for name in NAMES.split()},
    "hinge": {"functions": HINGE},
    "sets": {"functions": RIDGE + SETS},
    "penalties": {"functions": F.Huber(A, B) + PENALTIES + F.Linear([0.1, 0, 0]) + F.Quadratic(np.eye(3))},
    "neighbours": {"stopping": "neighbours", "faults": "loss:0.2"},
    "bits": {"functions": LOGISTIC, "compress": "bits:2"},
    "float16": {"compress": "float16", "faults": "burst:0.1"},
    "faults": {"functions": LOGISTIC, "faults": "loss:0.2+sleep:0.1+noise:1e-9"},
    "delay": {"faults": "delay:2", "compress": "qsgd:3"},
    "primal-coded": {"method": "primal", "compress": "bits:3", "faults": "loss:0.1+delay:1"},
    "nids-late": {"method": "nids", "compress": "float32", "faults": "delay:1"},
    "matchings": {"functions": LOGISTIC, "schedule": "matchings"},
    "gossip": {"schedule": "gossip", "compress": "bits:2", "faults": "loss:0.2"},
    "function": {"schedule": dropping},
    "tracking": {"method": "gradient-tracking", "schedule": "random:0.7", "faults": "delay:1"},
    "directed": DIRECTED,
    "directed-loss": DIRECTED | {"faults": "loss:0.2"},
    "directed-delay": DIRECTED | {"faults": "delay:1", "method": "push-diging"},
    "directed-coded": DIRECTED | {"compress": "bits:4"},
    "asynchronous": {"functions": LOGISTIC, "asynchronous": True, "speeds": [1, 2, 1, 3, 1, 1]},
    "asynchronous-coded": {"asynchronous": True, "compress": "bits:3", "method": "relaxed-admm"},
    "low-rank": {"functions": CORRELATED, "metric": "low-rank"},
    "low-rank-coded": {"functions": CORRELATED, "metric": "low-rank", "compress": "bits:3"},
    "two-ranks": {"functions": LOGISTIC + F.L1(0.1), "compress": "top:2", "faults": "loss:0.1"},
}


def solve(name, **options):
    usual = {"graph": "ring:6", "functions": RIDGE, "tol": 0, "max_iter": 45}
    return consensus.solve(**usual | RUNS[name] | options)
