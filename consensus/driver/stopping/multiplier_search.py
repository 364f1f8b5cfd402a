"""Multipliers for a method that offers none: those of the default method, started at its point."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import islice

import numpy as np

from consensus.driver.stopping.optimality import Hints, Optimality, OptimalityTest
from consensus.methods.adaptive.preconditioned import Preconditioned
from consensus.methods.problem import Problem
from consensus.network.base import Network
from consensus.problem.solvers.budget import is_over

#: The iterations between tests. Together they are many times what the default method usually needs.
STRETCHES = (50, 50, 100, 200, 400, 800, 1600)
#: A search that is this far within the tolerance at a point of its own will find no better multipliers.
ELSEWHERE = 1e-2


def search_multipliers(problem: Problem, test: OptimalityTest, tol: float) -> Optimality:
    """Seek multipliers for the test's point, by reliable exchanges that count as set-up."""
    g = problem.g.only(lambda term: True)
    h = problem.h and problem.h.only(lambda term: True)
    fresh = replace(
        problem, g=g, h=h, network=Network(problem.network.channel), x0=np.tile(test.x, (g.count, 1))
    )
    best = Optimality(math.inf)
    with problem.network.setup():
        steps = iter(Preconditioned(fresh))
        for stretch in STRETCHES:
            rows = next(islice(steps, stretch - 1, None))
            hints = Hints.of(fresh, rows)
            best = min(
                best,
                test.measure(rows * (test.x != 0), hints, smooth=False),
                key=lambda found: found.residual,
            )
            own = OptimalityTest(fresh, problem.mean(rows), tol).measure(rows, hints, smooth=False)
            if best.residual <= tol or own.residual <= ELSEWHERE * tol or problem.largest(is_over()):
                break
    return best
