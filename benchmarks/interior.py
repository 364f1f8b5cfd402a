"""The default under a coupling on public grids, pose graphs and a control loop, beside central solvers.

python benchmarks/interior.py    # with CONSENSUS_SAMPLES set
"""

import os
import sys
import tracemalloc
from functools import partial
from pathlib import Path
from time import perf_counter

import clarabel
import numpy as np
from common import print_table
from scipy import sparse
from scipy.sparse.linalg import splu

import consensus
from consensus.couplings import Shared
from consensus.functions import Polyhedron, SquaredL2

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import pose_graph
import power_flow
import predictive_control

SAMPLES = Path(os.environ["CONSENSUS_SAMPLES"])
GRIDS = {
    "14_ieee": ["buses"],
    "73_ieee_rts": [None, "buses"],
    "118_ieee": ["buses"],
    "300_ieee": ["16", "buses"],
    "1354_pegase": ["16", "buses"],
}


def fastest(call, tries=3):
    """Return the least seconds of a call, and its value."""
    seconds = []
    for _ in range(tries):
        began = perf_counter()
        value = call()
        seconds.append(perf_counter() - began)
    return min(seconds), value


def central(P, q, equations, inequalities):
    """Return Clarabel's solver, at our tolerance. A constraint is a matrix and a right-hand side."""
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.tol_gap_rel = settings.tol_feas = 1e-6
    A, b = sparse.vstack([equations[0], inequalities[0]]), np.r_[equations[1], inequalities[1]]
    cones = [clarabel.ZeroConeT(len(equations[1])), clarabel.NonnegativeConeT(len(inequalities[1]))]
    return clarabel.DefaultSolver(sparse.csc_matrix(P), q, sparse.csc_matrix(A), b, cones, settings)


def whole_grid(buses, generators, lines):
    numbers, count = buses[:, 0], len(generators)
    ends = power_flow.matches(lines[:, 0], numbers) - power_flow.matches(lines[:, 1], numbers)
    flows = sparse.hstack(
        [sparse.csr_array((len(lines), count)), sparse.diags_array(lines[:, 2]) @ ends], "csr"
    )
    each, rated = sparse.eye_array(flows.shape[1], format="csr"), np.flatnonzero(lines[:, 3] > 0)
    balance = power_flow.matches(generators[:, 0], numbers).T @ each[:count] - ends.T @ flows
    equations = sparse.vstack([balance, each[count + np.flatnonzero(buses[:, 3])[:1]]]), np.r_[buses[:, 1], 0]
    limits = sparse.vstack([flows[rated], -flows[rated], each[:count], -each[:count]])
    bounds = np.r_[lines[rated, 3], lines[rated, 3], generators[:, 2], -generators[:, 1]]
    P = sparse.diags_array(np.r_[2 * generators[:, 3], 0 * numbers])
    return P, np.r_[generators[:, 4], 0 * numbers], equations, (limits, bounds)


def row(name, problem, solve_centrally):
    functions, shared = problem
    ours, result = fastest(
        lambda: consensus.solve(None, functions, coupling=shared, tol=1e-6, progress=False)
    )
    theirs, best = fastest(solve_centrally)
    assert result.status == "converged" and abs(result.objective / best - 1) < 1e-5, name
    sent = result.communication
    return name, result.iterations, sent.overall_rounds, sent.overall_bytes / 1e6, ours, ours / theirs


def grids():
    for case, splits in GRIDS.items():
        for areas in splits:
            grid = power_flow.given_grid([SAMPLES / f"power/pglib_opf_case{case}.m"], areas)
            whole = whole_grid(*grid)
            name = f"case{case.partition('_')[0]}, {len(np.unique(grid.buses[:, 2])):,} nodes"
            yield row(name, power_flow.problem(*grid), lambda whole=whole: central(*whole).solve().obj_val)


def poses():
    for name in ("CSAIL", "sphere2500"):
        measured = pose_graph.read(SAMPLES / f"poses/{name}.g2o")
        A, b, _ = pose_graph.equations(measured)

        def least_squares(A=A, b=b):
            x = splu((A.T @ A).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(A.T @ b)
            return np.sum((A @ x - b) ** 2) / 2

        yield row(f"{name}, 5 robots", pose_graph.problem(measured, 5), least_squares)


def control(steps=60):
    """A step is an update and a solve, on both sides."""
    ours, found = fastest(lambda: list(predictive_control.closed_loop(steps)))
    controllers = [predictive_control.Controller(mass) for mass in range(predictive_control.MASSES)]
    place = {name: number for number, name in enumerate(found[0][2].variables)}
    each = sparse.eye_array(len(place), format="csr")
    picks = [each[[place[name] for name in own.names]] for own in controllers]
    dynamics = sparse.vstack(
        [sparse.csr_array(own.dynamics) @ pick for own, pick in zip(controllers, picks, strict=True)]
    )
    P = sparse.diags_array(sum(own.weights @ pick for own, pick in zip(controllers, picks, strict=True)))
    forces = each[[number for name, number in place.items() if name[0] == "force"]]
    limits = sparse.vstack([forces, -forces]), np.full(2 * forces.shape[0], predictive_control.LIMIT)
    targets = [np.concatenate([own.targets(*state) for own in controllers]) for state, *_ in found]
    solver = central(P, np.zeros(len(place)), (dynamics, targets[0]), limits)

    def centrally():
        for own in targets:
            solver.update(b=np.r_[own, limits[1]])
            solver.solve()

    last = found[-1][2]
    totals = last.iterations, last.communication.overall_rounds, last.communication.overall_bytes / 1e6, ours
    return "control of 6 masses, a step", *(own / steps for own in totals), ours / fastest(centrally)[0]


def growth():
    """Eight nodes in a line smooth a signal within limits on its slope. Neighbours share one sample."""
    for samples in (500, 5000, 50_000):
        rng = np.random.default_rng(0)
        slopes = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(samples - 1, samples))
        limits = Polyhedron(sparse.vstack([slopes, -slopes]), np.full(2 * samples - 2, 0.5))
        functions = [SquaredL2(1, rng.standard_normal(samples)) + limits for _ in range(8)]
        names = Shared(
            [list(range(node * (samples - 1), node * (samples - 1) + samples)) for node in range(8)]
        )
        tracemalloc.start()
        run = partial(
            consensus.solve, None, functions, "interior-point", coupling=names, tol=1e-6, progress=False
        )
        run(max_iter=2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds, result = fastest(run, 1)
        assert result.status == "converged"
        yield f"{len(result.x):,}", result.iterations, f"{seconds:.2g}", f"{peak / 1e6:.0f}"


if __name__ == "__main__":
    header = ["problem", "iterations", "overall rounds", "MB", "seconds", "times the central solver's"]
    rows = [*grids(), *poses(), control()]
    print_table(header, ([name, *(f"{figure:.3g}" for figure in figures)] for name, *figures in rows))
    print_table(["variables", "iterations", "seconds", "MB of arrays"], growth())
