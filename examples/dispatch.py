"""Economic dispatch: generators meet each hour's demand at the least cost, and find its price.

python examples/dispatch.py [PICTURE.png]
"""

import sys

import numpy as np

import consensus
from consensus.couplings import Resource
from consensus.functions import Box, Linear, SquaredL2


def problem(generators, hours=24, bend=1.0, seed=0):
    """Each generator knows its own cost and limit. Its variables are its output in each hour."""
    rng = np.random.default_rng(seed)
    limits = rng.uniform(50, 300, generators)
    functions = [
        SquaredL2(bend * rng.uniform(0.02, 0.2)) + Linear(np.full(hours, rng.uniform(10, 40))) + Box(0, limit)
        for limit in limits
    ]
    demand = limits.sum() * (0.55 - 0.25 * np.cos(2 * np.pi * (np.arange(hours) + 0.5) / hours))
    return functions, Resource([np.eye(hours)] * generators, demand)


if __name__ == "__main__":
    functions, demand = problem(8)
    result = consensus.solve("ring:8", functions, coupling=demand)
    print(result.status, f"after {result.communication.overall_rounds:,} rounds")
    print(f"the price runs from {result.prices.min():.2f} to {result.prices.max():.2f} per MWh")
    for path in sys.argv[1:]:
        from matplotlib import pyplot

        figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3), layout="constrained")
        left.stackplot(range(24), result.x.reshape(8, 24))
        left.set(xlabel="hour", ylabel="output of each generator, MW")
        right.step(range(24), result.prices, where="mid")
        right.set(xlabel="hour", ylabel="price per MWh")
        figure.savefig(path)
