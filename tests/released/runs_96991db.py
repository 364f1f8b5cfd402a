"""The runs whose checkpoints release 96991db wrote into `96991db/checkpoints`, using only its public names.

`expected.json` holds what that release made of each run when it was not interrupted.
"""

import numpy as np
from support import regression

import consensus
from consensus import functions as F

A, B = regression(6)


class Diffusion(consensus.Method):
    """Written as the manual of that release describes: no declarations, and its own count."""

    weights = "metropolis"

    def choose_steps(self, tau, lam):
        return tau or 0.5 / self.problem.curvatures[1], lam or 0.5

    def start(self):
        self.adapted = self.x

    def step(self):
        adapted = self.x - self.tau * self.g.gradient(self.x)
        corrected = adapted + self.x - self.adapted
        self.x, self.adapted = corrected - self.lam * self.network.laplacian(corrected), adapted
        self.k += 1


def ridge(kind=F.LeastSquares):
    return kind(A, np.sign(B)) + F.SquaredL2(0.1)


NAMES = "preconditioned primal pdhg accelerated accelerated-pdhg randomized dgd pg-extra nids admm"
#: name -> the iteration of the checkpoint, and the arguments of `solve`
RUNS = {
    **{name: (37, {"functions": ridge(), "method": name}) for name in [*NAMES.split(), "gradient-tracking"]},
    "own": (37, {"functions": ridge(), "method": Diffusion}),
    "logistic": (37, {"functions": ridge(F.Logistic)}),
    "hinge": (37, {"functions": ridge(F.Hinge)}),
    "averaging": (68, {"functions": ridge(F.Absolute)}),
    "ball": (37, {"functions": ridge(F.Logistic) + F.Ball(0, 0.5)}),
    "neighbours": (37, {"functions": ridge(F.Huber), "method": "primal", "stopping": "neighbours"}),
    "two-ranks": (50, {"functions": ridge(F.Logistic) + F.L1(0.1)}),
}


def solve(name, **options):
    return consensus.solve("ring:6", **RUNS[name][1] | {"tol": 0, "max_iter": 120} | options)
