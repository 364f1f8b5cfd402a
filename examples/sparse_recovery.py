"""Sparse recovery from noisy data. One run walks the lasso path and stops where it fits the noise."""

import numpy as np

import consensus

rng = np.random.default_rng(0)
A, truth, noise = rng.standard_normal((80, 300)), np.zeros(300), 0.1 * rng.standard_normal(80)
truth[:6] = [3, -2, 2, -3, 1, -1]

result = consensus.solve_linear(
    consensus.functions.L1(), A, A @ truth + noise, noise=np.linalg.norm(noise), path=[10, 30, 100]
)
for point in result.path:
    error = np.linalg.norm(point.average - truth)
    print(f"k = {point.iteration:4}, weight {point.weight:5.2f}, error {error:.3f}")
print(f"{result.status} at k = {result.iterations}, error {np.linalg.norm(result.x - truth):.3f}")
