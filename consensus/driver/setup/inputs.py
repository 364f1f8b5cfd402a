"""What a run needs to know of a problem, whether its nodes share one x or have variables of their own."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from consensus.arrays import Array
from consensus.driver.multipliers import Multipliers
from consensus.driver.options import Options
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.scores import Figures, NodeScore, NodeScores, Score, as_figures, by_name
from consensus.driver.stopping.criterion import Criterion
from consensus.driver.stopping.optimality import Optimality
from consensus.methods import Method
from consensus.methods.handover import Handover
from consensus.methods.problem import Problem
from consensus.network.base import Network
from consensus.network.channel import unbilled
from consensus.problem.composite import Composite
from consensus.problem.convexity import complaint, concave_rows
from consensus.problem.local import Stack
from consensus.problem.sampling import row_counts

if TYPE_CHECKING:
    from consensus.driver.setup.updates import Update


Shape: TypeAlias = tuple[int, ...]


class Answer(NamedTuple):
    """The whole x and what is measured at it. The last two fields exist only under a coupling."""

    x: Array | None
    objective: float = math.nan
    disagreement: float = math.nan
    variables: list[Hashable] | None = None
    prices: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Inputs(ABC):
    """This process's part of a problem."""

    #: How the nodes' variables are tied together, in words.
    coupling: ClassVar[str]
    x0: Array
    #: The shape in which users see x. Inside, it is flat.
    shape: Shape = (-1,)
    #: It is called on every process, at the same points.
    score: Score | None = None
    node_scores: NodeScores | None = None

    def __post_init__(self) -> None:
        self.x0.flags.writeable = False  # the methods of a comparison share it

    @property
    @abstractmethod
    def size(self) -> int:
        """The length of the whole x."""

    @property
    @abstractmethod
    def stacks(self) -> Sequence[Stack]:
        """The nodes' functions, without h."""

    @property
    def all_stacks(self) -> Sequence[Stack]:
        """The nodes' functions, with h."""
        return self.stacks

    @abstractmethod
    def dimensions(self) -> Array:
        """Return the number of variables of each node here."""

    @abstractmethod
    def widths(self) -> Array:
        """Return the dimension that a start must have had at each node here; 0 if any will do."""

    @abstractmethod
    def fresh(self) -> Self:
        """Return the same problem without the factors and warm starts that an earlier run left."""

    @abstractmethod
    def among(self, placement: Placement, rows: Array) -> Inputs:
        """Return the problem of the nodes of `placement` alone, which have these rows here."""

    @abstractmethod
    def updated(self, update: Update, labels: Array) -> Self:
        """Return the problem with new numbers, or refuse a change of structure. Nothing is sent."""

    @abstractmethod
    def install(self, problem: Problem) -> None:
        """Put these functions into the problem of a running method."""

    @abstractmethod
    def problem(self, network: Network, options: Options, start: Handover | None = None) -> Problem:
        """Return the problem as a method is given it."""

    @abstractmethod
    def method(self, problem: Problem, options: Options) -> Method:
        """Set up the method that the options name."""

    @abstractmethod
    def criterion(self, method: Method, tol: float) -> Criterion:
        """Return what judges the method's iterates."""

    @abstractmethod
    def share_of(self, x: Array) -> Array:
        """Return this process's summand of the whole x."""

    @abstractmethod
    def assembled(self, share: Array, network: Network) -> Array:
        """Add up the summands for a reader. No node needs the sum, so it is not billed."""

    @abstractmethod
    def rows(self, x: Array) -> Array:
        """Return a method's x as users see it, with a row for each node here."""

    @abstractmethod
    def row_of(self, place: int) -> int:
        """Return the node behind a row of a method's x."""

    @abstractmethod
    def answer(self, method: Method, criterion: Criterion, optimality: Optimality | None) -> Answer:
        """Return the answer at the point that `optimality` was measured at, or else at the iterates."""

    @abstractmethod
    def multipliers(
        self, method: Method, criterion: Criterion, optimality: Optimality, labels: Array
    ) -> Multipliers:
        """Return the multipliers of the constraints here, at the point of the answer."""

    @abstractmethod
    def marks(self, problem: Problem) -> dict[str, Array]:
        """Return rows by which a checkpoint recognizes each node's part of the problem."""

    @abstractmethod
    def error_from(
        self, reference: Array, network: Network, counted: Array | None
    ) -> tuple[Callable[[Array], float], float]:
        """Return the largest squared distance of a `counted` node here from a whole x, and that x's norm."""

    @abstractmethod
    def _functions_at(self, x: Array) -> Iterator[tuple[Composite, Array]]:
        """Yield each batch of functions with its rows of a method's x."""

    def is_finite(self, answer: Answer, method: Method) -> bool:
        """Tell whether the whole x is finite, wherever it lies."""
        if answer.x is not None:
            return bool(np.isfinite(answer.x.dot(answer.x)))
        fails = np.array([not np.isfinite(np.vdot(method.x, method.x))], float)
        return not unbilled(method.network.channel).reduce(fails, "max")[0]

    def data_rows(self) -> int:
        """Return the number of rows in all the losses here."""
        return sum(int(row_counts(term).sum()) for _, terms in self.all_stacks for term in terms)

    def concavity(self, x: Array) -> str | None:
        """Return a complaint if a function here is seen not to be convex, at a method's x or at x0."""
        for f, points in (pair for own in (x, self.x0) for pair in self._functions_at(own)):
            for row in concave_rows(f, points)[:1]:
                return complaint(f, row)
        return None

    def score_of(self, x: Array | None, rows: Array, counted: Array | None = None) -> Figures | None:
        """Return the scores of the whole x, and of a method's `rows` at the `counted` nodes."""
        whole: Figures | None = None
        if self.score is not None and x is not None:
            is_finite = np.isfinite(x).all()
            whole = as_figures(self.score(x.reshape(self.shape).copy()), "score") if is_finite else math.nan
        if self.node_scores is None:
            return whole
        return by_name(whole) | self.node_scores.of(self.rows(rows), counted)

    def current_score(self, method: Method) -> Figures | None:
        if method.network.conditions.pace.ranks_drift:
            return None
        x = self.assembled(self.share_of(method.x), method.network) if self.score else None
        return self.score_of(x, method.x)

    def with_node_score(self, score: NodeScore | None, placement: Placement) -> Self:
        scores = score and NodeScores(score, placement.labels.tolist(), placement.team)
        return replace(self, node_scores=scores) if score else self
