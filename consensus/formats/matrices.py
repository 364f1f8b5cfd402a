"""Matrix Market, .npy and .npz. What a header claims is checked before any memory is set aside for it."""

from __future__ import annotations

import io
import math
import re
import zipfile
from os import PathLike
from typing import Any

import numpy as np

from consensus.arrays import Array, is_sparse
from consensus.formats.text import Source
from consensus.limits import check_limit

BANNER = re.compile(r"\s*%{1,2}\s*MatrixMarket\b(.*)\n?", re.IGNORECASE)


def read_matrix_market(source: Source, rows_are: str = "rows") -> Any:
    from scipy.io import mmread

    banner = BANNER.match(source.text)
    if banner is None:
        raise source.error(
            "a Matrix Market file begins with %%MatrixMarket. Add that line, or name the format"
        )
    words = banner[1].lower().split()
    body = re.sub(r"(?m)^[ \t]*(?:%.*)?\n|^[ \t]+|[ \t]+$", "", source.text[banner.end() :] + "\n")
    size_line, _, entries = body.partition("\n")
    with source.parsing("Matrix Market"):
        rows, columns, *stored = map(int, size_line.split())
        check_limit(rows_are, rows, source)
        check_limit("features", columns, source)
        check_limit("matrix entries", stored[0] if stored else rows * columns, source)
        if "complex" in words:
            raise source.error("the matrix is complex. Give a real one")
        least = stored[0] if stored else rows * columns if "general" in words else rows * (rows - 1) // 2
        if entries.count("\n") < least:
            raise source.error(
                f"the header promises {least:,} entries, but the file is shorter. Fetch it again"
            )
        # SciPy reads 1,5 and 1.5D+2 as 1 and 1.5, and drops what follows.
        entries = re.sub(r"(?<=[0-9.])[dD](?=[+-]?[0-9])", "e", entries)
        if odd := re.search(r"[^0-9eE+\-.\s]", re.sub(r"(?i)inf(inity)?|nan", "", entries)):
            raise source.error(f"an entry holds {odd[0]!r}. Write plain numbers with a decimal point")
        entries = re.sub(r"(?<!\S)\+", "", entries)
        kind = " ".join(words).replace("integer", "real").replace("double", "real")
        return mmread(io.BytesIO(f"%%MatrixMarket {kind}\n{size_line}\n{entries}".encode()))


def _read_npy(source: Source, data: bytes) -> Array:
    stream, reader = io.BytesIO(data), np.lib.format
    first = reader.read_magic(stream) == (1, 0)
    shape, _, dtype = (reader.read_array_header_1_0 if first else reader.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise source.error("it holds pickled objects, which are never loaded. Save a numeric array")
    check_limit("matrix entries", math.prod(shape), source)
    if math.prod(shape) * dtype.itemsize > len(data) - stream.tell():
        raise source.error(f"the header promises shape {shape}, but the file is shorter. Save it again")
    return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))


def read_arrays(source: Source, rows_are: str = "rows") -> dict[str, Any]:
    """The arrays of a .npy or .npz file by name; one sparse matrix if `scipy.sparse.save_npz` wrote it."""
    with source.parsing("a NumPy file"):
        if not source.data.startswith(b"PK"):
            return {"array": _read_npy(source, source.data)}
        with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
            members = archive.infolist()
            if not members or not all(member.filename.endswith(".npy") for member in members):
                raise source.error("this is a zip archive or a spreadsheet. Unpack it, or save it as CSV")
            check_limit("unpacked bytes", sum(member.file_size for member in members), source)
            arrays = {member.filename[:-4]: _read_npy(source, archive.read(member)) for member in members}
        if not {"format", "shape", "data"} <= arrays.keys():
            return arrays
        from scipy import sparse

        check_limit(rows_are, int(arrays["shape"][0]), source)
        check_limit("features", int(arrays["shape"][-1]), source)
        matrix = sparse.load_npz(io.BytesIO(source.data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return {"array": sparse.csr_array(matrix)}


def only_array(source: Source, rows_are: str = "rows") -> Any:
    arrays = read_arrays(source, rows_are)
    if len(arrays) != 1:
        raise source.error(f"it holds several arrays ({', '.join(arrays)}). Save the wanted one by itself")
    return next(iter(arrays.values()))


def read_matrix(path: str | PathLike[str]) -> Any:
    source = Source(path)
    return only_array(source) if source.is_numpy else read_matrix_market(source)


def read_vector(path: str | PathLike[str]) -> Array:
    matrix = read_matrix(path)
    if matrix.ndim == 0 or math.prod(matrix.shape) != max(matrix.shape):
        raise Source(path).error(f"a vector is needed, but this has shape {matrix.shape}")
    return np.ravel(matrix.toarray() if is_sparse(matrix) else matrix)
