"""A fitted linear model, with all that is needed to read new rows as the old ones were read."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from consensus.arrays import Array, Matrix, as_matrix
from consensus.errors import InputError
from consensus.experiments.records import write_json
from consensus.formats.new_rows import Layout
from consensus.formats.schema import feature_names, ordered_classes
from consensus.formats.text import Source

FORMAT, VERSION = "consensus-model", 1


@dataclass(frozen=True, eq=False)
class Fitted:
    """In the data's own units. Under softmax there is a column of coefficients for each class."""

    loss: str
    coefficients: Array
    intercept: Array
    layout: Layout

    @property
    def features(self) -> list[str]:
        return feature_names(self.layout.schema, self.layout.selection)

    @property
    def score_name(self) -> str:
        return "accuracy" if self.layout.selection.classifies else "rmse"

    def coded(self, features: Matrix) -> Array:
        """Predictions, with classes coded as the targets are."""
        values, selection = np.asarray(features @ self.coefficients + self.intercept), self.layout.selection
        if selection.classifies:
            return values.argmax(axis=1) if selection.multiclass else np.where(values > 0, 1, -1)
        return np.exp(values) if self.loss == "poisson" else values

    def score_sums(self, features: Matrix, targets: Array) -> Array:
        """What `score_from` needs, which can be added over processes."""
        with np.errstate(all="ignore"):
            gaps = self.coded(features) - targets
            return np.array(
                [(gaps == 0).sum() if self.score_name == "accuracy" else gaps @ gaps, len(gaps)], float
            )

    def score_from(self, sums: Array) -> float:
        return float((sums[0] / sums[1]) ** (1 if self.score_name == "accuracy" else 0.5))

    def predict(self, rows: Matrix | str | PathLike[str]) -> Array:
        """A value or a class for each row: of a data file, or of a matrix with a column per feature."""
        if isinstance(rows, str | PathLike):
            return self.decoded(self.coded(self.layout.read(str(rows))[0]))
        if names := [name for name in getattr(rows, "columns", ()) if isinstance(name, str)]:
            if missing := [name for name in self.features if name not in names]:
                raise InputError(
                    f"the frame has no column {missing[0]!r}: add it, or give an array or a file"
                )
            rows = rows[self.features]
        matrix = as_matrix(rows, "the rows")
        if matrix.ndim != 2 or matrix.shape[1] != len(self.coefficients):
            raise InputError(
                f"the rows have shape {matrix.shape}: give {len(self.coefficients)} columns, one per feature"
            )
        return self.decoded(self.coded(matrix))

    def decoded(self, coded: Array) -> Array:
        if not self.layout.selection.classifies:
            return coded
        return np.asarray(np.array(ordered_classes(self.layout.schema))[np.maximum(coded, 0)])

    def save(self, path: Path) -> None:
        schema = asdict(replace(self.layout.schema, facts=[], warnings=[], id_like=set()))
        schema["categories"] = {name: sorted(cells, key=str) for name, cells in schema["categories"].items()}
        schema |= {"classes": ordered_classes(self.layout.schema), "id_like": []}
        figures = {"coefficients": self.coefficients, "intercept": self.intercept, "features": self.features}
        layout = {"schema": schema, "selection": self.layout.selection}
        write_json(path, {"format": FORMAT, "version": VERSION, "loss": self.loss, **figures, **layout})


def load_model(path: str | PathLike[str]) -> Fitted:
    """Open the model that `consensus solve` saved. `path` is its file, or the folder of `--out`.

    It has `features`, `coefficients` and `intercept` in the data's own units, and `predict(rows)`, which
    gives a value or a class for each row of a data file or a matrix.

    >>> from consensus.cli import main
    >>> fit = "solve --graph ring:4 --data sklearn:iris --loss softmax --l2 1 --save-model iris.json"
    >>> main(fit.split())  # doctest: +ELLIPSIS
    status...
    >>> consensus.load_model("iris.json").predict([[5.0, 3.4, 1.5, 0.2]])
    array([0.])
    """
    source = Source(Path(path) / "model.json" if Path(path).is_dir() else path)
    try:
        saved: dict[str, Any] = source.json()
        if saved["format"] == FORMAT and saved["version"] > VERSION:
            raise source.error(f"it has format version {saved['version']}, which needs a newer consensus")
        figures = (np.array(saved[name], dtype=float) for name in ("coefficients", "intercept"))
        return Fitted(
            saved["loss"], next(figures), next(figures), Layout.of(saved["schema"], saved["selection"])
        )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise source.error("this is no saved model. Make one with `consensus solve --save-model`") from None
