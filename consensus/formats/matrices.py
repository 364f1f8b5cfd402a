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
from consensus.errors import InputError
from consensus.formats.binary import read_matlab
from consensus.formats.tables import Table, read_table
from consensus.formats.text import Source
from consensus.limits import check_limit

BANNER = re.compile(r"\s*%{1,2}\s*MatrixMarket\b(.*)\n?", re.IGNORECASE)
COMMENTED_SIZE = re.compile(r"(?m)^[ \t]*%+[ \t]*(\d+)[ \t]+(\d+)[ \t]+(\d+)[ \t]*$")


def _extent(entries: str) -> list[int]:
    """The largest row and column among coordinate entries."""
    ends = np.loadtxt(io.StringIO(entries), usecols=(0, 1), ndmin=2) if entries else np.zeros((1, 2))
    return [int(end) for end in ends.max(axis=0)]


def _is_size_line(source: Source, line: str, entries: str) -> bool:
    """An entry can look the same, but does not both count the others and bound them."""
    words = line.split()
    if len(words) != 3 or not all(map(str.isdecimal, words)):
        return False
    rows, columns, stored = map(int, words)
    counted = stored == entries.count("\n") and not COMMENTED_SIZE.search(source.head)
    if counted or len(entries.partition("\n")[0].split()) == 2:
        return True
    last_row, last_column = _extent(entries)
    return last_row <= rows and last_column <= columns and stored >= entries.count("\n") / 2


def _lost_size_line(source: Source, entries: str, square: bool) -> str:
    """From a comment, where some collections put it; or else from the entries."""
    (rows, columns), count = _extent(entries), entries.count("\n")
    for found in COMMENTED_SIZE.findall(source.head):
        sizes = [int(word) for word in found]
        if sizes[0] != sizes[1] == sizes[2] and (square or sizes[0] == count):  # KONECT counts entries first
            sizes = [*sizes[1:], sizes[0]]
        if sizes[0] >= rows and sizes[1] >= columns:
            source.warnings.append(f"took the size, {sizes[0]} by {sizes[1]}, from a comment")
            return f"{sizes[0]} {sizes[1]} {max(sizes[2], count)}"
    rows, columns = (max(rows, columns),) * 2 if square else (rows, columns)
    source.warnings.append(f"it has no size line, so the size, {rows} by {columns}, is that of its entries")
    return f"{rows} {columns} {count}"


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
    source.facts.append(f"Matrix Market, {' '.join(words[1:])}")
    with source.parsing("Matrix Market"):
        if "coordinate" in words and not _is_size_line(source, size_line, entries):
            size_line, entries = (
                _lost_size_line(source, body, rows_are == "nodes" or "general" not in words),
                body,
            )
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
            line = _line_of(source, re.escape(odd[0]))
            raise source.error(f"an entry holds {odd[0]!r}. Write plain numbers with a decimal point", line)
        entries = re.sub(r"(?<!\S)\+", "", entries)
        kind = " ".join(words).replace("integer", "real").replace("double", "real")
        try:
            return mmread(io.BytesIO(f"%%MatrixMarket {kind}\n{size_line}\n{entries}".encode()))
        except ValueError as error:  # SciPy counts the lines that it was given
            if not (fault := re.fullmatch(r"Line (\d+): (.*?)\.?", str(error))):
                raise
            text = ["", "", size_line, *entries.split("\n")][int(fault[1])]
            line = _line_of(source, rf"(?<![^\n \t]){re.escape(text)}[ \t]*$")
            raise source.error(f"{fault[2].lower()}. Mend that line, or the size line", line) from None


def _line_of(source: Source, pattern: str) -> int | None:
    """The first line outside the comments that holds the pattern."""
    found = re.search(rf"(?m)^[^%\n]*?{pattern}", source.text)
    return found and source.text.count("\n", 0, found.start()) + 1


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
    """The arrays of a .npy, .npz or .mat file by name; one sparse matrix if `save_npz` wrote it."""
    if source.begins_with(b"MATLAB "):
        return read_matlab(source)
    source.facts.append("NumPy arrays")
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


def _numbers_of(table: Table) -> Array:
    table.require_mark()
    for i, column in list(enumerate(table.columns))[table.has_index :]:
        bad = [
            row
            for row, cell in enumerate(column.tolist())
            if isinstance(cell, str) or not math.isfinite(cell)
        ]
        if bad:
            raise InputError(f"{table.place(bad[0], i)} is no finite number. Mend that cell")
    return np.column_stack(table.columns[table.has_index :]).astype(float)


def read_matrix(path: str | PathLike[str]) -> Any:
    source = Source(path)
    if source.holds_arrays:
        matrix = only_array(source)
    elif BANNER.match(source.head) or source.suffix in (".mtx", ".mm"):
        matrix = read_matrix_market(source)
    else:
        matrix = _numbers_of(read_table(source))
    source.facts.append(" by ".join(f"{size:,}" for size in matrix.shape))
    source.report()
    return matrix


def read_vector(path: str | PathLike[str]) -> Array:
    matrix = read_matrix(path)
    if matrix.ndim == 0 or math.prod(matrix.shape) != max(matrix.shape):
        raise Source(path).error(f"a vector is needed, but this has shape {matrix.shape}")
    return np.ravel(matrix.toarray() if is_sparse(matrix) else matrix)
