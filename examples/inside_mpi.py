"""A solver inside an MPI program of your own, whose grid of ranks is the graph.

Each rank has a sensor with a drifting reading, and tracks the mean of all readings between its own steps.

mpiexec -n 6 python examples/inside_mpi.py
"""

import numpy as np
from mpi4py import MPI

import consensus
from consensus.functions import SquaredL2

world = MPI.COMM_WORLD
grid = world.Create_cart(MPI.Compute_dims(world.size, 2))


def reading(step):
    return SquaredL2(1, [grid.rank + np.sin(step / 10)])


with consensus.Solver(grid, {grid.rank: reading(0)}) as solver:
    for step in range(1, 31):
        solver.update({grid.rank: reading(step)})
        solver.step(5)  # messages between neighbours on the grid, and no global call
    result = solver.solve()

if result.leads:
    print(result.status, result.x.round(6))
