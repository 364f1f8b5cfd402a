"""What papers plot of a run's iterates: the loss, the disagreement, and a user's scores."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace
from operator import or_
from typing import Any

import numpy as np

from consensus.arrays import Array, dots
from consensus.driver.options import listed_columns
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.scores import Figures
from consensus.driver.setup.shared import SharedInputs
from consensus.driver.stage import Stage
from consensus.errors import InputError
from consensus.methods import Method
from consensus.network.base import Network
from consensus.network.channel import Channel, unbilled
from consensus.problem.local import LocalFunctions


def counted_nodes(stage: Stage) -> Array | None:
    """Tell which nodes here are `among` those to be measured; None if all are."""
    given: Any = stage.options.among
    team = stage.placement.team
    with team.agreed():
        if isinstance(given, int) or not np.iterable(given):
            raise InputError(f"among must list the nodes to measure, as in among=[0, 1], not {given!r}")
        names = {str(name) for name in (listed_columns(given) if isinstance(given, str) else given)}
        if names and not isinstance(stage.inputs, SharedInputs):
            raise InputError("under a coupling, some nodes have no problem of their own: leave out among")
    if not names:
        return None
    labels = [str(label) for label in stage.placement.labels.tolist()]
    counted = np.isin(labels, list(names))
    if not stage.totals.absent and len(names) > team.sum(np.array(counted.sum())):
        unknown = names - team.merge(names & set(labels), or_)
        raise team.shared(InputError(f"among names {min(unknown)!r}, which is no node: leave it out"))
    return counted


def of_counted(inputs: Inputs, counted: Array | None) -> Inputs:
    """Return the problem in which the other nodes only relay."""
    if counted is None:
        return inputs
    assert isinstance(inputs, SharedInputs)

    def emptied(functions: LocalFunctions) -> LocalFunctions:
        kept, others = np.flatnonzero(counted), np.flatnonzero(~counted)
        stacks = [(kept[rows], terms) for rows, terms in functions.among(kept).stacks] if len(kept) else []
        return LocalFunctions.build([*stacks, *[(others, ())] * bool(len(others))], functions.dim)

    return replace(inputs, g=emptied(inputs.g), h=inputs.h and emptied(inputs.h))


class Measures:
    """Measures a method's iterates at the `counted` nodes. Nothing here is billed."""

    def __init__(self, method: Method, inputs: Inputs, counted: Array | None, solution: Array | None) -> None:
        self._inputs = of_counted(inputs, counted)
        self._counted = counted
        self._network = method.network
        self._reduce = unbilled(method.network.channel).reduce
        self._problem = method.problem
        self._least = None
        if solution is not None and isinstance(inputs, SharedInputs):
            self._least = self._loss(solution)
        elif solution is not None:
            self._least = self._coupled(self._spread_out(solution))[0]

    def of(self, rows: Array, with_curves: bool) -> tuple[dict[str, float], Figures | None]:
        """Return the loss and its like by name, if they are wanted, and the scores."""
        inputs = self._inputs
        if not (with_curves or inputs.score or inputs.node_scores):
            return {}, None
        is_shared = isinstance(inputs, SharedInputs)
        x = self.mean(rows) if is_shared else inputs.assembled(inputs.share_of(rows), self._network)
        scores = inputs.score_of(x, rows, self._counted)
        if not with_curves:
            return {}, scores
        if not np.isfinite(x).all():
            return {"loss": math.nan, "disagreement": math.nan}, scores
        if is_shared:
            found = {"loss": self._loss(x), **self._distances(rows, x)}
        else:
            found = dict(zip(("loss", "disagreement"), self._coupled(rows[:, 0]), strict=True))
        return found | ({} if self._least is None else {"suboptimality": found["loss"] - self._least}), scores

    def _own(self, rows: Array) -> Array:
        return rows if self._counted is None else rows[self._counted]

    def mean(self, rows: Array) -> Array:
        own = self._own(rows)
        total = self._reduce(np.r_[own.sum(axis=0, dtype=float), len(own)], "sum")
        return np.asarray(total[:-1] / total[-1])

    def _loss(self, x: Array) -> float:
        assert isinstance(self._inputs, SharedInputs)
        everywhere = np.broadcast_to(x, self._inputs.x0.shape)
        parts = filter(None, (self._inputs.g, self._inputs.h))
        own = sum(part.each(lambda f, at: f.values(at, lenient=True), everywhere).sum() for part in parts)
        return float(self._reduce(np.array([own], float), "sum")[0])

    def _distances(self, rows: Array, x: Array) -> dict[str, float]:
        gaps = self._own(rows) - x
        squares = dots(gaps, gaps)
        total, count = self._reduce(np.array([squares.sum(), len(squares)]), "sum")
        largest = self._reduce(np.array([squares.max(initial=0)]), "max")[0]
        return {"disagreement": math.sqrt(largest), "consensus_error": float(total / count)}

    def _spread_out(self, whole: Array) -> Array:
        """Return this process's variables of a whole coupled x. Those that are only relayed cost nothing."""
        inputs: Any = self._inputs
        own = whole[inputs.places.index]
        return np.concatenate([own, np.zeros(len(inputs.x0) - len(own))])

    def _coupled(self, x: Array) -> tuple[float, float]:
        from consensus.driver.stopping.agreement import Agreement

        inputs: Any = self._inputs
        problem: Any = copy(self._problem)
        problem.network = Network(Channel(self._network.graph, unbilled(self._network.channel)))
        x = x[: len(inputs.x0)]
        gaps = Agreement(problem)(x, np.zeros(len(inputs.ties.offset))).gaps
        found: tuple[float, float] = inputs.objective_and_gap(x, gaps, problem.network)
        return found
