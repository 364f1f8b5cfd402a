"""`consensus.design`: the graph on which a problem is solved soonest, over the links that there are.

The time of a round is known beforehand, but the rounds are not. So they are estimated from each candidate's
spectrum, by a rule that is fitted to the runs so far, and the most promising candidate is run next.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.driver.options import DEFAULT_ITERATIONS, Options
from consensus.driver.progress import ProgressBar
from consensus.driver.setup.functions import Functions
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.posing import pose
from consensus.driver.stage import Stage
from consensus.errors import ConsensusError, InputError, muted
from consensus.experiments.clocks import LinkClock, message_sizes
from consensus.experiments.compare import run_all
from consensus.experiments.cost import LinkOptions, node_seconds
from consensus.experiments.outcome import Outcome
from consensus.experiments.reference import References, by_consensus, given_solution
from consensus.formats.graphs import GraphSource
from consensus.formats.speeds import read_speeds
from consensus.limits import check_limit
from consensus.methods.spec import MethodSpec
from consensus.mpi.team import Communicator, Team, join
from consensus.network.conditions.faults import Faults, parse_faults
from consensus.options import check, from_keywords, option
from consensus.problem.curvature import FULL_DIMENSION
from consensus.topology.design import improved_weights
from consensus.topology.graph import Graph
from consensus.topology.overlays import Limits, Overlays
from consensus.topology.spectrum import estimate
from consensus.topology.speeds import Speeds
from consensus.topology.weights import weigh

#: The times per round that graphs are grown for, and the candidates that are run.
ROUND_TIMES, RUNS = 16, 16
#: Past this many nodes, or numbers in all their x, a third of those must do, and the weights stay fixed.
SMALL_NETWORK, SMALL_PROBLEM = 200, 200_000
#: The best graphs, whose weights are then improved.
FINALISTS = 6
#: A usual graph is given up at this many times the best seconds so far.
PATIENCE = 30


@dataclass(frozen=True)
class DesignOptions:
    # fmt: off
    max_degree: int | None = option(None, "count", "the most edges at a node", "graph", "design", metavar="D")
    max_edges: int | None = option(None, "count", "the most edges in all", "graph", "design", metavar="E")
    # fmt: on

    def limits(self, nodes: int) -> Limits:
        check(self)
        found = Limits(*(math.inf if own is None else own for own in (self.max_degree, self.max_edges)))
        if found.edges < nodes - 1 or found.degree < min(2, nodes - 1):
            raise InputError(
                f"no connected graph on {nodes} nodes keeps those limits: allow at least {nodes - 1} edges, "
                f"and {min(2, nodes - 1)} at a node"
            )
        return found


class Trial(NamedTuple):
    """A graph, and how a real run on it went."""

    name: str
    graph: Graph
    outcome: Outcome
    within_limits: bool = True

    @property
    def seconds(self) -> float:
        return (self.outcome.predicted_seconds or 0.0) if self.outcome.reached else math.inf

    def row(self) -> dict[str, Any]:
        outcome, seconds = self.outcome, self.outcome.predicted_seconds
        return {
            "graph": self.name,
            "method": outcome.method,
            "status": str(outcome.status),
            "edges": self.graph.edges,
            "max_degree": int(self.graph.degrees.max()),
            "within_limits": self.within_limits,
            "overall_rounds": outcome.overall_rounds,
            "seconds_per_round": seconds and seconds / max(1, outcome.overall_rounds),
            "predicted_seconds": seconds,
        }


class Designer:
    def __init__(
        self, speeds: Speeds, inputs: Inputs, options: Options, reference: Array | None, limits: Limits
    ) -> None:
        self._stated, self._inputs, self._limits = speeds, inputs, limits
        self._options, self._sites = replace(options, progress=False), np.arange(speeds.graph.nodes)
        self._shows_bar, placement = options.progress, Placement(Team(), speeds.graph)
        self._reference = by_consensus(placement, inputs, options) if reference is None else reference
        size = message_sizes(Stage(placement, inputs, self._options)).max()
        self._overlays = Overlays(speeds, max(1.0, float(size)), limits)
        # All graphs get the same compute time, so that no noise in measuring it ranks them.
        self._speeds = speeds.with_compute(node_seconds(Outcome("", ""), inputs, self._options))
        self._compute, self._is_small = (
            float(self._speeds.compute.max()),
            speeds.graph.nodes <= SMALL_NETWORK and inputs.x0.size <= SMALL_PROBLEM,
        )
        self.trials: list[Trial] = []
        #: By digest, the `_spread` of each graph that has been seen.
        self._known: dict[str, float] = {}

    def _run(self, name: str, graph: Graph, patience: float = math.inf, **changes: Any) -> Trial:
        """It is given up once it has taken `patience` times the best seconds so far."""
        options, best = replace(self._options, **changes), self.best()
        if (
            best
            and (cap := patience * best.seconds / (self._overlays.round_time(graph) + self._compute))
            < math.inf
        ):
            options = replace(options, max_iter=int(min(cap + 2, options.max_iter or DEFAULT_ITERATIONS)))
        clock, references = LinkClock(self._speeds, graph.labels, name), References(whole=self._reference)
        with muted():
            (outcome,) = run_all([options], Placement(Team(), graph), self._inputs, references, clock)
        return Trial(name, graph, outcome, self._limits.allow(graph))

    def best(self) -> Trial | None:
        return min(
            (own for own in self.trials if own.within_limits), key=lambda own: own.seconds, default=None
        )

    def _spread(self, graph: Graph) -> float:
        """The logarithm of the condition number."""
        gap, norm, _ = estimate(weigh(graph, self._options.weights or "unit"))
        return math.log(norm / gap)

    def _rounds(self, spreads: Array) -> Array:
        """a + b κᵖ, fitted to the runs that have finished."""
        from scipy.optimize import nnls

        done = [
            (self._known[own.graph.digest()], own.outcome.overall_rounds)
            for own in self.trials
            if own.outcome.reached
        ]
        seen, rounds = np.array(done or [(0.0, 1)]).T

        def terms(logs: Array, power: float) -> Array:
            return np.column_stack([np.ones(len(logs)), np.exp(power * logs)])

        fits = {
            power: nnls(terms(seen, power) / rounds[:, None], np.ones(len(rounds)))
            for power in (0.25, 0.5, 1, 2)
        }
        power = min(fits, key=lambda own: fits[own][1]) if len(done) > 2 else 0.5
        return np.asarray(terms(spreads, power) @ (fits[power][0] if len(done) > 2 else [1, 1]))

    def search(self) -> list[Trial]:
        """The design, then the usual graphs, then the all-reduce."""
        with ProgressBar("design", self._shows_bar) as bar:
            usual = self._overlays.usual()
            times = {name: self._overlays.round_time(graph) for name, graph in usual.items()}
            self._known = {graph.digest(): self._spread(graph) for graph in usual.values()}
            for name in sorted(
                usual, key=lambda own: times[own] * math.exp(self._known[usual[own].digest()] / 2)
            ):
                bar.update(len(self.trials) / 25, name)
                self.trials.append(self._run(name, usual[name], PATIENCE))
            shown = sorted(self.trials, key=lambda own: list(usual).index(own.name))
            self._try_candidates(min(times.values()), max(times.values()), bar)
            bar.update(0.9, "weights")
            return [self._weighted(), *shown, *self._yardstick(usual)]

    def _try_candidates(self, quickest: float, slowest: float, bar: ProgressBar) -> None:
        count, candidates = ROUND_TIMES // (1 if self._is_small else 3), []
        longest = min(
            slowest, (best.seconds / self._rounds(np.zeros(1))[0]) if (best := self.best()) else math.inf
        )
        for number, seconds in enumerate(np.geomspace(quickest, max(quickest, longest), count) * (1 + 1e-9)):
            bar.update(0.2 + 0.3 * number / count, f"graphs of {seconds:.2g} s a round")
            for graph in self._overlays.grown(seconds):
                if graph.digest() not in self._known:
                    self._known[graph.digest()] = self._spread(graph)
                    candidates.append(graph)
        times = np.array([self._overlays.round_time(graph) + self._compute for graph in candidates])
        spreads, runs = (
            np.array([self._known[graph.digest()] for graph in candidates]),
            RUNS // (1 if self._is_small else 3),
        )
        for number in range(min(runs, len(candidates))):
            bar.update(0.5 + 0.4 * number / runs, f"run {number + 1} of {runs}")
            chosen = int((times * self._rounds(spreads)).argmin())
            self.trials.append(self._run("designed", candidates[chosen], patience=1.5))
            times[chosen] = math.inf

    def _weighted(self) -> Trial:
        """The best graph, under the method's own weights or under better ones."""
        best = self.best()
        if best is None or best.seconds == math.inf:
            raise ConsensusError(
                "no graph within the limits reached the accuracy: loosen them or --accuracy, or raise "
                "--max-iter"
            )
        tried = [best._replace(name="designed", graph=weigh(best.graph, self._options.weights or "unit"))]
        # Only graphs that are no slower than the usual ones under the method's own weights too.
        usual = min(
            (own.seconds for own in self.trials if own.within_limits and own.name != "designed"),
            default=math.inf,
        )
        finalists = sorted(
            (own for own in self.trials if own.within_limits and own.seconds <= usual),
            key=lambda own: own.seconds,
        )
        for trial in finalists[: FINALISTS * (self._is_small and self._sites.size > 2)]:
            own = weigh(trial.graph, self._options.weights or "unit")
            better = improved_weights(own)
            between = own.reweighted(np.sqrt(own.adjacency.data * better.adjacency.data))
            tried += [
                self._run("designed", graph, patience=1.0, weights="given") for graph in (between, better)
            ]
        return min(tried, key=lambda trial: trial.seconds)

    def _yardstick(self, usual: dict[str, Graph]) -> list[Trial]:
        """The best all-reduce method that takes the problem, over the better of two trees."""
        first = "allreduce-newton" if self._inputs.size <= FULL_DIMENSION else "allreduce-lbfgs"
        for name in (first, "allreduce-admm"):
            method = Options().with_method(name).method
            try:
                tried = [
                    self._run("all-reduce", usual[tree], PATIENCE, method=method, tau=None, lam=None)
                    for tree in ("star", "all links")
                ]
            except InputError:
                continue
            return [min(tried, key=lambda trial: trial.seconds)]
        return []

    def described(self, trials: list[Trial]) -> Any:
        """The design as a networkx graph."""
        chosen, stated = trials[0], self._stated.on(trials[0].graph, self._sites)
        shape = stated.to_networkx()
        shape.graph |= {"weights": chosen.outcome.weights, "predicted_seconds": chosen.seconds}
        return shape


def read_network(network: GraphSource, options: Options, links: LinkOptions) -> Speeds:
    if (parse_faults(options.faults) or Faults()).presence:
        raise InputError("a design is for nodes that all stay: leave leave, join and churn out of the faults")
    speeds = read_speeds(network, options.graph_format, options.hints, links.latency, links.bandwidth)
    check_limit("nodes of a design", speeds.graph.nodes, "the network")
    speeds.graph.require_connected("the network")
    if speeds.graph.nodes < 2:
        raise InputError("a design needs at least 2 nodes: give a larger network")
    return speeds


def design(
    network: GraphSource,
    functions: Functions,
    method: MethodSpec | None = None,
    *,
    max_degree: int | None = None,
    max_edges: int | None = None,
    latency: float | None = None,
    bandwidth: float | None = None,
    reference: Any = None,
    dim: Any = None,
    x0: Any = None,
    h: Functions | None = None,
    comm: Communicator = None,
    **options: Any,
) -> Any:
    """The graph on which `method` solves the problem soonest, over the links of `network`.

    Returns a networkx graph. Its edges have `weight`, `latency` and `bandwidth`, so it can go to `compare`
    with link="graph". Its `graph` dictionary has `predicted_seconds`, the `weights` to run it with, and a
    `table` that sets it beside the usual graphs.

    network: a graph or a file of the links that could be used, with their speeds. An edge between nodes
        that have no link is a route over several
    max_degree, max_edges: limits on the design
    latency, bandwidth: in seconds, and in bytes a second, for the links that state none
    functions, method, reference, dim, x0, h, comm: as for `compare`; on ranks, the leader does the work
    options: those of `compare` that leave the graph fixed, such as accuracy, compress and faults

    >>> links = np.array([[0, 1, 9], [1, 0, 1], [9, 1, 0]]) / 1000
    >>> list(consensus.design(links, consensus.synthetic("regression", 3)).edges)
    [(0, 1), (1, 2)]
    """

    def work() -> Any:
        chosen = from_keywords(Options, "design", options).with_method(method)
        speeds = read_network(network, chosen, LinkOptions(None, latency, bandwidth))
        limits, placement = (
            DesignOptions(max_degree, max_edges).limits(speeds.graph.nodes),
            Placement(Team(), speeds.graph),
        )
        inputs = pose(placement, functions, h, dim, x0)
        designer = Designer(speeds, inputs, chosen, given_solution(placement, reference), limits)
        shape = designer.described(trials := designer.search())
        shape.graph["table"] = [trial.row() for trial in trials]
        return shape

    with join(comm) as team:
        return team.from_leader(work)
