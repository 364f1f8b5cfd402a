"""Network lasso: each node fits its own model to too few rows, and borrows from neighbours like it.

python examples/network_lasso.py [PICTURE.png]
"""

import sys

import numpy as np

import consensus
from consensus.couplings import EdgeCost
from consensus.functions import Distance, LeastSquares, SquaredL2


def data(side, seed=0):
    """A square grid, whose four quarters have a true model each. A node has 2 rows for 3 coefficients."""
    rng = np.random.default_rng(seed)
    down, across = np.divmod(np.arange(side**2), side)
    truth = 2 * rng.standard_normal((4, 3))[2 * (2 * down // side) + 2 * across // side]
    A = rng.standard_normal((side**2, 2, 3))
    b = np.einsum("nrd,nd->nr", A, truth) + 0.1 * rng.standard_normal((side**2, 2))
    return A, b, truth


def problem(side, weight):
    A, b, _ = data(side)
    return LeastSquares(A, b) + SquaredL2(0.01), EdgeCost(Distance(np.zeros(3), weight))


if __name__ == "__main__":
    (functions, pull), truth = problem(14, weight=0.3), data(14)[2]
    result = consensus.solve("grid:14x14", functions, coupling=pull, tol=1e-5)
    models = result.x.reshape(-1, 3)
    print(result.status, f"the median error of a coefficient is {np.median(abs(models - truth)):.2f}")
    for path in sys.argv[1:]:
        from matplotlib import pyplot

        figure, axes = pyplot.subplots(1, 2, figsize=(6, 3), layout="constrained")
        for own, title, values in zip(axes, ("true", "fitted"), (truth, models), strict=True):
            own.imshow(values[:, 1].reshape(14, 14), vmin=truth[:, 1].min(), vmax=truth[:, 1].max())
            own.set(title=f"one coefficient, {title}", xticks=[], yticks=[])
        figure.savefig(path)
