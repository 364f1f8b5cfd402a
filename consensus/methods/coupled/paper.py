"""The paper's method and its baseline, on the ties written as equations A x = b.

The variables are the nodes' x, and one more for each entry that has a cost or is a flow:

AGREE, COST   u − u' − e = 0, where e has the cost
FLOW          the port's value, less its flows f, is 0
a row whose holders are all neighbours: the sum of their ports is 0, and there are no flows
"""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.couplings.ties import AGREE, COST, FLOW, Ties
from consensus.methods.coupled.base import CoupledMethod, CoupledProblem
from consensus.methods.handover import Handover
from consensus.methods.needs import PLAIN_GRAPH
from consensus.methods.paper.pdhg import Pdhg
from consensus.methods.paper.primal import Primal
from consensus.methods.paper.steps import balanced_tau, plain_steps
from consensus.methods.problem import Norm
from consensus.methods.statistics import SCALE, Statistic
from consensus.network.graph import IN, OUT
from consensus.problem.parts import mapped
from consensus.saved import Saved


class Equations:
    """A and Aᵀ, and the prox of all the variables. A residual has one number for each entry."""

    _saved: ClassVar[Saved] = {"last residual": ("entry", "last")}

    def __init__(self, problem: CoupledProblem) -> None:
        ties = self._ties = problem.ties
        self._problem = problem
        self._links = problem.network.links
        self._bundles = problem.bundles(ties)
        self._size = len(problem.x0)
        self._links.keep_to(self._bundles.widths > 0)
        self._summed, self._flow = ties.shared_row[ties.port], ties.kind == FLOW
        self._counts = ties.at_ports(np.ones(len(ties.port)))
        #: The entries with a variable, and the factor with which it stands in their equations.
        self._factor = np.where(self._summed | (ties.kind == AGREE), 0.0, ties.side)
        #: The last residual or multiplier that Aᵀ was applied to.
        self.last = np.zeros(len(ties.port))
        #: What a warm start adds to every residual of `normal`, as the multipliers that it began with.
        self.first = np.zeros(len(ties.port))

    def follow(self, multiple: float) -> Ties:
        """Take up the problem's new ties. Residuals with this `multiple` of the offsets stay."""
        before, ties = self._ties, self._problem.ties
        self.first = self.first + multiple * (ties.offset - before.offset)[ties.port]
        self._ties = ties
        return ties

    def _swap(self, values: Array, only: Array | None = None) -> Array:
        """Return each entry's partner, in one exchange. Entries that hear nothing get 0."""
        edges = None if only is None else np.column_stack([self._on_edges(only[:, way]) for way in (OUT, IN)])
        self._links.begin(edges)
        heard = self._bundles.carry(self._links, values, only)
        return np.where(self._ties.across & (True if only is None else only[:, IN]), heard, 0)

    def _on_edges(self, entries: Array) -> Array:
        return (
            np.bincount(self._ties.edge[entries & self._ties.across], minlength=len(self._bundles.widths)) > 0
        )

    def _own(self, v: Array, multiple: float) -> tuple[Array, Array]:
        """Return each entry's port less its flows, and the extra variables with their factors."""
        ties, extra = self._ties, self._factor * v[self._size :, 0]
        return (ties.values(v[: self._size, 0], multiple) - ties.at_ports(extra * self._flow))[
            ties.port
        ], extra

    def _pulled(self, residual: Array, across: Array) -> Array:
        """Return Aᵀ of a residual, given that of the partners of the flows."""
        ties, self.last = self._ties, residual
        extra = -self._factor * (residual - across * self._flow)
        return np.asarray(np.r_[ties.transposed @ (ties.at_ports(residual) / self._counts), extra][:, None])

    def normal(self, v: Array, multiple: float) -> Array:
        """Return Aᵀ(A v − multiple · b). After its one exchange, both ends know an edge's equations."""
        own, extra = self._own(v, multiple)
        plain_flow = self._flow & ~self._summed
        own = own + self.first * plain_flow
        heard = self._swap(own)
        residual = np.where(
            self._flow, own + self._summed * self._ties.at_ports(heard)[self._ties.port], own - heard - extra
        )
        return self._pulled(residual + self.first * ~plain_flow, heard)

    def _towards(self, side: float) -> Array:
        ties = self._ties
        return np.column_stack([ties.leads & (ties.side == -side), ties.leads & (ties.side == side)])

    def forward(self, v: Array) -> Array:
        """Return A v − b at each equation's first node, in one exchange. A flow lies at the second."""
        ties = self._ties
        v = v.copy()
        plain_flow, first = self._flow & ~self._summed, ties.across & (ties.side > 0)
        heard = self._swap(np.where(plain_flow, v[self._size :, 0], self._own(v, 1.0)[0]), self._towards(1.0))
        v[self._size :, 0] = np.where(plain_flow & first, heard, v[self._size :, 0])
        own, extra = self._own(v, 1.0)
        summed = own + self._summed * ties.at_ports(heard)[ties.port]
        return np.asarray(np.where(self._flow, summed, own - heard - extra)[:, None])

    def adjoint(self, y: Array) -> Array:
        """Return Aᵀ y, after one exchange in which those first nodes return y."""
        ties = self._ties
        own = y[:, 0]
        only = self._towards(-1.0)
        heard = self._swap(own, only)
        told = only[:, IN] & ties.across
        from_first = np.where(ties.at_ports(told)[ties.port] > 0, ties.at_ports(heard)[ties.port], own)
        return self._pulled(
            np.where(self._summed, from_first, np.where(told & ~self._flow, -heard, own)), heard
        )

    def prox(self, v: Array, tau: float) -> Array:
        def own(batch: Any, rows: Array) -> Array:
            return np.asarray(batch.functions.prox(rows, tau))

        x, extra = v[: self._size, 0], v[self._size :, 0]
        return np.asarray(
            np.r_[mapped(self._problem.parts, own, x), mapped(self._ties.costs, own, extra)][:, None]
        )

    def prepare(self, tau: float) -> None:
        """Do nothing, as each prox prepares itself at its first call."""

    def norm(self) -> Norm:
        """Bound ‖A‖² by the row sums of |A|ᵀ|A| and the diagonal of AᵀA, in an exchange and a reduction."""
        ties = self._ties
        sizes = abs(self._ties.matrix)
        has = np.abs(self._factor)
        own = (sizes.sum(axis=1) + ties.at_ports(has * self._flow))[ties.port]
        heard = self._swap(own)
        rows = np.where(
            self._flow,
            own + self._summed * ties.at_ports(heard)[ties.port],
            own + heard + (ties.kind == COST),
        )
        sums = np.r_[sizes.T @ (ties.at_ports(rows) / self._counts), has * (rows + heard * self._flow)]
        upper, lower = self._problem.network.max([sums.max(initial=0), (sizes**2).sum(axis=0).max(initial=0)])
        return Norm("||A||^2", float(upper), float(lower))


class OnEquations(CoupledMethod):
    """What the paper's methods share under a coupling."""

    needs = PLAIN_GRAPH

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return () if tau else SCALE

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        problem, self.ties = self.problem, self.problem.ties
        if not self.network.conditions.are_perfect:
            raise problem.refusal(
                f"under a coupling, {self.name} needs every message whole and in time: "
                "use edgewise or relaxed-admm"
            )
        self.g = self._equations = Equations(problem)  # type: ignore[assignment]
        norm = self._equations.norm() if problem.known_norm is None else problem.known_norm
        self.x = np.vstack([self.x, np.zeros((len(self.ties.port), 1))])
        return plain_steps(problem, tau or balanced_tau(problem, power=1), lam, power=1, norm=norm)

    def take_update(self) -> None:
        self.ties = self._equations.follow(multiple=self.k)

    def _earlier_multipliers(self) -> Array:
        """Take over a multiplier for each entry's equation, and the extra variables."""
        ties = self.ties
        extra = self.x[len(self.problem.x0) :, 0]
        (extra[:], y), found = self._take_entries(f"equations of {self.name}", extra, 0 * extra)
        means = ties.at_ports(y) / np.maximum(ties.at_ports(found), 1)
        return np.where(ties.kind == FLOW, means[ties.port], y)

    def hand_over(self, into: Handover) -> None:
        super().hand_over(into)
        self._leave_entries(into, f"equations of {self.name}", self.x[len(self.problem.x0) :, 0], self._y())

    def _y(self) -> Array:
        """Return the multiplier of each entry's equation."""
        return self._equations.last

    def multipliers(self) -> Array:
        return np.asarray(self.ties.at_ports(self._y()) / self.ties.at_ports(np.ones(len(self.ties.port))))

    def gaps(self) -> Array:
        return np.zeros(len(self.ties.port))


class CoupledPrimal(OnEquations, Primal):
    """`primal` under a coupling."""

    _saved: ClassVar[Saved] = {
        "x": ("extended", "x"),
        "s": ("extended", "s"),
        "first residual": ("entry", "_equations.first"),
    }

    def start(self) -> None:
        self._equations.first = self.tau / self.lam * self._earlier_multipliers()
        self.s = self.x
        self._laplacian = lambda v: self._equations.normal(v, self.k + 1)

    def _y(self) -> Array:
        return self.lam / self.tau * self._equations.last


class CoupledPdhg(OnEquations, Pdhg):
    """`pdhg` under a coupling."""

    _saved: ClassVar[Saved] = {
        **{name: ("extended", name) for name in ("x", "s", "extrapolated")},
        "y": ("entry", "y"),
    }

    def start(self) -> None:
        super().start()
        self._forward, self._adjoint = self._equations.forward, self._equations.adjoint
        self.y = self._earlier_multipliers()[:, None]
