"""Adjacency matrices as text, and telling them from edge lists."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array
from consensus.errors import log
from consensus.formats.delimited import SAMPLE_ROWS, Sheet, is_text, read_sheet
from consensus.formats.edgelists import TAIL
from consensus.formats.numbers import as_number, decimal_mark, looks_numeric, node_ids
from consensus.formats.text import Source
from consensus.topology.graph import Edges, as_labels


def _square(sheet: Sheet) -> tuple[list[str] | None, list[list[str]]] | None:
    """The labels and the cells, if the rows form a square with or without labels on its sides."""
    rows = [row.cells[: row.filled] for row in sheet.rows]
    count, top = len(rows), rows[0]
    names = top[len(top) - count + 1 :]
    on_both_sides = count > 1 and [row[0] for row in rows[1:]] == names
    on_both_sides &= len(set(names)) == len(names) or any(map(is_text, names))
    has_corner = len(top) < count or not looks_numeric(top[0])
    if on_both_sides and has_corner and all(len(row) == count for row in rows[1:]):
        return names, [row[1:] for row in rows[1:]]
    if all(len(row) == count for row in rows):
        return None, rows
    if all(len(row) == count - 1 for row in rows) and len(set(top)) == len(top):
        return top, rows[1:]
    return None


def _numbers(source: Source, sheet: Sheet, cells: list[list[str]]) -> Array:
    distinct = {cell for row in cells for cell in row}
    mark = decimal_mark(distinct, sheet.separator, source)
    values = {cell: as_number(cell, mark) for cell in distinct}
    return np.array([[values[cell] for cell in row] for row in cells], dtype=float)


def read_adjacency_matrix(source: Source) -> Edges:
    sheet = read_sheet(source)
    if (square := _square(sheet)) is None:
        raise source.error(
            f"an adjacency matrix is square, but this has {len(sheet.rows)} rows of {sheet.width}"
        )
    names, cells = square
    matrix = _numbers(source, sheet, cells)
    if np.isnan(matrix).any():
        row, column = np.argwhere(np.isnan(matrix))[0]
        raise source.error(
            f"row {row + 1}, column {column + 1} holds {cells[row][column]!r}. Write 0 for no edge"
        )
    if names is None:
        return Edges.from_matrix(matrix, source)
    ids = node_ids(names)
    if len(set(ids)) < len(ids):
        log.warning("%s: node names repeat, so the nodes are numbered from 0", source)
        return Edges.from_matrix(matrix, source)
    order = np.argsort(ids) if isinstance(ids[0], int) else np.arange(len(ids))
    return Edges.from_matrix(matrix[np.ix_(order, order)], source, as_labels(ids)[order])


def is_adjacency_matrix(source: Source) -> bool:
    sample = read_sheet(source, SAMPLE_ROWS)
    if sample.width > 5:
        figures = sum(all(map(looks_numeric, row.cells[1 : row.filled])) for row in sample.rows)
        if figures >= len(sample.rows) - 1 and not any(map(TAIL.fullmatch, sample.rows[0].cells)):
            return True
    square = _square(sample) if len(sample.rows) <= sample.width + 1 else None
    if square is None:
        return False
    if spoilt := sum(not looks_numeric(cell) for row in square[1] for cell in row):
        return len(square[1]) > 3 and spoilt < len(square[1]) / 2  # so that the reader names the cell
    names, matrix = square[0], _numbers(source, sample, square[1])
    symmetric, level = (matrix == matrix.T).all(), np.ptp(matrix.diagonal()) == 0
    if names is not None:
        on_both_sides = sample.rows[1].filled > len(names)
        numbered = names == [str(i) for i in range(len(names))] and len(names) > 2
        named = (numbered or all(map(is_text, names))) and not TAIL.fullmatch(names[0])
        return on_both_sides or bool(named and symmetric and level)
    if (matrix[:, :2] % 1).any() or len(matrix) < 3:
        return bool((matrix[:, :2] % 1).any()) or len(matrix) == 1
    if (symmetric and level) or np.isin(matrix, (0, 1)).all() or not matrix.diagonal().any():
        return True
    if symmetric or len(matrix) > 3:
        raise source.error(
            "this square of numbers could be an adjacency matrix or an edge list. "
            "Say which with --graph-format adjacency or --graph-format edgelist"
        )
    return False
