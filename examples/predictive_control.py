"""Closed-loop predictive control of a chain of masses on springs, each with its own controller.

A controller plans its own forces over the horizon, within their limits, and shares the planned positions with
its neighbours. After each step, one `Solver` takes the measured states and goes on from the last plan.

python examples/predictive_control.py
"""

import numpy as np
from scipy import sparse

import consensus
from consensus.couplings import Shared
from consensus.functions import AffineSet, Box, SquaredL2

MASSES, HORIZON, PERIOD = 6, 10, 0.2
SPRING, DAMPING, LIMIT = 1.0, 0.05, 0.5
#: The costs of a force, a speed and a position.
WEIGHTS = (0.1, 1.0, 1.0)


def neighbours(mass):
    return [other for other in (mass - 1, mass + 1) if 0 <= other < MASSES]


def advanced(positions, speeds, forces):
    """Return the plant's next positions and speeds. The chain's ends are tied to walls."""
    speeds = speeds + PERIOD * (SPRING * np.diff(np.pad(positions, 1), 2) - DAMPING * speeds + forces)
    return positions + PERIOD * speeds, speeds


class Controller:
    """Its variables are its forces, speeds and positions over the horizon, and then its neighbours'
    positions.
    """

    def __init__(self, mass):
        self.mass = mass
        others = neighbours(mass)
        planned = [("force", mass), ("speed", mass), *(("position", own) for own in (mass, *others))]
        self.names = [(*name, step) for name in planned for step in range(HORIZON)]
        now, before = sparse.eye_array(HORIZON), sparse.eye_array(HORIZON, k=-1)
        pull = PERIOD * SPRING * before
        of_speeds = [-PERIOD * now, now - (1 - PERIOD * DAMPING) * before, 2 * pull, *[-pull] * len(others)]
        of_positions = [None, -PERIOD * now, now - before, *[None] * len(others)]
        self.dynamics = sparse.block_array([of_speeds, of_positions]).toarray()
        self.weights = np.repeat([*WEIGHTS, *[0.0] * len(others)], HORIZON)
        self.limits = np.repeat([LIMIT, *[np.inf] * (len(planned) - 1)], HORIZON)
        self._costs = SquaredL2(self.weights) + Box(-self.limits, self.limits)

    def targets(self, positions, speeds):
        """Return the right-hand side of the dynamics. Only its own and its neighbours' states enter it."""
        found = np.zeros(2 * HORIZON)
        found[0] = advanced(positions, speeds, 0.0)[1][self.mass]
        found[HORIZON] = positions[self.mass]
        return found

    def function(self, positions, speeds):
        return self._costs + AffineSet(self.dynamics, self.targets(positions, speeds))


def closed_loop(steps, tol=1e-6):
    """Yield the state, the forces that are applied to it, and the result that they come from."""
    state = 2.0 * np.cos(2.0 * np.arange(MASSES)), np.zeros(MASSES)
    controllers = [Controller(mass) for mass in range(MASSES)]
    shared = Shared([own.names for own in controllers])
    functions = [own.function(*state) for own in controllers]
    with consensus.Solver(f"path:{MASSES}", functions, coupling=shared, tol=tol, progress=False) as solver:
        for _ in range(steps):
            result = solver.solve()
            plan = dict(zip(result.variables, result.x, strict=True))
            forces = np.array([plan["force", mass, 0] for mass in range(MASSES)])
            yield state, forces, result
            state = advanced(*state, forces)
            solver.update([own.function(*state) for own in controllers])


if __name__ == "__main__":
    for step, ((positions, _), forces, result) in enumerate(closed_loop(61)):
        if result.leads and step % 10 == 0:
            print(
                f"step {step:2}: {result.status}, furthest mass {np.abs(positions).max():.4f}, largest force "
                f"{np.abs(forces).max():.4f}"
            )
