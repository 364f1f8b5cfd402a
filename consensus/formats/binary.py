"""Parquet and Feather, read by Arrow; and MATLAB's files, read by SciPy."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np

from consensus.arrays import Array, is_sparse
from consensus.formats.columns import typed
from consensus.formats.tables import Table
from consensus.formats.text import Source
from consensus.limits import check_limit


def read_arrow(source: Source) -> Table:
    import pyarrow as arrow
    from pyarrow import feather, parquet

    kind = "Parquet" if source.data.startswith(b"PAR1") else "Feather"
    with source.parsing(kind):
        if kind == "Parquet":
            file = parquet.ParquetFile(arrow.BufferReader(source.data))
            check_limit("rows", file.metadata.num_rows, source)
            check_limit("matrix entries", file.metadata.num_rows * file.metadata.num_columns, source)
        table = file.read() if kind == "Parquet" else feather.read_table(arrow.BufferReader(source.data))
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    if not table.num_rows:
        raise source.error("there are no rows. Check the file")

    def column(name: str, cells: Any) -> Array:
        kind = cells.type
        if arrow.types.is_nested(kind):
            raise source.error(f"column {name!r} holds lists or records. Give each number a column")
        if any(
            test(kind) for test in (arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_boolean)
        ):
            return np.array(cells.cast(arrow.float64(), safe=False).to_numpy())
        return typed(["" if cell is None else str(cell).strip() for cell in cells.to_pylist()], ".")

    kept = [
        (name, own) for name, own in zip(table.column_names, table.columns, strict=True) if name not in index
    ]
    source.facts.append(kind + ", without the index of pandas" * (len(kept) < table.num_columns))
    return Table(source, [name for name, _ in kept], [column(*pair) for pair in kept])


def read_matlab(source: Source) -> dict[str, Any]:
    """Its numeric arrays by name, with the fields of a structure among them."""
    from scipy import io as files
    from scipy import sparse

    source.facts.append("MATLAB arrays")
    if source.data.startswith(b"MATLAB 7.3"):
        raise source.error("this is MATLAB's format 7.3, which is not read. Save it with -v7")
    with source.parsing("a MATLAB file"):
        for _, shape, kind in files.whosmat(io.BytesIO(source.data)):
            check_limit("rows", max(shape), source)
            check_limit("matrix entries", math.prod(shape) * (kind != "sparse"), source)
        found = files.loadmat(io.BytesIO(source.data))
    for name, own in list(found.items()):
        if getattr(own, "size", 0) == 1 and own.dtype.names:
            found |= {field: own[field].item() for field in own.dtype.names if field not in found}
            del found[name]
    return {
        name: sparse.csr_array(own) if is_sparse(own) else own
        for name, own in found.items()
        if hasattr(own, "dtype") and own.dtype.kind in "biuf" and math.prod(own.shape) > 1
    }
