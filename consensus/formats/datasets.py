"""Opens a data set in any format, as a table or as a sparse matrix with its targets."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from consensus.arrays import Array, Matrix, Sparse, as_matrix, is_sparse
from consensus.errors import InputError, unknown
from consensus.formats.binary import read_arrow
from consensus.formats.bundled import BUNDLED, read_bundled
from consensus.formats.libsvm import is_libsvm, read_libsvm
from consensus.formats.matrices import BANNER, read_arrays, read_matrix_market
from consensus.formats.tables import Table, read_table
from consensus.formats.text import Hints, Source
from consensus.formats.unread import text_format

DATA_FORMATS = ("csv", "libsvm", "numpy", "mtx", "arrow")
#: The options behind the arguments of `open_data`, after the path.
READING = ("data_format", "header", "decimal", "separator")
#: A matrix with this share of its entries stored takes as little room, and less time, when dense.
DENSE_SHARE = 0.25


@dataclass
class SparseData:
    """Columns are named by their index. In LIBSVM, column 0 exists only if some row uses it."""

    source: Source
    matrix: Sparse
    targets: Array
    may_start_at_one: bool


def _libsvm(source: Source) -> SparseData:
    source.facts.append("LIBSVM")
    return _sparse(source, *read_libsvm(source), may_start_at_one=True)


def _matrix_market(source: Source) -> Table | SparseData:
    matrix = read_matrix_market(source)
    if is_sparse(matrix) and matrix.nnz >= DENSE_SHARE * matrix.shape[0] * matrix.shape[1]:
        matrix = matrix.toarray()
    return _of_matrix(source, matrix.tocsr() if is_sparse(matrix) else matrix, None)


def _sparse(source: Source, matrix: Sparse, targets: Array, may_start_at_one: bool) -> SparseData:
    entries = matrix.tocoo()
    if (bad := np.flatnonzero(~np.isfinite(entries.data))).size:
        row, column = entries.row[bad[0]] + 1, entries.col[bad[0]]
        raise source.error(f"row {row}, feature {column} is NaN or infinite. Mend or delete that row")
    return SparseData(source, as_matrix(matrix, str(source)), targets, may_start_at_one)


def _numpy(source: Source) -> Table | SparseData:
    arrays: dict[str, Matrix] = {name.lower(): array for name, array in read_arrays(source).items()}
    pairs = [("x", "y"), ("a", "b"), ("data", "target"), ("features", "labels"), ("arr_0", "arr_1")]
    pair = next(((arrays[x], arrays[y]) for x, y in pairs if x in arrays and y in arrays), None)
    if pair is None and len(arrays) != 1:
        raise source.error(
            f"it holds the arrays {', '.join(arrays)}. Save the features as X and the target as y"
        )
    return _of_matrix(source, *(pair or (next(iter(arrays.values())), None)))


def _of_matrix(source: Source, matrix: Matrix, targets: Matrix | None) -> Table | SparseData:
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise source.error(
            f"data are a matrix of numbers, but this has shape {matrix.shape} and type {matrix.dtype}"
        )
    if is_sparse(matrix) and targets is not None:
        targets = np.ravel(targets.toarray() if is_sparse(targets) else targets)
        if len(targets) != matrix.shape[0]:
            raise source.error(
                f"there are {matrix.shape[0]} rows but {len(targets)} targets. Give one per row"
            )
        return _sparse(source, matrix, targets.astype(float), False)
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


def _detect(source: Source) -> str:
    if source.holds_arrays or source.suffix in (".npy", ".npz"):
        return "numpy"
    if source.begins_with(b"PAR1", b"ARROW1", b"FEA1"):
        return "arrow"
    if kind := text_format(source.head):
        raise source.error(f"this is {kind}, which is not read as data. Save the rows as CSV or Parquet")
    if BANNER.match(source.head) or source.suffix == ".mtx":
        return "mtx"
    return "libsvm" if source.suffix in (".svm", ".libsvm", ".svmlight") or is_libsvm(source) else "csv"


def open_data(
    path: str,
    file_format: str | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
) -> Table | SparseData:
    if path.lower().startswith("sklearn:"):
        return read_bundled(path)
    name = os.path.basename(path).lower()
    near = difflib.get_close_matches(name.partition(":")[2] or name, BUNDLED, n=1, cutoff=0.8)
    made = re.match(r"(?i)(?:synt\w*:)?(regression|classification)(,|$)", name)
    if (near or made) and not os.path.exists(path):
        meant = f"synthetic:{name[made.start(1) :]}" if made else f"sklearn:{near[0]}"
        raise InputError(f"{path}: no such file. Did you mean {meant}?")
    if file_format not in (None, *DATA_FORMATS):
        raise unknown("data format", file_format, DATA_FORMATS)
    source = Source(path, Hints(separator, header, decimal))
    readers: dict[str, Callable[[Source], Table | SparseData]] = {
        "csv": read_table,
        "libsvm": _libsvm,
        "numpy": _numpy,
        "mtx": _matrix_market,
        "arrow": read_arrow,
    }
    return readers[file_format or ("csv" if separator else _detect(source))](source)
