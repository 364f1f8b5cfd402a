"""A method of your own, measured beside the built-in ones: exact diffusion (Yuan, Ying, Zhao and Sayed)."""

import numpy as np

import consensus


class ExactDiffusion(consensus.Method):
    name = "exact-diffusion"
    weights = "metropolis"

    def choose_steps(self, tau, lam):
        return tau or 0.5 / self.problem.curvatures[1], lam or 0.5

    def start(self):
        self.adapted = self.x

    def step(self):
        adapted = self.x - self.tau * self.g.gradient(self.x)
        corrected = adapted + self.x - self.adapted
        self.x, self.adapted = corrected - self.lam * self.network.laplacian(corrected), adapted


rng = np.random.default_rng(0)
stacked = consensus.functions.LeastSquares(rng.standard_normal((15, 8, 4)), rng.standard_normal((15, 8)))
comparison = consensus.compare("ring:15", stacked, [ExactDiffusion, "primal", "preconditioned"], tune=True)
if comparison.leads:
    for outcome in comparison:
        print(f"{outcome.method:16} {outcome.status} after {outcome.exchanges} exchanges")
