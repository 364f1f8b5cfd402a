"""Opens a data set in any format, as a table or as a sparse matrix with its targets."""

from __future__ import annotations

import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus.arrays import Array, Sparse, as_matrix, is_sparse
from consensus.errors import unknown
from consensus.formats.matrices import read_arrays
from consensus.formats.tables import Table, read_table
from consensus.formats.text import Source
from consensus.limits import check_limit

DATA_FORMATS = ("csv", "libsvm", "numpy")
BUNDLED = ("diabetes", "diabetes_raw", "breast_cancer", "iris", "wine", "digits")
_LIBSVM_LINE = re.compile(r"(?m)^[ \t]*[+-]?[\w.]+[ \t]+(?:qid:\d+[ \t]+)?\d+:[+-]?[\d.na]")


@dataclass
class SparseData:
    """Columns are named by their index. In LIBSVM, column 0 exists only if some row uses it."""

    source: str
    matrix: Sparse
    targets: Array
    may_start_at_one: bool


def _bundled(spec: str) -> Table:
    from sklearn import datasets

    name = spec.partition(":")[2].strip().lower().replace("-", "_")
    if name not in BUNDLED:
        raise unknown("scikit-learn data set", name, BUNDLED)
    data = (
        datasets.load_diabetes(scaled=False)
        if name == "diabetes_raw"
        else getattr(datasets, f"load_{name}")()
    )
    return Table.of_matrix(
        spec, np.column_stack([data.data, data.target]), [*map(str, data.feature_names), "target"]
    )


def _libsvm(source: Source) -> SparseData:
    from sklearn.datasets import load_svmlight_file

    for index in re.findall(r"\s(\d{8,40})\d*:", source.text):
        check_limit("features", int(index), source)
    with source.parsing("LIBSVM"):
        matrix, targets = load_svmlight_file(
            io.BytesIO(source.text.replace("\xa0", " ").encode()), zero_based=True
        )
    return _sparse(source, matrix, targets, may_start_at_one=True)


def _sparse(source: Source, matrix: Sparse, targets: Array, may_start_at_one: bool) -> SparseData:
    entries = matrix.tocoo()
    if (bad := np.flatnonzero(~np.isfinite(entries.data))).size:
        row, column = entries.row[bad[0]] + 1, entries.col[bad[0]]
        raise source.error(f"row {row}, feature {column} is NaN or infinite. Mend or delete that row")
    return SparseData(str(source), as_matrix(matrix, str(source)), targets, may_start_at_one)


def _numpy(source: Source) -> Table | SparseData:
    arrays: dict[str, Any] = {name.lower(): array for name, array in read_arrays(source).items()}
    pairs = [("x", "y"), ("a", "b"), ("data", "target"), ("features", "labels"), ("arr_0", "arr_1")]
    pair = next(((arrays[x], arrays[y]) for x, y in pairs if x in arrays and y in arrays), None)
    if pair is None and len(arrays) > 1:
        raise source.error(
            f"it holds the arrays {', '.join(arrays)}. Save the features as X and the target as y"
        )
    matrix, targets = pair or (next(iter(arrays.values())), None)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise source.error(
            f"data are a matrix of numbers, but this has shape {matrix.shape} and type {matrix.dtype}"
        )
    if is_sparse(matrix):
        return _sparse(source, matrix[:, :-1], matrix[:, -1:].toarray().ravel().astype(float), False)
    table = Table.of_matrix(source, matrix.astype(float, copy=False))
    if targets is not None:
        if targets.size != len(matrix) or targets.dtype.kind not in "biufUS":
            raise source.error(
                f"there are {len(matrix)} rows but {targets.size} usable targets. Give one per row"
            )
        column = targets.astype(float) if targets.dtype.kind in "biuf" else targets.astype(str).astype(object)
        table.names.append("y")
        table.columns.append(column.ravel())
    return table


def open_data(
    path: str, file_format: str | None = None, header: bool | None = None, decimal: str | None = None
) -> Table | SparseData:
    if path.lower().startswith("sklearn:"):
        return _bundled(path)
    source = Source(path)
    if file_format is None:
        if source.is_numpy or source.suffix in (".npy", ".npz"):
            file_format = "numpy"
        elif source.suffix in (".svm", ".libsvm", ".svmlight"):
            file_format = "libsvm"
        else:
            file_format = (
                "libsvm" if source.suffix != ".csv" and _LIBSVM_LINE.search(source.text[: 2**16]) else "csv"
            )
    if file_format not in DATA_FORMATS:
        raise unknown("data format", file_format, DATA_FORMATS)
    if file_format == "csv":
        return read_table(source, header, decimal)
    return _libsvm(source) if file_format == "libsvm" else _numpy(source)
