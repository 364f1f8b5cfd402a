"""The interior-point method as the driver sees it, on one shared x and under a coupling."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.couplings.ties import ranks_within
from consensus.hashing import mixed
from consensus.methods.base import Method
from consensus.methods.coupled.base import CoupledProblem
from consensus.methods.handover import Handover
from consensus.methods.interior.conditions import Point
from consensus.methods.interior.fronts import laid_out
from consensus.methods.interior.path import Path
from consensus.methods.interior.posing import pose
from consensus.methods.interior.supervision import Phase, Report
from consensus.methods.needs import PLAIN_GRAPH
from consensus.methods.problem import Problem
from consensus.methods.statistics import Statistic
from consensus.saved import Layout, Saved

#: In a handover: whether its point is worth starting from.
IS_USABLE = "interior is usable"


class InteriorPoint(Method, has_lam=False, batches="unsampled", look_every=1, judges_itself=True):
    """A second-order method for constraints and kinks, in which no node holds more than its own block."""

    name = "interior-point"
    paper = "Mehrotra 1992; on a tree after Khoshfetrat Pakazad, Hansson, Andersen and Nielsen 2017"
    needs = (*PLAIN_GRAPH, "perfect links", "convex")
    tunable = False
    node_state = ()

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return ()

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        if tau is not None:
            raise self.problem.refusal(f"{self.name} finds its own steps: leave out tau")
        return 1.0, 1.0

    def _warmed(self, problem: Problem) -> Problem:
        """Return the problem as it is posed, since the multipliers of a start need no balancing here."""
        return problem

    def start(self) -> None:
        posed, fronts, self._sweeps = laid_out(self.problem)
        self._path = Path(posed, fronts, self._sweeps)
        start = self.problem.start
        if start is not None and start.has(IS_USABLE, True):
            cold, (unknowns, pairs) = self._path.unscaled(), self._keys()
            u = start.take("interior unknowns", unknowns[0], cold.u[:, None])[0][:, 0]
            s, z = start.take("interior pairs", pairs[0], np.column_stack(cold[1:]))[0].T
            self._path.start_warm(Point(u, s, z))
        self._path.measure()
        self._show()

    def step(self) -> None:
        self._path.step()
        self._show()

    def resumed(self) -> None:
        self._path.resumed()

    def take_update(self) -> None:
        self._path.update(pose(self.problem, self._sweeps.root))

    @property
    def report(self) -> Report:
        """What all nodes know of the current point."""
        return self._path.report

    @property
    def has_smooth_terms(self) -> bool:
        return bool(self._path.has_smooth)

    @property
    def has_cones(self) -> bool:
        return bool(self._path.has_cones)

    def _show(self) -> None:
        self.x = self._as_x(self._path.unscaled().u)

    def _as_x(self, by_place: Array) -> Array:
        return by_place[self._path.fronts.places[: self.x.size]].reshape(self.x.shape)

    def pulls(self) -> Array:
        """Return the force of the other nodes on each variable, which is minus its node's subgradient."""
        return self._as_x(self._path.pulls())

    def _keys(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Return the keys and the owners' keys of the unknowns, and those of the pairs."""
        nodes, fronts, owners = self.network.graph.node_keys, self._path.fronts, self._path.given.owners
        unknowns, pairs = nodes[fronts.owners], nodes[owners]
        return (mixed(unknowns, fronts.keys), unknowns), (mixed(pairs, ranks_within(owners)), pairs)

    def hand_over(self, into: Handover) -> None:
        self.problem.hand_over(into, self.x, self.pulls())
        (u, s, z), (unknowns, pairs) = self._path.unscaled(), self._keys()
        into.put("interior unknowns", unknowns[0], u[:, None], unknowns[1])
        into.put("interior pairs", pairs[0], np.column_stack([s, z]), pairs[1])
        into.shared[IS_USABLE] = self.report.phase < Phase.FEASIBILITY

    def _row_keys(self, owners: Array) -> Array:
        return np.asarray(self.network.nodes[owners].astype(np.int64) << 32 | ranks_within(owners))

    def state_row_keys(self) -> dict[Layout, Array]:
        unknowns, pairs = self._path.fronts.owners, self._path.given.owners
        return super().state_row_keys() | {
            "extended": self._row_keys(unknowns),
            "entry": self._row_keys(pairs),
        }


class CoupledInteriorPoint(InteriorPoint):
    """The same, where x is one column of all the variables here."""

    name = InteriorPoint.name
    problem: CoupledProblem
    _saved: ClassVar[Saved] = {"x": ("variable", "x")}

    def _as_x(self, by_place: Array) -> Array:
        column, own = np.zeros(self.x.shape), len(self.problem.names)
        column[:own, 0] = by_place[self._path.fronts.places[:own]]
        return column

    def prices(self) -> Array:
        """Return the resources' prices on the root's process, and nothing elsewhere."""
        posed = self._path.posed
        return np.asarray(
            -self._path.unscaled().u[self._path.fronts.places[len(posed.program.owners) + posed.resources]]
        )

    def state_row_keys(self) -> dict[Layout, Array]:
        return super().state_row_keys() | {"variable": self._row_keys(self.problem.owners)}
