"""`consensus.solve_linear`"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Unpack, get_args

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array, Matrix, as_floats
from consensus.driver.keywords import LinearKeywords, takes_options
from consensus.driver.loop import Limits, Loop, Observer
from consensus.driver.observers import Callback, Progress
from consensus.driver.options import DEFAULT_ITERATIONS, Options
from consensus.driver.progress import ProgressBar
from consensus.driver.result import Status
from consensus.driver.setup.shared import as_smooth
from consensus.driver.stopping.observer import StoppingTest
from consensus.driver.traffic import EdgeTraffic
from consensus.errors import InputError, unknown
from consensus.functions.base import as_function
from consensus.linear.blocks import solve_in_blocks
from consensus.linear.constraint import FORMS, Constraint, Form, LinearProblem
from consensus.linear.forms import DualSpace, Weighted
from consensus.linear.geometry import LeastSquaresSet
from consensus.linear.path import PathPoint, Trail, point
from consensus.linear.restarted import Restarted
from consensus.linear.verdict import LinearCriterion, LinearRecord, WaitsForTrail
from consensus.methods import Method
from consensus.methods.needs import check_needs
from consensus.methods.paper.pdhg import AcceleratedPdhg, Pdhg
from consensus.methods.paper.primal import Primal
from consensus.methods.paper.steps import SAFETY, SMOOTH_SHARE, accelerated_steps, plain_steps
from consensus.mpi.team import Communicator, join
from consensus.network.ledger import Communication, Traffic
from consensus.options import from_keywords
from consensus.problem.local import LocalFunctions, stacks_of

LinearMethod = Literal["primal", "accelerated", "pdhg", "condat-vu", "accelerated-pdhg"]
LINEAR_METHODS = get_args(LinearMethod)
#: The average misses the penalty path by about 1/(2 c²) of the penalty, at c times the balanced tau.
PATH_STEP = 10.0


@dataclass(frozen=True, eq=False)
class LinearResult:
    x: Array
    average: Array | None
    residual: float
    status: Status
    iterations: int
    objective: float
    seconds: float
    parameters: dict[str, Any]
    history: list[LinearRecord] = field(repr=False)
    path: list[PathPoint] = field(repr=False)
    #: The relative residual behind `converged` or `least_squares`.
    optimality: float = math.nan
    #: With `blocks`: the counts, as in the result of `solve`.
    communication: Communication | None = None
    edges: EdgeTraffic | None = field(default=None, repr=False)
    traffic: Traffic | None = field(default=None, repr=False)
    leads: bool = True


@takes_options("linear")
def solve_linear(
    g: object,
    A: Matrix,
    b: ArrayLike,
    h: object = None,
    method: LinearMethod | str = "primal",
    *,
    x0: ArrayLike | None = None,
    form: Form | str | None = None,
    average: bool = True,
    path: Iterable[int] = (),
    noise: float | None = None,
    callback: Callable[[PathPoint], object] | None = None,
    blocks: int | ArrayLike | None = None,
    comm: Communicator = None,
    **options: Unpack[LinearKeywords],
) -> LinearResult:
    """Minimize g(x) + h(x) over the least-squares solutions of A x = b.

    The result has `x`, `average`, `residual`, `status`, `optimality`, `iterations`, `objective`, `seconds`,
    `parameters`, `history` and `path`; with `blocks` also `communication`, `edges`, `traffic` and `leads`.

    >>> consensus.solve_linear(L1(), [[1.0, 2.0]], [4.0]).x.round(6) + 0
    array([0., 2.])

    g: a function with a prox
    A, b: a dense or sparse matrix, or an operator with `matvec` and `rmatvec`; and the right-hand side
    h: a smooth function
    method: the paper's, or PDHG for comparison; the accelerated ones need strong convexity
    x0: the starting point (default: 0)
    form: what the paper's recurrence keeps in memory (default: the least)
    average: False lets the dual form drop the running average
    path: the iterations at which to keep a point of the regularization path
    noise: stop once the average's residual is this small, and return that average
    callback: gets a point of the path after each iteration, and returns True to stop
    blocks: a number of blocks of columns, or each column's block. Each is a node, and g must be a sum over
        them (default: all runs in this process)
    comm: with `blocks`, an mpi4py intracommunicator (default: all ranks under a launcher)
    """
    chosen, method = from_keywords(Options, "linear", options), str(method).lower().replace("_", "-")
    if hasattr(chosen.tau, "at"):
        raise InputError("solve_linear needs a fixed step: give tau as a number")
    trail = Trail(set(path), noise, DEFAULT_ITERATIONS if chosen.max_iter is None else chosen.max_iter)
    problem = _problem(g, h, Constraint(A, b), x0, chosen.gamma, chosen.beta)
    if blocks is not None:
        plain = form is None and callback is None and not trail.wanted
        return _in_blocks(problem, method, plain, blocks, comm, chosen)
    form = _form(problem.network, method, form)
    f = problem.g.groups[0][1]
    has_units = not (f.others or f.loss or f.curved) and h is None
    solutions = LeastSquaresSet(problem.network, f if has_units else None)
    if chosen.has_steps or trail.wanted or method.startswith("accelerated"):
        running = _exact(problem, method, form, chosen.tau, chosen.lam)
    else:
        running = Restarted(problem, solutions.conditioned(has_units))
    if isinstance(running, DualSpace):
        running.keeps_average = average or trail.wanted
    stopping = StoppingTest(LinearCriterion(problem, running, solutions, chosen.tol))
    with ProgressBar(method, chosen.progress) as bar, np.errstate(all="ignore"):
        observers: list[Observer | None] = [
            trail,
            None if callback is None else Callback(callback, lambda loop: point(loop.method)),
            WaitsForTrail(stopping, trail),
            Progress(bar, chosen.tol),
        ]
        loop = Loop(running)
        status = loop.run(list(filter(None, observers)), Limits.of(chosen))
        seconds, last = loop.seconds, point(running)
        x = last.average if trail.fits_noise else stopping.criterion.point(stopping.optimality)
        finite = bool(np.isfinite(x.dot(x)))
        objective = (
            sum(f.groups[0][1].values(x[None], lenient=True)[0] for f in (problem.g, problem.h) if f)
            if finite
            else math.nan
        )
        residual = float(np.linalg.norm(problem.network.residual(x)))
    return LinearResult(
        x=x,
        average=last.average if average else None,
        residual=residual,
        status=status if finite else Status.DIVERGED,
        iterations=last.iteration,
        objective=float(objective),
        seconds=seconds,
        parameters={"method": method, "form": form, "tau": running.tau, "lam": running.lam},
        history=stopping.history,
        path=trail.points,
        optimality=stopping.optimality.residual if stopping.optimality else math.nan,
    )


def _in_blocks(
    problem: LinearProblem, method: str, plain: bool, blocks: Any, comm: Communicator, options: Options
) -> LinearResult:
    """Without a step, `primal` stands for the default method under a coupling, which needs none."""
    constraint = problem.network
    with join(comm) as team:
        with team.together():
            _form(constraint, method, None)
            if not plain or method.startswith("accelerated"):
                raise InputError(
                    "blocks take the methods primal and pdhg, with no form, path, noise or callback: "
                    "leave those out"
                )
            name = "pdhg" if method != "primal" else "primal" if options.has_steps else None
            tau = options.tau or (problem.first_tau() if name else None)
        found = solve_in_blocks(team, problem, blocks, replace(options, tau=tau).with_method(name))
    residual, empty_rows = constraint.residual(found.x), np.ravel(abs(constraint.matrix).sum(axis=1)) == 0
    return LinearResult(
        x=found.x,
        average=None,
        residual=float(np.linalg.norm(residual)),
        status=Status.LEAST_SQUARES
        if found.status is Status.CONVERGED and residual[empty_rows].any()
        else found.status,
        parameters=found.parameters | {"form": None},
        history=[
            LinearRecord(r.iteration, r.disagreement, r.change, found.parameters["tau"])
            for r in found.history
        ],
        path=[],
        **{
            name: getattr(found, name)
            for name in (
                "iterations",
                "objective",
                "seconds",
                "optimality",
                "communication",
                "edges",
                "traffic",
                "leads",
            )
        },
    )


def _problem(
    g: object,
    h: object,
    constraint: Constraint,
    x0: ArrayLike | None,
    gamma: float | None,
    beta: float | None,
) -> LinearProblem:
    dim = constraint.shape[1]

    def own(candidate: object) -> LocalFunctions:
        function = as_function(candidate)
        if function.count is not None or function.dim not in (None, dim):
            raise InputError(f"A has {dim} columns, so {function!r} must be one function of {dim} variables")
        return LocalFunctions.build(stacks_of([function.terms]), dim)

    start = as_floats(0.0 if x0 is None else x0, "x0")
    if start.shape not in ((), (dim,)):
        raise InputError(f"A has {dim} columns, but x0 has shape {start.shape}: give one entry per column")
    simple, smooth = own(g), None if h is None else as_smooth(own(h))
    return LinearProblem(simple, smooth, constraint, np.zeros((1, dim)) + start, gamma=gamma, beta=beta)


def _form(constraint: Constraint, method: str, form: str | None) -> str | None:
    if method not in LINEAR_METHODS:
        raise unknown("method", method, LINEAR_METHODS)
    if form not in (None, *FORMS):
        raise unknown("form", form, FORMS)
    if method in ("primal", "accelerated"):
        return form or constraint.best_form()
    if form is not None:
        raise InputError(f"{method} keeps x and y, and has no other storage form: leave form out")
    return None


def _exact(
    problem: LinearProblem,
    method: str,
    form: str | None,
    tau: float | None,
    lam: float | None,
) -> Method:
    """The paper's recurrence. It lacks both steps only for a path, a noise level, or acceleration."""
    accelerates = method.startswith("accelerated")
    if accelerates:
        check_needs(method, ("no h", "strong convexity"), problem)
        tau, lam = accelerated_steps(problem, tau, lam, power=1)
    else:
        room = SMOOTH_SHARE if lam is None else SAFETY * abs(1 - lam * problem.norm(1).lower)
        most = room / problem.h_lipschitz if problem.h_lipschitz and room else math.inf
        tau, lam = plain_steps(
            problem, tau or min((1 if lam else PATH_STEP) * problem.first_tau(), most), lam, power=1
        )
    problem.gamma = problem.modulus if accelerates else 0.0
    if form == "gram":
        problem.network.precompute_gram()
    if form is None:
        return (AcceleratedPdhg if accelerates else Pdhg)(problem.lift(), tau, lam)
    return (DualSpace if form == "dual" else Weighted if accelerates else Primal)(problem.lift(), tau, lam)
