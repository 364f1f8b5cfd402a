"""The problem of base_graphs.toml: each node has a random number, and all are to learn the mean."""

import numpy as np

from consensus.functions import SquaredL2


def make(graph, seed):
    values = np.random.default_rng(seed).standard_normal((len(graph), 1))
    return {"functions": SquaredL2(1, values), "x0": values, "reference": values.mean(axis=0)}
