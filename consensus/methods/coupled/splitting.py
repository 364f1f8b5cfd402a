"""Relaxed Douglas–Rachford on the ties. u is what a node shows on its edges, and φ is their cost or set.

x  = argmin g(p) + ½ ‖u(p) − z‖²_M
r  = 2 u − z                                 # the one exchange
v  = the prox of φ at the two ends' r, in the norm of M
z += 2α (v − u),  if the message arrives
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import numpy as np

from consensus.arrays import Array, diagonal, plus
from consensus.couplings.base import Site
from consensus.couplings.ties import COST, NONE, Ties, joined
from consensus.methods.coupled.base import CoupledMethod
from consensus.methods.coupled.guesses import Curvatures, mixed_units, node_curvatures
from consensus.methods.coupled.metric import TieMetric, blocks_of
from consensus.methods.handover import Handover
from consensus.methods.statistics import SCALE, Statistic
from consensus.network.graph import IN
from consensus.problem.composite import Composite
from consensus.problem.parts import Batch
from consensus.problem.solvers import choice as solvers
from consensus.saved import Saved

#: A local problem also keeps this share of its metric's diagonal, so that it has one solution.
PROXIMAL = 1e-3
#: A smooth problem needs less, and more would outweigh its flattest directions.
SMOOTH_PROXIMAL = 1e-8
#: And at least this share of its own curvature. Else a flat direction would go where rounding swamps the
#: rest.
LEAST_PROXIMAL = 1e-8
#: A codec that removes this share of a correction's square can follow the full relaxation.
SOUND_SHARE = 0.85
#: After a jump, messages go whole until each edge has had one, but for this chance.
MISSED = 1e-3
#: The proximal term follows the metric up to this many times a guessed curvature. The metric of a tie
#: whose value is pinned grows at every refresh, and would freeze the variables that can move within that tie.
MOST_PROXIMAL = 3.0


class Splitting(CoupledMethod, has_lam=False, asynchronous=True):
    """The recurrence above. A subclass chooses the metric M."""

    needs = ("two-way edges",)
    _saved: ClassVar[Saved] = {
        "x": ("variable", "x"),
        "splitting centre": ("variable", "centre"),
        "splitting state": ("entry", "state"),
        "splitting scales": ("entry", "metric.scales"),
        "splitting is warm": ("shared", "_is_warm"),
        "splitting memory": ("entry", "_memory"),
    }
    node_state = ()
    alpha: float | None = 0.9

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return *SCALE, mixed_units

    def first_metric(self, curvatures: Curvatures) -> TieMetric:
        raise NotImplementedError

    def _expect_of_ties(self) -> None:
        """Add statistics of the ties to the one reduction of set-up."""

    def start(self) -> None:
        if self.alpha is not None and not 0 < self.alpha < 1:
            raise self.problem.refusal(f"alpha must lie between 0 and 1, not {self.alpha}")
        self._parts, self.ties = _prox_terms_apart(self)
        self._expect_of_ties()
        self._links = self.network.links
        self._bundles = self.problem.bundles(self.ties)
        self._links.keep_to(self._bundles.widths > 0)
        self._whole_rounds = self._links.enough_rounds(MISSED)
        self._is_warm = self.problem.start is not None
        curvatures = node_curvatures(self.problem)
        self._curved = curvatures.is_own
        self._curvature = [diagonal(own).copy() for own in curvatures.by_batch]
        self.metric = self.first_metric(curvatures)
        self.centre = self.x[:, 0].copy()
        self._relaxation = self._usual_relaxation() * self._codec_factor()
        self._memory: dict[str, Array] = {}
        self._prepare()
        first = self._first_entries()
        #: Columns of z as it is used, z once the delayed messages are in, u, v, and both ends' copies of r.
        self.state = np.zeros((len(first), 6), order="F")
        self.state[:, :4] = first[:, None]
        self._r = first
        if self.problem.start is not None:
            (v, force), _ = self._take_entries("ties", first, 0 * first)
            v = self._with_new_spares(v)
            self.state[:, :2] = (v - self.metric.solved(force))[:, None]
            self.state[:, 2:4] = v[:, None]
            self.centre = self.problem.start.take("centres", self.problem.variable_keys[0], self.x)[0][:, 0]

    def _first_entries(self) -> Array:
        """Deal each port's value to its entries. What a limit has to spare goes to the node's own slack.

        As flows, a large spare would begin as a large disagreement, and throw x far away.
        """
        ties = self.ties
        values = ties.values(self.centre)[ties.port]
        spares = ties.limited[ties.port] & (values < 0)
        return np.asarray(ties.sign * np.where(spares, ~ties.across, self._shares) * values)

    def _with_new_spares(self, v: Array) -> Array:
        """Let an open slack take up any change in its node's share of the limit, as at the start."""
        ties = self.ties
        change = ties.values(self.centre) - np.bincount(ties.port, ties.sign * v, len(ties.offset))
        is_open = ties.limited[ties.port] & ~ties.across & (v < 0)
        return np.where(is_open, np.minimum(v + change[ties.port], 0), v)

    def hand_over(self, into: Handover) -> None:
        super().hand_over(into)
        (keys, owners), (z, _, _, v, *_) = self.problem.variable_keys, self.state.T
        into.put("centres", keys, self.centre[:, None], owners)
        self._leave_entries(into, "ties", v, self.metric.times(v - z))

    def _usual_relaxation(self) -> float:
        return self.alpha or 0.9

    def _codec_factor(self) -> float:
        """Return the factor on the relaxation that keeps z from outrunning the lagging copies of r."""
        if (coding := self._links.coding) is None:
            return 1.0
        widest = int(self.problem.largest(self._bundles.widths.max(initial=1)))
        self._gain, share = coding.quality(widest)
        if not share:
            raise self.problem.refusal(
                f"{coding.codec} loses the direction of what it encodes: take another codec"
            )
        return min(1.0, share / SOUND_SHARE)

    def take_update(self) -> None:
        earlier = self.ties.costs
        self._parts, self.ties = _prox_terms_apart(self)
        self.metric.ties = self.ties
        for new, old in zip(self.ties.costs, earlier, strict=True):
            new.functions.carry_on_from(old.functions)
        self._prepare()

    def resumed(self) -> None:
        self.state = np.asfortranarray(self.state)
        self._prepare()

    def _prepare(self) -> None:
        """Make the local solvers of the nodes and of the costs, in the current metric."""
        ties, scales = self.ties, self.metric.scales
        self._shares = self.metric.shares()
        self._at_ports = self.metric.at_ports()
        self._solvers: list[tuple[Array, Callable[[Array, Array], Array]]] = []
        added = blocks_of(self._parts, ties, self._at_ports)
        for batch, own, curvatures in zip(self._parts, added, self._curvature, strict=True):
            shown = diagonal(own)
            share = np.where(self._curved[batch.index] & batch.f.smooth, SMOOTH_PROXIMAL, PROXIMAL)
            most = np.where(self._curved[batch.index], np.inf, MOST_PROXIMAL * curvatures)
            kept = share * np.where(shown > 0, np.minimum(shown, most), curvatures)
            kept = np.maximum(kept, LEAST_PROXIMAL * curvatures * self._curved[batch.index])
            self._solvers.append((batch.index, solvers.solver(batch.f, plus(own, kept))))
        self._proxes = []
        for batch in ties.costs:
            own = (scales * np.where(ties.across, 0.5, 1.0))[batch.index]
            own = own[:, :1] if batch.f.needs_scalar_metric else own
            self._proxes.append((batch.index, solvers.solver(batch.f, own)))

    def stop_waiting(self) -> None:
        self._links.pace.release(self._take_in)

    def step(self) -> None:
        """Advance one iteration, with one message along each edge."""
        self._advance(self.iteration)

    def _advance(self, iteration: int) -> None:
        ties, centre, (z, _, u, *_) = self.ties, self.centre, self.state.T
        aim = ties.at_ports(ties.sign * z)
        x = np.empty(len(centre))
        pull = ties.transposed @ (self._at_ports @ (ties.values(centre) - aim))
        for index, solve in self._solvers:
            x[index] = solve(centre[index], pull[index])
        self.x = x[:, None]
        miss = ties.values(x) - aim
        centre += 2 * self._relaxation * (x - centre)
        u[:] = z + ties.sign * self._shares * miss[ties.port]
        self._r = 2 * u - z
        self._round(iteration)
        self._take_in()

    def _take_in(self) -> None:
        while self._links.pace.has_backlog():
            self._round(None)

    def _round(self, iteration: int | None) -> None:
        links = self._links
        bundles = self._bundles
        ties = self.ties
        r = self._r
        held, z, _, v, told, heard = self.state.T
        arrives = links.begin()
        if links.coding is None:
            other = bundles.carry(links, self._noisy(r))
        elif self._jumps(iteration):
            other = bundles.carry(links, r)
            out, came = bundles.by_entry(arrives, False).T
            told[out], heard[came] = r[out], other[came]
        else:
            roots = np.sqrt(self.metric.scales)
            corrections = bundles.corrections(
                links, arrives, min(1.0, self._gain) * roots * (self._noisy(r) - told)
            )
            told += corrections.told / roots
            heard += corrections.heard / roots
            other = heard
        if self._ride(iteration, arrives) or links.coding:
            links.acknowledge()
        came = bundles.by_entry(arrives[:, IN], links.pace.speaks)
        middle = np.where(ties.across, (r + np.where(came, other, r)) / 2, 0.0)
        reach = np.where(ties.across, 2 * ties.side, 1.0)
        new = middle.copy()
        for index, prox in self._proxes:
            new[index] += prox(reach[index] * (r - middle)[index], 0.0) / reach[index]
        before = z.copy()
        v[came] = new[came]
        z += came * self._relaxation * (2 * new - r - z)
        held[:] = z
        if links.faults.delay or not links.pace.in_step:
            edges = bundles.by_entry(np.arange(len(bundles.widths)), 0)
            late = (
                links.late("z", z[:, None].copy(), lambda: before[:, None], self._memory, edges)
                if len(bundles.edges)
                else z[:, None]
            )
            held[ties.across] = late[ties.across, 0]

    def _noisy(self, r: Array) -> Array:
        links, bundles = self._links, self._bundles
        if not links.faults.noise or not len(bundles.edges):
            return r
        noise = links.noisy(np.zeros((len(bundles.widths), bundles.widths.max())), 0)
        return np.asarray(
            r
            + np.pad(
                noise[np.arange(noise.shape[1]) < bundles.widths[:, None]], (0, len(r) - len(bundles.edges))
            )
        )

    def _jumps(self, iteration: int | None) -> bool:
        """Tell whether r has just jumped. Under a codec it is then sent whole, since its copies would lag."""
        return iteration is not None and iteration < self._whole_rounds * self._is_warm

    def _ride(self, iteration: int | None, arrives: Array) -> bool:
        """Add to this round's messages, and tell whether their senders must learn if they arrive."""
        return False

    def multipliers(self) -> Array:
        ties, (z, _, _, v, *_) = self.ties, self.state.T
        forces = ties.sign * self.metric.times(v - z)
        return np.asarray(ties.at_ports(self._shares * forces)[: len(self.problem.ties.offset)])

    def gaps(self) -> Array:
        return np.asarray(self.state[:, 2] - self.state[:, 3])

    def level(self) -> None:
        ties = self.ties
        own = ties.port < len(self.problem.ties.offset)
        self.metric = TieMetric(ties, np.where(own, ties.spread, 1.0) * self.problem.scale / self.tau)
        self.state[:, :2] = self.state[:, 3:4]
        self._memory.clear()
        self._prepare()


def _prox_terms_apart(method: Splitting) -> tuple[list[Batch], Ties]:
    """Tie each term that is known by its prox to its node like a neighbour, in a scalar metric."""
    problem, parts, more = method.problem, [], []
    site = Site(method.network.graph, problem.owners[:0], problem.owners[:0], len(problem.owners))
    for batch in problem.parts:
        apart = batch.f.in_any_metric().others
        count, dim = batch.index.shape
        parts.append(batch.only(lambda term, apart=apart: term not in apart))  # type: ignore[misc]
        parts[-1].f.warm = batch.f.warm
        for term in apart:
            blocks = (
                np.full(count, dim),
                np.full(count, NONE),
                problem.owners[batch.index[:, 0]],
                np.ones(count),
            )
            ties = Ties.direct(site.picking(batch.index.ravel()), COST, *blocks, np.zeros(count * dim, int))
            more.append(
                replace(
                    ties,
                    costs=[
                        Batch.of(np.arange(count * dim).reshape(count, dim), Composite([term], count, dim))
                    ],
                )
            )
    return parts, joined([problem.ties, *more])


class CoupledAdmm(Splitting):
    """`relaxed-admm`: one penalty 1/τ on every tie."""

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        return tau or 1 / self.problem.scale, 1.0

    def first_metric(self, curvatures: Curvatures) -> TieMetric:
        return TieMetric(self.ties, np.full(len(self.ties.port), 1 / self.tau))

    def level(self) -> None:
        self.metric.scales = self.metric.scales * self.ties.spread
        self._prepare()
