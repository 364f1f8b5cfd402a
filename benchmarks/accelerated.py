"""Tuned APAPC, with and without Chebyshev's acceleration, beside the untuned default on growing rings.

python benchmarks/accelerated.py
"""

from bill import dealt, standardized
from common import print_table
from sklearn.datasets import load_diabetes

import consensus

METHODS = ["preconditioned", "apapc", "apapc(chebyshev=true)"]


def rows():
    for nodes in (16, 32, 64):
        functions = dealt(*standardized(load_diabetes), nodes)
        found = consensus.compare(
            f"ring:{nodes}", functions, METHODS, tune=True, max_iter=20_000, progress=False
        )
        yield (
            f"ring:{nodes}",
            *(f"{'> ' * (not o.reached)}{o.overall_rounds:,} ({o.iterations:,})" for o in found),
        )


if __name__ == "__main__":
    print_table(["graph", *(f"`{method}`" for method in METHODS)], rows())
