"""Problems made from a seed, with a chosen condition number and a chosen difference between the nodes."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal, cast, get_args

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, unknown
from consensus.functions import Function, LeastSquares, Logistic, SquaredL2
from consensus.limits import check_limit
from consensus.options import require_number

Kind = Literal["regression", "classification"]
#: Rows are made in blocks of at least this many, each with exactly the wanted Gram matrix. A node's share of
#: a block still differs from its neighbours', as a sample does.
BLOCK = 1024
#: Over a signal of 1. Labels need more, or a few hundred rows could be separated.
NOISE = {"regression": 0.1, "classification": 0.5}
AXES, ROWS, TARGETS = range(3)


@dataclass
class Recipe:
    kind: str
    nodes: int
    rows: int = 0  # for twice the features at each node
    features: int = 20
    condition: float = 10.0
    heterogeneity: float = 0.0
    noise: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise unknown("synthetic kind", self.kind, get_args(Kind))
        for name in ("nodes", *KNOBS):
            whole = name in ("nodes", "rows", "features", "seed")
            require_number(name, getattr(self, name), zero=name not in ("nodes", "features"), whole=whole)
            setattr(self, name, int(getattr(self, name)) if whole else getattr(self, name))
        self.rows = self.rows or 2 * self.features * self.nodes
        if not 1 <= self.condition <= 1e14 or (
            self.features == 1 and self.condition not in (1, Recipe.condition)
        ):
            raise InputError(
                f"condition must be from 1 to 1e14, and 1 for one feature, not {self.condition:g}"
            )
        if self.rows < self.nodes:
            raise InputError(
                f"{self.rows} rows leave some of {self.nodes} nodes without any: raise rows, their total"
            )
        check_limit("matrix entries", 4 * self.features**2, "the synthetic features, which are dense")
        self._block: tuple[int, Array] = -1, np.zeros(0)

    def _stream(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])

    @cached_property
    def _shape(self) -> tuple[Array, Array, Array]:
        """The features' principal axes, their deviations, and the common coefficients along the axes."""
        stream, variances = self._stream(AXES), np.geomspace(1, self.condition, self.features)
        axes = np.linalg.qr(stream.standard_normal((self.features, self.features)))[0]
        return axes, np.sqrt(variances / variances.mean()), self._direction(stream)

    def _direction(self, stream: np.random.Generator) -> Array:
        """Entries of one size, so that it is equally long in x and in the predictions."""
        return np.asarray(stream.choice([-1.0, 1.0], self.features) / self.features**0.5)

    def _white_rows(self, first: int, end: int) -> Array:
        size, parts = max(BLOCK, 2 * self.features), []
        last = max(1, self.rows // size) - 1  # which takes the rest too
        for number in range(min(first // size, last), min((end - 1) // size, last) + 1):
            if self._block[0] != number:
                count = self.rows - number * size if number == last else size
                rows = self._stream(ROWS, number).standard_normal((count, self.features))
                if count > self.features:  # centred, so that an intercept leaves the condition as it is
                    rows = np.linalg.qr(rows - rows.mean(axis=0))[0] * count**0.5
                self._block = number, rows
            parts.append(self._block[1][max(0, first - number * size) : end - number * size])
        return np.concatenate(parts)

    def rows_of(self, node: int) -> tuple[Array, Array]:
        (axes, deviations, common), stream = self._shape, self._stream(TARGETS, node)
        check_limit(
            "matrix entries", -(-self.rows // self.nodes) * self.features, "one node's synthetic rows"
        )
        white = self._white_rows(*(k * self.rows // self.nodes for k in (node, node + 1)))
        signal = white @ (common + self.heterogeneity * self._direction(stream))
        noise = NOISE[self.kind] if self.noise is None else self.noise
        if self.kind == "regression":
            return white * deviations @ axes, signal + noise * stream.standard_normal(len(signal))
        return white * deviations @ axes, np.where(
            signal + noise * stream.logistic(size=len(signal)) > 0, 1.0, -1.0
        )


KNOBS = tuple(entry.name for entry in fields(Recipe))[2:]


def is_synthetic(data: str) -> bool:
    return data.lower().partition(":")[0].strip() == "synthetic"


def parse_recipe(spec: str, nodes: int, seed: int) -> Recipe:
    """As in synthetic:regression,rows=640,condition=1e3. A seed in the text wins."""
    kind, *settings = (part.strip() for part in spec.lower().partition(":")[2].split(","))
    given: dict[str, Any] = {"seed": seed}
    for name, _, value in (setting.partition("=") for setting in filter(None, settings)):
        if name.strip() not in KNOBS:
            raise unknown("synthetic setting", name.strip(), KNOBS)
        try:
            given[name.strip()] = int(value) if value.strip().isdecimal() else float(value)
        except ValueError:
            raise InputError(f"{name} in {spec} needs a number, as in {name}=10") from None
    return Recipe(kind, nodes, **given)


class _Functions(Sequence[Function]):
    """Each is made when it is asked for."""

    def __init__(self, recipe: Recipe, l2: float) -> None:
        self._recipe, self._l2 = recipe, l2

    def __len__(self) -> int:
        return self._recipe.nodes

    def __getitem__(self, node: Any) -> Any:
        chosen = range(len(self))[node]
        if isinstance(chosen, range):
            return [self[one] for one in chosen]
        loss = (LeastSquares if self._recipe.kind == "regression" else Logistic)(
            *self._recipe.rows_of(chosen)
        )
        return loss + SquaredL2(self._l2 / len(self)) if self._l2 else loss

    def __repr__(self) -> str:
        return f"{len(self)} synthetic functions: {self._recipe}"


def synthetic(
    kind: Kind,
    nodes: int | Sized,
    *,
    rows: int | None = None,
    features: int = Recipe.features,
    condition: float = Recipe.condition,
    heterogeneity: float = Recipe.heterogeneity,
    noise: float | None = None,
    l2: float = 0.0,
    seed: int = Recipe.seed,
) -> Sequence[Function]:
    """A sequence with a function for each node. A rank makes only the rows of its own nodes.

    kind: least squares for "regression", the logistic loss for "classification"
    nodes: their number, or a networkx graph
    rows: in all, shared evenly (default: twice the features at each node)
    features: the length of x
    condition: of AᵀA over all the rows; exact, if there are more rows than features
    heterogeneity: the relative distance of each node's true coefficients from the common ones
    noise: in the targets, over a signal of 1 (default: 0.1 for regression, 0.5 for classification)
    l2: adds l2/2 ‖x‖² to the sum
    seed: the same seed gives the same rows, on any number of ranks

    >>> functions = consensus.synthetic("regression", 8, condition=1e3, heterogeneity=0.5)
    >>> print(consensus.solve("ring:8", functions).status)
    converged
    """
    require_number("l2", l2, zero=True)
    require_number("rows", rows, whole=True)
    count = len(nodes) if isinstance(nodes, Sized) and not isinstance(nodes, str) else nodes
    recipe = Recipe(kind, cast(int, count), rows or 0, features, condition, heterogeneity, noise, seed)
    return _Functions(recipe, l2)
