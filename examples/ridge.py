"""Ridge regression on a ring. Each node makes its own rows, and no other rank ever sees them.

python examples/ridge.py
mpirun -n 15 python examples/ridge.py
"""

import numpy as np

import consensus
from consensus.functions import LeastSquares, SquaredL2

TRUTH = np.array([1.0, -2.0, 0.5])


def local_function(node: int) -> consensus.functions.Function:
    rng = np.random.default_rng(node)
    A = rng.standard_normal((20, 3))
    return LeastSquares(A, A @ TRUTH + 0.1 * rng.standard_normal(20)) + SquaredL2(0.01)


result = consensus.solve("ring:15", local_function)
if result.leads:  # true on one rank only
    print(result.status, result.x.round(2), "after", result.communication.total_exchanges, "exchanges")
