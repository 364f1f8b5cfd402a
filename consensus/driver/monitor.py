"""The stopping test: what is measured, when, and how the nodes come to the same verdict."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from consensus.arrays import norms
from consensus.driver.convergence import Convergence
from consensus.driver.infeasibility import is_infeasible
from consensus.driver.result import Record, Status
from consensus.methods import Method
from consensus.network.relay import Relay

HISTORY_LENGTH = 500
#: A window spans this share of the iterations so far, so slow runs are judged over long stretches.
WINDOW_SHARE = 0.05


class Wish(IntEnum):
    """What one process asks of all. The highest wins."""

    NONE = 0
    SAVE = 1
    TIME_LIMIT = 2
    INTERRUPT = 3


@dataclass(frozen=True)
class Reading:
    """Maxima over all nodes, which every process holds alike."""

    iteration: int
    spread: float
    change: float
    size: float
    wish: float


class Monitor:
    def __init__(self, method: Method, tol: float, by_neighbours: bool) -> None:
        self._method, self._network, self._by_neighbours = method, method.network, by_neighbours
        self._sweep = 1 if method.synchronous else self._network.facts.nodes
        self._convergence = Convergence(tol, method.patience() if tol else 0.0)
        constrained = method.g.any(lambda f: any(term.constrains for term in f.terms))
        self._constrained = bool(tol and method.problem.largest(constrained))
        self.anchor = method.x.copy()
        self.history: list[Record] = []
        self._anchored_at = self._next_probe = self._flood_started = 0
        if tol:  # iterates that never leave zero by much say nothing of the problem's scale
            self._convergence.peak = method.problem.first_move

    def next_look(self, iteration: int) -> int:
        """The iteration after which `look` is due."""
        if self._network.relay is not None:
            return iteration + 1
        every = self._sweep * (25 if iteration < 500 * self._sweep else 50)
        return (iteration // every + 1) * every

    @property
    def idle(self) -> bool:
        return self._network.relay is None

    def look(self, iteration: int, wish: Wish) -> Reading | None:
        """The reading, once every node has it: at once by a reduction, or when a flood has ended."""
        network, x = self._network, self._method.x
        if network.relay is not None:
            if network.relay.active:
                return None
            (gap, *figures), network.relay = network.relay.maxima.tolist(), None
            return Reading(self._flood_started, gap * network.facts.reach, *figures)
        closes = self._closes_window(iteration)
        if not closes and not self._by_neighbours:  # only a failure or a wish can matter here
            failed, highest = network.max([not math.isfinite(np.vdot(x, x)), wish]).tolist()
            return Reading(iteration, math.nan, math.nan, math.inf if failed else 0.0, highest)
        change, size = norms(x - self.anchor), norms(x)
        if closes:
            self.anchor = x.copy()
        if self._by_neighbours:
            own = np.column_stack([change, size, np.full(len(x), float(wish))])
            network.relay = Relay(network.block, network.facts.reach, x.copy(), own)
            self._flood_started = iteration
            return None
        largest = size.max()
        # MPI's maximum may drop a NaN.
        head = [change.max(), largest if largest < math.inf else math.inf, wish]
        found = network.max(np.concatenate([head, x.max(axis=0), -x.min(axis=0)]))
        widths = found[3 : 3 + x.shape[1]] + found[3 + x.shape[1] :]
        return Reading(iteration, math.sqrt(widths.dot(widths)), *found[:3].tolist())

    def _closes_window(self, iteration: int) -> bool:
        return iteration - self._anchored_at >= WINDOW_SHARE * iteration

    def verdict(self, reading: Reading, seconds: float) -> Status | None:
        if not math.isfinite(reading.size):
            return Status.DIVERGED
        if not self._closes_window(reading.iteration):
            return None
        span, self._anchored_at = reading.iteration - self._anchored_at, reading.iteration
        self.record(reading.iteration, reading.spread, reading.change / span, seconds)
        if self._convergence.arrived(reading.iteration, span, reading.change, reading.spread, reading.size):
            return Status.CONVERGED
        if not self._by_neighbours and reading.iteration >= self._next_probe and self._stuck(reading):
            self._next_probe = int(1.2 * reading.iteration)
            return Status.INFEASIBLE if is_infeasible(self._method, reading.size) else None
        return None

    def _stuck(self, reading: Reading) -> bool:
        apart = reading.spread > self._convergence.tol * self._convergence.scale(reading.size)
        return self._constrained and apart and reading.change < 1e-4 * reading.spread

    def ended_infeasible(self, size: float, disagreement: float) -> bool:
        """The last word on a run that ran out of iterations or time."""
        apart = disagreement > self._convergence.tol * self._convergence.scale(size)
        return self._constrained and apart and is_infeasible(self._method, size + disagreement)

    def record(self, iteration: int, spread: float, speed: float, seconds: float) -> None:
        ledger = self._network.ledger
        self.history.append(
            Record(iteration, spread, speed, ledger.total_exchanges, ledger.total_bytes, seconds)
        )
        if len(self.history) > HISTORY_LENGTH:
            self.history = self.history[::2]

    def state(self) -> dict[str, Any]:
        judge = self._convergence
        return {
            "anchored_at": self._anchored_at,
            "next_probe": self._next_probe,
            "convergence": {"peak": judge.peak, "passes": judge.passes, "windows": judge.windows},
            "history": [asdict(record) for record in self.history],
        }

    def restore(self, state: dict[str, Any], anchor: Any) -> None:
        self._anchored_at, self._next_probe, self.anchor = state["anchored_at"], state["next_probe"], anchor
        vars(self._convergence).update(state["convergence"])
        self.history = [Record(**record) for record in state["history"]]
