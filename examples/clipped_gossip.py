"""Clipped gossip withstands a node that sends wrong numbers (He, Karimireddy and Jaggi 2022).

It shows the hooks for a method of your own: a fault that alters messages, seeded draws, and `among`.

python examples/clipped_gossip.py
"""

import numpy as np

import consensus
from consensus.functions import LeastSquares

NODES, LIAR = 10, 0


class ClippedGossip(consensus.Method, has_lam=False):
    """A gradient step, and then a mean in which no neighbour pulls further than `radius` steps."""

    weights = "metropolis"
    needs = ("smooth",)
    node_state = ()
    exact = False
    radius = 2.0
    #: Noise on the gradients, as for privacy.
    noise = 0.1

    def step(self):
        network = self.network
        slope = self.smooth.gradient(self.x) + self.noise * self.problem.random.normal(self.x.shape[1])
        x = self.x - self.tau * slope
        own = x[network.tails]
        gaps = network.exchange_edges(own) - own
        lengths = np.linalg.norm(gaps, axis=1, keepdims=True)
        clipped = gaps / np.maximum(1, lengths / (self.radius * self.tau))
        self.x = x + network.sum_edges(network.weights * clipped)


def lie(round, senders, receivers, messages):
    return np.where((senders == LIAR)[:, None], 100.0, messages)


rng = np.random.default_rng(0)
A = rng.standard_normal((NODES, 40, 3))
functions = LeastSquares(A, A @ [1.0, -2.0, 3.0] + 0.1 * rng.standard_normal((NODES, 40)))
comparison = consensus.compare(
    f"complete:{NODES}",
    functions,
    [ClippedGossip, "dsgd"],
    faults=lie,
    among=range(1, NODES),
    tau=lambda iteration: 0.01 / (1 + iteration / 100),
    accuracy=0.01,
    max_iter=300,
)
if comparison.leads:
    for outcome in comparison:
        print(f"{outcome.method}: {outcome.status}, error {outcome.error:.2g} at the sound nodes")
