"""Sensors track a drifting signal, with five iterations for each new sample.   python examples/stream.py"""

import numpy as np

import consensus
from consensus.functions import LeastSquares

SENSORS, WINDOW, UNKNOWNS = 16, 12, 4
rng = np.random.default_rng(0)
signal = rng.standard_normal(UNKNOWNS)
A = rng.standard_normal((SENSORS, WINDOW, UNKNOWNS))
b = A @ signal

with consensus.Solver("ring:16", LeastSquares(A, b)) as solver:
    solver.solve()
    for sample in range(100):  # each sensor's newest reading replaces its oldest
        signal += 0.01 * rng.standard_normal(UNKNOWNS)
        A[:, sample % WINDOW] = rng.standard_normal((SENSORS, UNKNOWNS))
        b[:, sample % WINDOW] = A[:, sample % WINDOW] @ signal + 0.05 * rng.standard_normal(SENSORS)
        solver.update(LeastSquares(A, b))
        solver.step(5)
    tracked, done = solver.local, solver.iteration
    final = solver.solve()

if final.leads:
    print(f"the sensors were within {np.abs(tracked - final.x).max():.1e} of the best fit")
    print(f"left to finish, the run {final.status} after {final.iterations - done} more iterations")
