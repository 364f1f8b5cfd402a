"""What a held solver's calls cost, in iterations of a long run.   python benchmarks/solver.py"""

from time import perf_counter

import numpy as np
from common import interleaved, print_table

import consensus
from consensus.functions import LeastSquares

#: Nodes, rows at each, and unknowns. The first are those of examples/stream.py.
SIZES = ((16, 12, 4), (32, 100, 50), (32, 2000, 60))
CALLS, STEPS = 40, 5


def costs(nodes, rows, dim):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((nodes, rows, dim)), rng.standard_normal((nodes, rows))
    samples = [LeastSquares(A + 0.01 * rng.standard_normal(A.shape), b) for _ in range(2)]
    targets = [LeastSquares(A, b + 0.01 * rng.standard_normal(b.shape)) for _ in range(2)]

    def timed(call, iterations):
        def measure():
            began = perf_counter()
            for number in range(CALLS):
                call(number)
            return (perf_counter() - began) / (CALLS * iterations)

        return measure

    def track(stream):
        return lambda number: (solver.update(stream[number % 2]), solver.step(STEPS))

    with consensus.Solver(f"ring:{nodes}", LeastSquares(A, b)) as solver:
        seconds = interleaved(
            {
                "long": timed(lambda number: number or solver.step(CALLS * STEPS), STEPS),
                "single": timed(lambda number: solver.step(1), 1),
                "rows": timed(track(samples), STEPS),
                "targets": timed(track(targets), STEPS),
            },
            repeats=31 if dim < 10 else 3,
        )
    long = seconds.pop("long")
    return nodes, rows, dim, f"{1e6 * long:.0f}", *(f"{own / long:.2f}" for own in seconds.values())


def table():
    head = ["nodes", "rows each", "unknowns", "an iteration, µs", "`step(1)`"]
    return [*head, "new rows and `step(5)`", "new targets and `step(5)`"], [costs(*size) for size in SIZES]


if __name__ == "__main__":
    print_table(*table())
