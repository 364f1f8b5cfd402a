"""Chooses how to solve a node's local problem: min ⟨w, z⟩ + ½‖z − x‖²_metric + f(z)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from consensus.arrays import Array, Operator, affine, chunks, plus, times
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.low_rank import LowRank, Metric, applied
from consensus.problem.row_loss import Equalities, Inequalities, Squares
from consensus.problem.solvers.descent import Descent, Solver
from consensus.problem.solvers.newton import Newton
from consensus.problem.solvers.reuse import reused
from consensus.problem.solvers.small_nodes import SmallNewton, are_small
from consensus.problem.solvers.stepping import Near, stepper, takes_steps
from consensus.problem.solvers.support import Support
from consensus.problem.solvers.systems import System, inverses

#: Up to this many variables, Newton's method on the last active set is quicker than Clarabel, and exact.
LARGE_PROGRAM = 50


def solver(f: Composite, metric: Metric, near: Near | None = None) -> Solver:
    """With `near`, the solves may be inexact, by a share of the distance that they move."""
    if isinstance(metric, LowRank):
        if near is not None and takes_steps(f):
            return stepper(f, metric, near, solver)
        return _with_more_rows(f, metric)
    if f.closed_form and metric.ndim == 2 and (metric.shape[1] == 1 or not f.needs_scalar_metric):
        return lambda x, w: f.closed_prox(x - w / metric, 1 / metric)
    f = f.in_any_metric()
    if f.others:
        from consensus.problem.solvers.splitting import splitting

        return splitting(f, metric, solver)
    if f.dim > LARGE_PROGRAM and _is_program(f):
        from consensus.problem.conic.local import node_by_node

        return node_by_node(f, metric)
    if f.curved:
        return Descent(f, metric, solver)
    if support := Support.if_small(f, metric):
        return _on_support(f, metric, support, near)
    # Least squares keeps its factors, so where it has some, an exact solve costs no more than a step.
    keeps_factors = f.squares and (
        metric.ndim == 3 or (f.quadratic and System(metric, f.rows, "never").direct)
    )
    if near is not None and takes_steps(f) and not keeps_factors:
        return stepper(f, metric, near, solver)
    if f.quadratic:
        return _linear(f, metric)
    if are_small(f, metric):
        return SmallNewton(f, metric, lambda: _batched(f, metric))
    return _batched(f, metric)


def _is_program(f: Composite) -> bool:
    """Tell whether the nodes have linear inequalities, and no term but conic ones."""
    if not any(isinstance(term, Inequalities) and not isinstance(term, Equalities) for term in f.terms):
        return False
    from consensus.problem.conic.forms import is_conic

    return all(map(is_conic, f.terms))


def _batched(f: Composite, metric: Array) -> Solver:
    if not f.loss or (f.squares and (metric.ndim == 3 or f.holds_matrices)):
        from consensus.problem.solvers.active_set import ActiveSet

        return ActiveSet(f, metric)
    from consensus.problem.solvers.kinks import MethodOfMultipliers

    return (MethodOfMultipliers if f.loss and f.loss.kinked else Newton)(f, metric)


def recording_solver(f: Composite, metric: Metric, near: Near | None = None) -> Solver:
    """The same, which also keeps the subgradient that the test of optimality starts from."""
    solve = solver(f, metric, near)

    def solve_and_record(x: Array, w: Array | float) -> Array:
        z = solve(x, w)
        subgradient = applied(metric, x - z) - w
        f.last_solve = lambda: (z, subgradient)
        return z

    return solve if f.by_gradient else solve_and_record


def _with_more_rows(f: Composite, metric: LowRank) -> Solver:
    """The part off the diagonal is a sum of r squares, which any solver takes as r more rows."""
    roots = metric.roots()
    wider = Composite([*f.terms, Squares(roots, np.zeros(roots.shape[:2]))], f.count, f.dim)
    wider.warm = f.warm
    solve, off_diagonal = solver(wider, metric.diagonal), replace(metric, diagonal=np.zeros((1, 1)))
    return lambda x, w: solve(x, w - applied(off_diagonal, x))


def _on_support(f: Composite, metric: Array, support: Support, near: Near | None) -> Solver:
    inner = support.restricted()
    inner.warm = f.warm
    solve_inner = solver(inner, support.gather(metric), near and near.mapped(support.gather))
    solve_rest = solver(Composite([part for part in f.parts if part.role != "loss"], f.count, f.dim), metric)
    return lambda x, w: support.scatter(solve_inner(support.gather(x), support.gather(w)), solve_rest(x, w))


def _linear(f: Composite, metric: Array) -> Solver:
    """One Newton step, with factors made once. Its rounding error shrinks with the step."""

    def make() -> System:
        everyone = np.ones((f.count, 1), dtype=bool)
        system = System(f.with_square(metric), f.rows, "never")
        system.prepare(everyone.astype(float), everyone, everyone[:, 0])
        return system

    def renew(system: System, changed: Array) -> System:
        return system.renewed(f.with_square(metric), f.rows, changed)

    system = reused(f, "linear", metric, make, renew)
    return lambda x, w: x - system.solve(f.gradient(x) + w)


class PreparedProx:
    """The prox of f, which keeps all that can be computed beforehand for the last step size."""

    def __init__(self, f: Composite) -> None:
        self._f = f
        self.forget()

    def forget(self) -> None:
        self._tau = 0.0
        self._at_tau: Operator = np.copy

    def prepare(self, tau: float) -> None:
        self._at_tau, self._tau = _prox(self._f, tau), tau

    def prox(self, v: Array, tau: float) -> Array:
        if tau != self._tau:
            self.prepare(tau)
        if self._f.by_gradient:
            return self._at_tau(v)
        z = self._at_tau(v)
        self._f.last_solve = lambda: (z, (v - z) / tau)
        return z


def _prox(f: Composite, tau: float) -> Operator:
    if f.closed_form:
        return lambda v: f.closed_prox(v, tau)
    if f.quadratic and f.holds_matrices:
        return _affine(f, tau)
    solve = solver(f, np.full((f.count, 1), 1 / tau))
    return lambda v: solve(v, 0.0)


def _affine(f: Composite, tau: float) -> Operator:
    """The prox of a quadratic is K v + c."""

    def renew(matrices: Array, changed: Array) -> Array:
        for part in (part for part in chunks(f.count, f.dim**2) if changed[part].any()):
            hessians = curvature.matrices(f, part, np.ones((f.count, 1)))[changed[part]]
            matrices[part][changed[part]] = inverses(plus(tau * hessians, np.ones((1, 1))))
        return matrices

    def make() -> Array:
        return renew(np.empty((f.count, f.dim, f.dim)), np.ones(f.count, bool))

    matrices = reused(f, "prox", np.full((1, 1), 1 / tau), make, renew)
    offset = times(matrices, -tau * f.gradient(np.zeros((f.count, f.dim))))
    return partial(affine, matrices, offset)


def prox_for_any_step(f: Composite) -> Callable[[Array, float], Array] | None:
    """For a quadratic, one eigendecomposition serves every step size."""
    if f.closed_form or not (f.quadratic and (f.holds_matrices or f.dim <= 100)):
        return None

    def decomposed() -> tuple[Array, Array]:
        return np.linalg.eigh(curvature.matrices(f, slice(None), np.ones((f.count, 1))))

    values, vectors = reused(f, "eigenvectors", np.zeros((1, 1)), decomposed)
    back, values = np.ascontiguousarray(vectors.swapaxes(1, 2)), np.maximum(values, 0)
    at_zero = f.gradient(np.zeros((f.count, f.dim)))
    return lambda v, tau: times(vectors, times(back, v - tau * at_zero) / (1 + tau * values))
