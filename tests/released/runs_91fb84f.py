"""The runs whose checkpoints release 91fb84f wrote into `91fb84f/checkpoints`, using only its public names.

`expected.json` holds what that release made of each run when it was not interrupted.
"""

import numpy as np
from support import regression

import consensus
from consensus import functions as F
from consensus.couplings import EdgeCost, Resource, Shared

A, B = regression(6)
RIDGE, LOGISTIC = (kind(A, np.sign(B)) + F.SquaredL2(0.1) for kind in (F.LeastSquares, F.Logistic))
BOXED = RIDGE + F.Box(-0.3, 0.3)
NAMES = Shared([list("abc"), list("bcd"), list("def"), list("fga"), list("ghc"), list("hia")])
MATRICES = list(np.random.default_rng(1).random((6, 2, 3)))
TOTAL, LIMIT = (Resource(MATRICES, [-1.0, 0.5], sense) for sense in ("==", "<="))
ONE_FOR_ALL = Shared([["all", f"own{node}", f"pair{node // 2}"] for node in range(6)])


def wave(node):
    return F.Smooth(lambda x: np.sum(x**2 + np.sin(3 * x + node)), lambda x: 2 * x + 3 * np.cos(3 * x + node))


SAVED_AT = 37
#: name -> the arguments of `solve`
RUNS = {
    "shared": {"coupling": NAMES},
    "shared-no-graph": {"graph": None, "functions": BOXED, "coupling": ONE_FOR_ALL},
    "edge-cost": {"coupling": EdgeCost(F.L1(0.2))},
    "edge-ball": {"coupling": EdgeCost(F.Ball(0, 0.1))},
    "resource": {"functions": BOXED, "coupling": TOTAL},
    "limit": {"functions": LOGISTIC, "coupling": LIMIT},
    "couplings-together": {"coupling": [NAMES, EdgeCost(F.SquaredL2(0.5)), LIMIT]},
    "coupled-primal": {"coupling": TOTAL, "method": "primal"},
    "coupled-pdhg": {"coupling": NAMES, "method": "pdhg"},
    "coupled-admm": {"coupling": EdgeCost(F.L1(0.2)), "method": "relaxed-admm"},
    "tracking-admm": {"coupling": TOTAL, "method": "tracking-admm"},
    "coupled-lossy": {"coupling": TOTAL, "faults": "loss:0.2", "compress": "bits:4"},
    "leave": {"faults": "leave:2,at=10"},
    "leave-and-return": {"functions": LOGISTIC, "faults": ["leave:2,at=10", "join:2,at=40"]},
    "leave-coupled": {"coupling": TOTAL, "faults": "leave:4,at=20"},
    "churn": {"faults": "churn:0.1,length=15", "seed": 2},
    "dsgd": {"functions": LOGISTIC, "method": "dsgd(decay=0.01)", "batch": 2, "local_steps": 2},
    "gt-saga": {"functions": LOGISTIC, "method": "gt-saga", "batch": 2},
    "fedavg": {"method": "fedavg", "batch": 3, "local_steps": 3},
    "scaffold": {"method": "scaffold", "batch": 3, "local_steps": 3},
    "nonconvex": {"functions": wave, "dim": 2, "convex": False},
    "allreduce-newton": {"functions": LOGISTIC + F.L1(0.1), "method": "allreduce-newton"},
    "allreduce-lbfgs": {"functions": LOGISTIC, "method": "allreduce-lbfgs"},
    "allreduce-admm": {"functions": BOXED, "method": "allreduce-admm"},
    "primal": {"method": "primal"},
    "randomized": {"method": "randomized"},
    "chebyshev": {"functions": F.SquaredL2(1, B), "method": "chebyshev"},
}


def solve(name, **options):
    usual = {"graph": "ring:6", "functions": RIDGE, "tol": 0, "max_iter": 45}
    return consensus.solve(**usual | RUNS[name] | options)


def solve_models(price=1.0, **options):
    """The run of the checkpoint `models`, which was saved after 10 iterations."""
    import cvxpy as cp

    variables = [cp.Variable(2) for _ in range(3)]
    models = [F.FromCvxpy(x, cp.sum(cp.exp(x) - price * (node + 2) * x)) for node, x in enumerate(variables)]
    return consensus.solve("path:3", models, coupling=Shared([[0, 1], [1, 2], [2, 3]]), tol=1e-5, **options)
