"""A linear model on a data set: Σ loss(a·x + c, y) + l1 ‖x‖₁ + l2/2 ‖x‖², shared out among the nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from operator import add
from typing import Any

import numpy as np

from consensus.arrays import Array, Matrix, is_sparse
from consensus.couplings import EdgeCost
from consensus.driver.setup.coupled import coupled
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.shared import SharedInputs
from consensus.errors import InputError, muted
from consensus.experiments.dealing import (
    SPLITS,
    Dealt,
    Holdout,
    Opening,
    concentration,
    deal_rows,
    make_rows,
    read_shards,
    summary_of,
)
from consensus.experiments.fitted import Fitted
from consensus.experiments.synthetic import KNOBS, is_synthetic
from consensus.formats.datasets import DATA_FORMATS
from consensus.formats.new_rows import Layout
from consensus.formats.schema import Selection
from consensus.functions import (
    L1,
    Absolute,
    Distance,
    Hinge,
    Huber,
    LeastSquares,
    Logistic,
    Poisson,
    Softmax,
    SquaredL2,
)
from consensus.hashing import row_hashes
from consensus.limits import check_limit
from consensus.options import check, option, required
from consensus.problem.local import LocalFunctions
from consensus.problem.row_loss import RowData
from consensus.problem.terms import Term

LOSSES: dict[str, type[RowData]] = {
    "squared": LeastSquares,
    "logistic": Logistic,
    "huber": Huber,
    "hinge": Hinge,
    "absolute": Absolute,
    "poisson": Poisson,
    "softmax": Softmax,
}


@dataclass(frozen=True)
class ModelSpec:
    """The table of options that describe the data and the model."""

    # fmt: off
    data: str = required(
        "a file, sklearn:diabetes and its like, 'shards/{node}.csv', or synthetic:regression or "
        f"synthetic:classification with any of {', '.join(KNOBS)}, as in synthetic:regression,condition=1e3",
        "data", "D")
    target: str | int | None = option(
        None, "column", "a column's name, or its number from 0 (default: the last)", "data", metavar="COL")
    drop: Sequence[str | int] = option((), "columns", "columns to leave out", "data", metavar="COL")
    drop_incomplete: bool = option(False, "switch", "leave out rows with a missing cell", "data")
    one_hot: bool = option(False, "switch", "encode text columns, with one column per value", "data")
    split: str = option("contiguous", "text", f"how rows are dealt: {', '.join(SPLITS)}", "data")
    split_by: str | int | None = option(
        None, "column", "give each row to the node that this column names", "data", metavar="COL")
    data_format: str | None = option(None, tuple(DATA_FORMATS), "overrides detection", "data")
    header: bool | None = option(None, "switch", "whether the first row holds names", "data")
    decimal: str | None = option(
        None, (".", ","), "the decimal mark, where the file leaves it open", "data", metavar="MARK")
    separator: str | None = option(
        None, "text", "one character, tab or space (default: detected)", "data", metavar="SEP")
    seed: int = option(0, "count", "for the random split", "data", flag=False)
    holdout: float = option(
        0.0, "nonnegative", "the share of the rows, drawn at random, to test the model on", "data",
        metavar="SHARE")
    test: str | None = option(None, "text", "a file of rows to test the model on", "data", metavar="FILE")

    loss: str = option("squared", tuple(LOSSES), "summed over the rows, at a.x + c", "model")
    l1: float = option(0.0, "nonnegative", "adds l1 |x|_1", "model", metavar="A")
    l2: float = option(0.0, "nonnegative", "adds l2/2 |x|^2", "model", metavar="B")
    huber_delta: float = option(1.0, "positive", "where the Huber loss turns linear", "model", metavar="D")
    intercept: bool = option(True, "switch", "whether to fit an intercept c", "model")
    standardize: bool = option(
        False, "switch", "fit on standardized features; report in the data's own units", "model")
    edge_penalty: float = option(
        0.0, "nonnegative", "gives each node its own model, and adds W |x_i - x_j| on each edge", "model",
        metavar="W")
    # fmt: on

    def __post_init__(self) -> None:
        check(self)
        if concentration(self.split) is not None and not self.selection.classifies:
            raise InputError("a Dirichlet split deals classes: take a loss for classes, or --split sorted")
        if (self.sharded + (self.split != "contiguous") + (self.split_by is not None)) > 1:
            raise InputError("--split, --split-by and one file per node each decide who gets a row: use one")
        if self.holdout >= 1 or (self.holdout and self.test):
            raise InputError("give either --test, or a --holdout share below 1, as in --holdout 0.2")
        if self.edge_penalty and (self.holdout or self.test):
            raise InputError(
                "with --edge-penalty no one model stands for all rows: leave out --holdout and --test"
            )
        columns = self.target is not None or self.drop or self.split_by is not None
        if self.synthetic and (columns or self.split != "contiguous"):
            raise InputError(
                "each node makes its own synthetic rows: leave out --split, --split-by, --target and --drop"
            )

    @property
    def synthetic(self) -> bool:
        return is_synthetic(self.data)

    @property
    def sharded(self) -> bool:
        return "{node}" in self.data

    @property
    def selection(self) -> Selection:
        multiclass = self.loss == "softmax"
        classifies = multiclass or LOSSES[self.loss].classifies
        return Selection(
            self.target, self.drop, self.split_by, self.drop_incomplete, self.one_hot, classifies, multiclass
        )


class Model:
    """The variables are the coefficients of the features as fitted, then the intercept."""

    def __init__(
        self, placement: Placement, spec: ModelSpec, *, keep_whole: bool = False, hashed: bool = False
    ) -> None:
        self.spec = spec
        how = Opening(spec.data, spec.data_format, spec.header, spec.decimal, spec.separator)
        holdout, self._team = Holdout(spec.holdout, int(spec.seed)), placement.team
        if spec.synthetic:
            dealt = make_rows(placement, spec.data, spec.selection, holdout)
        elif spec.sharded:
            dealt = read_shards(placement, how, spec.selection, holdout)
        else:
            dealt = deal_rows(placement, how, spec.selection, spec.split, holdout, keep_whole)
        with self._team.agreed():
            classes = len(dealt.schema.classes) if spec.selection.multiclass else 1
            check_limit("variables", count := (dealt.features.shape[1] + spec.intercept) * classes, spec.data)
            check_limit(
                "matrix entries", count * placement.total // self._team.size, "the nodes' copies of x"
            )
        with muted(not self._team.leads):
            self.summary = summary_of(dealt.schema, spec.selection)
        #: Under a Dirichlet split, who holds which classes.
        self.holdings = (
            {"rows_by_class": self._holdings(placement, dealt)} if concentration(spec.split) else {}
        )
        self._layout, self._test = Layout(dealt.schema, spec.selection), dealt.held_out
        if spec.holdout or spec.test:
            self._count_test_rows(how)
        self.classes = len(self.summary.get("classes", [0]))
        moments: tuple[Array | float, Array | float] = (
            self._moments(placement, dealt) if spec.standardize else (0.0, 1.0)
        )
        self._mean, self._scale = moments
        self._whole = dealt.whole if keep_whole else None
        with placement.team.together():
            terms = self._terms(dealt.features, dealt.targets, dealt.counts, 1 / placement.total)
        if hashed and spec.standardize and isinstance(terms[0], RowData):
            terms[0].original_rows = row_hashes(dealt.features)
        dim = self._dim = (dealt.features.shape[1] + spec.intercept) * self.classes
        functions = LocalFunctions.build([(np.arange(len(placement.nodes)), terms)], dim)
        self.inputs: Inputs = SharedInputs(
            g=functions,
            x0=np.zeros((len(placement.nodes), dim)),
            score=self._score if "test_rows" in self.summary else None,
        )
        if spec.edge_penalty:
            pull = EdgeCost(Distance(np.zeros(dim), spec.edge_penalty))
            self.inputs = coupled(placement, [pull], [(np.arange(len(placement.nodes)), terms)], dim)
        self.score_name = f"test_{self.fitted(np.zeros(dim)).score_name}"

    def _holdings(self, placement: Placement, dealt: Dealt) -> dict[str, dict[str, int]]:
        names = self.summary.get("classes") or [
            self.summary["negative_class"],
            self.summary["positive_class"],
        ]
        counts = np.zeros((placement.total, len(names)), int)
        np.add.at(
            counts, (np.repeat(placement.nodes, dealt.counts), np.maximum(dealt.targets, 0).astype(int)), 1
        )
        labels = self._team.from_leader(lambda: placement.whole.labels.tolist())
        pairs = zip(labels, self._team.sum(counts).tolist(), strict=True)
        return {str(label): dict(zip(map(str, names), own, strict=True)) for label, own in pairs}

    def _count_test_rows(self, how: Opening) -> None:
        with self._team.together():
            if self.spec.test and self._team.leads:
                features, targets = self._layout.read(
                    self.spec.test, *how[1:], incomplete=self.spec.drop_incomplete
                )
                if targets is None:
                    raise InputError(
                        f"{self.spec.test} lacks the target {self.summary['target']!r}: add that column"
                    )
                self._test = features, targets
        held = self.summary["test_rows"] = self._team.merge(len(self._test[1]) if self._test else 0, add)
        self.summary["rows"] -= held * bool(self.spec.holdout)
        if not held or not self.summary["rows"]:
            raise self._team.shared(
                InputError("that share leaves no rows to test or none to fit: change --holdout")
            )

    def _score(self, x: Array) -> float:
        fitted = self.fitted(x)
        return fitted.score_from(
            self._team.sum(fitted.score_sums(*self._test) if self._test else np.zeros(2))
        )

    def scored(self, score: object) -> dict[str, object]:
        return {} if score is None else {self.score_name: score}

    def fitted(self, x: Array) -> Fitted:
        return Fitted(self.spec.loss, *self._one_model(x), self._layout)

    def _moments(self, placement: Placement, dealt: Dealt) -> tuple[Array | float, Array | float]:
        """Two reductions. Centring is left out where it would fill a sparse matrix or need an intercept."""
        features, rows = dealt.features, self.summary["rows"]
        placement.reductions += [8 * features.shape[1]] * 2
        mean = placement.team.sum(np.ravel(features.sum(axis=0))) / rows
        if is_sparse(features):
            stored = np.bincount(features.indices, minlength=len(mean))
            squares = np.bincount(features.indices, (features.data - mean[features.indices]) ** 2, len(mean))
            squares = squares + (features.shape[0] - stored) * mean**2
        else:
            squares = ((features - mean) ** 2).sum(axis=0)
        deviation = np.sqrt(placement.team.sum(squares) / rows)
        scale = np.where(deviation > 1e-13 * np.abs(mean), deviation, 1.0)
        return (mean if self.spec.intercept and not is_sparse(features) else 0.0), scale

    def _terms(self, features: Matrix, targets: Array, counts: Array, share: float) -> list[Term]:
        spec, penalized = self.spec, np.ones(features.shape[1])
        ones = np.ones((features.shape[0], int(spec.intercept)))
        if is_sparse(features):
            from scipy import sparse

            features = sparse.hstack(
                [features.multiply(1 / self._scale), sparse.csr_array(ones)], format="csr"
            )
        else:
            features = np.hstack([(features - self._mean) / self._scale, ones])
        penalized = np.repeat(np.r_[penalized, np.zeros(ones.shape[1])], self.classes)
        penalties = [
            kind(weight * share * penalized)
            for kind, weight in ((L1, spec.l1), (SquaredL2, spec.l2))
            if weight
        ]
        more: list[Any] = [spec.huber_delta] * (spec.loss == "huber") + [self.classes] * (self.classes > 1)
        terms: list[Term] = [LOSSES[spec.loss](features, targets, *more).dealt(counts), *penalties]
        free = np.flatnonzero(penalized[:: self.classes] * (spec.l1 + spec.l2) == 0)
        if self.classes > 1 and len(free):
            terms.append(_centring(free, features.shape[1], self.classes).take(np.arange(len(counts))))
        return terms

    def whole_problem(self) -> list[Term] | None:
        """All the rows as one node's terms, on the process that read them."""
        if self._whole is None:
            return None
        features, targets = self._whole
        return self._terms(features, targets, np.array([len(targets)]), 1.0)

    def coefficients(self, x: Array) -> tuple[Array, Array]:
        """The coefficients and the intercept, in the data's own units.

        Softmax has a column per class. With an edge penalty, the first axis is the node.
        """
        if not self.spec.edge_penalty:
            return self._one_model(x)
        weights, intercepts = zip(*map(self._one_model, x.reshape(-1, self._dim)), strict=True)
        return np.array(weights), np.array(intercepts)

    def _one_model(self, x: Array) -> tuple[Array, Array]:
        fitted = x.reshape(-1, self.classes).T if self.classes > 1 else x
        if not self.spec.intercept:
            return (fitted / self._scale).T, np.zeros(fitted.shape[:-1])
        weights = fitted[..., :-1] / self._scale
        return weights.T, fitted[..., -1] - np.sum(weights * self._mean, axis=-1)


def _centring(free: Array, features: int, classes: int) -> LeastSquares:
    """Softmax ignores a shift common to all classes. This makes the `free` rows sum to zero."""
    from scipy import sparse

    sums = sparse.kron(sparse.eye_array(features, format="csr")[free], np.ones((1, classes)), format="csr")
    return LeastSquares(sums, np.zeros(len(free)))
