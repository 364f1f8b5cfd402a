"""The curvature H_i behind the preconditioned metric: measured at each node, blended among neighbours."""

from __future__ import annotations

from functools import partial
from math import ceil, sqrt

import numpy as np

from consensus.arrays import Array, chunks, diagonal, plus
from consensus.methods.adaptive.blending import Blending
from consensus.methods.adaptive.metric import pack, unpack
from consensus.methods.problem import Problem
from consensus.methods.statistics import GUESSES, LocalProblem, MetricKind, Partial, Statistic, travels_whole
from consensus.problem import curvature, pressure, units
from consensus.problem.composite import Composite
from consensus.problem.low_rank import Frame
from consensus.problem.row_loss import KinkedLoss

#: At a refresh, curvature falls to no less than this share of what it was, lest the steps overshoot.
#: 0 saves 1% of the benchmark's rounds and doubles those from a far start; 0.2 costs 10%.
MEMORY = 0.05
#: Eigenvalues below this, on a unit diagonal, are rounding: the data do not reach those directions.
NULL = 1e-11
#: Curvature that the last third of the blending still raises this many times comes in distant patches.
#: At 3, the benchmark's rounds grow by 7%.
FRONT = 10.0
#: Rows that are lost or wait make fronts too, which pass by themselves. So FRONT grows with this power of
#: the rounds that a hop takes.
SLOW_FRONT = 3
#: The edges between patches would be too soft to pass on their pull, so this share is spread over the graph.
#: From 0.1 to 0.6, the benchmark's rounds differ by 1%.
SPREAD = 0.25


def _has_data(f: Composite) -> bool:
    return bool(f.curved) or (f.loss is not None and not f.loss.constrains)


def _is_coupled(f: Composite) -> bool:
    return _has_data(f) or (f.square is not None and f.square.ndim == 3)


def _is_uneven(f: Composite) -> bool:
    return f.square is not None and f.square.shape[1] > 1


def _is_rough(f: Composite) -> bool:
    """Tell whether the curvature is only a guess, to be corrected from the motion."""
    flat = not _has_data(f) and (f.others or (f.separable and f.square is None))
    return bool(flat or (f.loss and f.loss.kinked))


def _moves(f: Composite) -> bool:
    return _is_rough(f) or bool(f.others or f.curved) or (f.loss is not None and not f.squares)


def _is_opaque(f: Composite) -> bool:
    """Tell whether a metric with entries off the diagonal would make the local solve much dearer."""
    return bool(f.curved) or bool(f.loss and f.loss.kinked)


def _has_kinks(f: Composite) -> bool:
    return any(isinstance(term, KinkedLoss) and not term.constrains for term in f.terms)


def _rows_held(f: Composite) -> Array:
    """Return each node's rows, up to the 4 a coordinate at which its curvature is representative."""
    if f.loss is None or f.loss.constrains:
        return np.full(f.count, float(f.dim))
    return np.minimum(f.loss.counts, 4.0 * f.dim)


def _shows_curvature(f: Composite) -> Array:
    """Tell which nodes have curvature. A term known by its gradient is assumed to."""
    found = np.full(f.count, bool(f.curved)) | (f.square is not None and diagonal(f.square).any(axis=1))
    return np.asarray(found | (f.loss is not None and not f.loss.constrains and f.loss.counts > 0))


def data_kinds(problem: LocalProblem) -> Partial:
    """Add up six flags, the rows held, and the nodes without curvature or without a force either.

    The two maxima cancel if all nodes have the same box.
    """
    whole, tests = problem.whole, (_is_uneven, _is_coupled, _moves, _is_rough, _is_opaque, _has_kinks)
    rows = whole.each(_rows_held)
    flat = whole.each(_shows_curvature) == 0
    lacking = flat | (rows == 0), (flat & (problem.forces == 0)) | (rows == 0)
    marks = whole.each(pressure.box_marks)
    extremes = np.fmax.reduce([marks, -marks], axis=1, initial=-np.inf)
    return Partial([*map(whole.any, tests), rows.sum(), *map(np.sum, lacking)], extremes)


def _lacks(problem: LocalProblem, table: str, keys: Array) -> Partial:
    """Tell whether a warm start that has a metric lacks any of these rows."""
    start = problem.start
    return Partial(maxima=start is not None and "metric grounds" in start.shared and start.lacks(table, keys))


@travels_whole
def lacks_curvature(problem: LocalProblem) -> Partial:
    return _lacks(problem, "curvature", problem.network.graph.node_keys)


@travels_whole
def lacks_neighbours_curvature(problem: LocalProblem) -> Partial:
    return _lacks(problem, "curvature", problem.network.graph.keys)


@travels_whole
def lacks_edge_factors(problem: LocalProblem) -> Partial:
    return _lacks(problem, "factors", problem.network.graph.edge_keys)


def metric_statistics(problem: Problem, lacks_edges: Statistic) -> tuple[Statistic, ...]:
    """Return the statistics that the choice of a metric rests on, and those that a warm start adds."""
    return *GUESSES, data_kinds, *(() if problem.start is None else (lacks_curvature, lacks_edges))


class CurvatureEstimate:
    """Chooses the kind of metric, and measures the curvature that it is made from."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._network, whole = problem, problem.network, problem.whole
        rows = whole.each(_rows_held)
        facts = self._network.graph.facts
        (*flags, held, flat, bare), box_extremes = problem.learn(data_kinds)
        uneven, coupled, moves, self.is_guess, opaque, self.has_kinks = map(bool, flags)
        self._boxes_differ = bool(box_extremes.sum() > 0)
        # A scalar metric cannot stiffen along a bound. Where curvature moves anyway, it is worth keeping.
        uneven, self.moves = uneven or (self._boxes_differ and not moves), moves or self._boxes_differ
        self._lacking = int(bare if problem.length else flat)
        large = whole.dim > curvature.FULL_DIMENSION
        default: MetricKind = (
            "full" if coupled and not large else "diagonal" if coupled or uneven else "scalar"
        )
        self.kind = problem.metric or default
        self.frame = Frame.empty(whole.dim)
        self.empty, self.patchy = rows == 0, False
        #: What the choice of a metric rests on, and the curvature that an earlier run left, if it suits.
        self.grounds = str((problem.metric, *map(bool, flags), self._boxes_differ))
        self.kept = self._earlier()
        may_be_low = self.kind == "low-rank" or (problem.metric is None and coupled and large and not opaque)
        if may_be_low and self.kept is None:
            from consensus.methods.adaptive.directions import Spectrum

            self.kind, self.frame = Spectrum(problem, problem.x0).choice(may_be_full=problem.metric is None)
        self.blending = Blending(self._network)
        # Three rounds, and more where a node holds fewer than d/2 rows, until the blend has about full rank.
        # Two thirds of a crossing of the graph keep that little beside the iterations themselves.
        wanted = 3 * max(1.0, whole.dim * facts.nodes / (2 * max(held, 1)))
        self._rounds = ceil(min(wanted, 1 + facts.crossing_time / 1.5)) if facts.edges else 0

    def _earlier(self) -> Array | None:
        """Return the curvature that an earlier run left, if it suits the data and every node has its own."""
        start, warm_start = self._problem.start, self._problem.warm_start
        if not (
            start and warm_start and warm_start.keeps_metric and start.has("metric grounds", self.grounds)
        ):
            return None
        if self._problem.learn(lacks_curvature).maxima[0]:
            return None
        self.kind = start.shared["metric"]
        self.frame = Frame(start.shared["basis"], start.shared["dual basis"])
        self.patchy = start.shared["patchy"]
        return start.rows("curvature", self._network.graph.node_keys)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one node's curvature."""
        dim = self._problem.g.dim
        return {"full": (dim, dim), "scalar": (1,)}.get(self.kind, (dim + self.frame.rank,))

    def _own(self, x: Array, extra: Array | float = 0.0, earlier: Array | None = None) -> Array:
        """Return each node's own curvature, with `extra` times the identity added."""
        each = self._problem.whole.each
        guesses = self._problem.guesses[:, None]
        if self.kind != "scalar" and guesses.any():
            guesses = guesses * each(units.weights) ** 2
        extra = guesses + extra
        if self.frame.rank or earlier is None:
            total = each(
                self.frame.measured if self.frame.rank else partial(curvature.metric, kind=self.kind), x
            )
        else:
            total = each(partial(curvature.metric_after, kind=self.kind), x, earlier)
        if self._boxes_differ and earlier is not None and self.kind != "scalar":
            extra = extra + each(pressure.on_bounds, x, earlier)
        if self.frame.rank:
            total[:, : -self.frame.rank] += extra
            return total
        return plus(total, extra) if extra.any() else total

    def first(self, x: Array) -> Array:
        """Return H at the start. Nodes without data take their neighbours' H, however far it travels."""
        network = self._network
        own = pack(self._own(x))
        if 0 < self._lacking < network.facts.nodes:
            hops = min(self._lacking, network.facts.reach)
            own = self.blending.passed_on(own, own.any(axis=1) & ~self.empty, hops)
        self.empty = self.empty | ~own.any(axis=1)
        own = self.blending.blended(own, 2 * self._rounds // 3)
        ceiling = FRONT * network.conditions.hop_time**SLOW_FRONT * own
        own = self.blending.blended(own, ceil(self._rounds / 3))
        if self._rounds > 2:
            self.patchy = bool(network.max([not _below(own, ceiling, self.kind == "full")])[0])
        return self.finished(own)

    def again(
        self, x: Array, earlier: Array, old: Array, factor: Array, passengers: Array, extra: Array
    ) -> tuple[Array, Array]:
        """Return packed H at x, where `old` was `factor` times H, and the `passengers` blended with it.

        `extra` is added to each node's own curvature.
        """
        before = pack(old) / factor
        own = pack(self._own(x, extra / factor, earlier))
        own = np.where((self.empty | ~own.any(axis=1))[:, None], before, own)
        mixed = self.blending.blended(
            np.hstack([own, passengers]), self._rounds if self.has_kinks else ceil(self._rounds / 2)
        )
        return mixed[:, : own.shape[1]] + MEMORY * before, mixed[:, own.shape[1] :]

    def finished(self, packed: Array) -> Array:
        if self.patchy:
            packed = (1 - SPREAD) * packed + SPREAD * self.blending.spread(packed)
        return pack(_definite(unpack(packed, self.kind == "full")))

    def condition(self) -> float:
        """Return how much flatter than the metric the flattest direction may be."""
        if self.kind != "scalar":
            return 1.0
        least, most = self._problem.curvatures
        return sqrt(most / least) if least else 1.0


def _below(lower: Array, upper: Array, full: bool) -> bool:
    """Tell whether every packed matrix of `lower` is below that of `upper`, in all directions."""
    if not full:
        return bool((lower <= upper).all())
    for part in chunks(len(lower), 2 * lower.shape[1]):
        room = unpack(upper[part] - lower[part], True)
        entries = diagonal(unpack(lower[part], True))
        try:
            np.linalg.cholesky(plus(room, np.where(entries > 0, NULL * entries, 1)))
        except np.linalg.LinAlgError:
            return False
    return True


def _definite(stack: Array) -> Array:
    """Give the directions that have no curvature the least that any other has, in place."""
    for part in chunks(len(stack), stack[0].size):
        entries = diagonal(stack[part])
        least = np.where(entries > 0, entries, np.inf).min(axis=1, keepdims=True)
        filled = np.where(entries > 0, entries, np.where(np.isfinite(least), least, 1))
        if stack.ndim == 2:
            stack[part] = filled
        elif np.isfinite(stack[part]).all():
            stack[part] = _without_null_space(plus(stack[part], filled - entries))
    return stack


def _without_null_space(matrices: Array) -> Array:
    roots = np.sqrt(diagonal(matrices))
    sizes = roots[:, :, None] * roots[:, None, :]
    try:
        np.linalg.cholesky(plus(matrices / sizes, np.full((1, 1), -NULL)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices / sizes)
        least = np.where(values > NULL, values, np.inf).min(axis=1, keepdims=True)
        lift = (least - values) * (values <= NULL)
        extra = (vectors * lift[:, None, :]) @ vectors.swapaxes(1, 2)
        return np.asarray(matrices + (extra + extra.swapaxes(1, 2)) / 2 * sizes)
    return matrices
