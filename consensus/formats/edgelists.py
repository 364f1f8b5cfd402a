"""Graphs as rows of cells: edge lists and adjacency lists."""

from __future__ import annotations

import io
import re
import warnings

import numpy as np

from consensus.arrays import Array
from consensus.formats.delimited import COMMENT, SAMPLE_ROWS, Row, Sheet, is_text, read_sheet
from consensus.formats.numbers import as_number, decimal_mark, looks_numeric, node_ids, whole
from consensus.formats.text import Source
from consensus.limits import check_limit
from consensus.topology.graph import Edges

_NODE = r"(?:node|vertex|id|name|index|[ _.-])*"
TAIL = re.compile(rf"{_NODE}(?:source|src|from|start|origin|tail|u|i|(?<=.)[1a]){_NODE}", re.IGNORECASE)
HEAD = re.compile(
    rf"{_NODE}(?:target|tgt|dst|dest|destination|to|end|head|v|j|(?<=.)[2b]){_NODE}", re.IGNORECASE
)
WEIGHT_NAMES = ("weight", "weights", "w", "value")
_WEIGHT_IN_DICT = re.compile(r"""['"]weight['"]:\s*(?:np\.\w+\()?([^,})\s]+)""", re.IGNORECASE)


def named_edges(nodes: list[str], ends: list[str], weights: list[float] | None, directed: bool) -> Edges:
    """`ends` holds each edge's tail and then its head."""
    ids = node_ids([*nodes, *ends])
    pairs = list(zip(ids[len(nodes) :: 2], ids[len(nodes) + 1 :: 2], strict=True))
    return Edges.between(ids[: len(nodes)], pairs, weights, directed)


def read_adjacency_list(source: Source) -> Edges:
    rows = [line.split() for line in source.text.splitlines() if line.strip() and not COMMENT.match(line)]
    return named_edges(
        [row[0] for row in rows], [end for r in rows for o in r[1:] for end in (r[0], o)], None, False
    )


def _header_row(sheet: Sheet) -> int | None:
    """The position of the row of column names. Names that also occur as nodes are an edge."""
    for position, row in enumerate(sheet.rows[:3]):
        later = sheet.rows[position + 1 :]
        ends = {cell for other in later for cell in other.cells[:2]}
        if not later and [cell.lower() for cell in row.cells[:2]] == ["source", "target"]:
            return position
        if not later or any(looks_numeric(cell) or cell in ends for cell in row.cells[:2]):
            return None
        if any(map(TAIL.fullmatch, row.cells)) and any(map(HEAD.fullmatch, row.cells)):
            return position
        above_numbers = [
            all(i < len(other.cells) and not is_text(other.cells[i]) for other in later) and is_text(cell)
            for i, cell in enumerate(row.cells)
        ]
        if any(above_numbers) and row.filled > 1:
            return position
    return None


def _columns(names: list[str]) -> tuple[int, int, int | None]:
    tail = next((i for i, name in enumerate(names) if TAIL.fullmatch(name)), None)
    head = next((i for i, name in enumerate(names) if HEAD.fullmatch(name)), None)
    if tail is None or head is None:
        tail, head = (0, 1) if names[0] else (1, 2)  # pandas writes its index under no name
    lowered = [name.lower() for name in names]
    return tail, head, next((lowered.index(name) for name in WEIGHT_NAMES if name in lowered), None)


def read_edge_list(source: Source) -> Edges:
    sheet = read_sheet(source, SAMPLE_ROWS, remarks=True)
    position = _header_row(sheet)
    konect = "".join(re.findall(r"\A%\s*(sym|asym|bip)\b", source.text[:100]))
    directed, bipartite = konect == "asym", konect == "bip"
    columns = (
        (0, 1, 2 if sheet.width > 2 else None) if position is None else _columns(sheet.rows[position].cells)
    )
    skip = 0 if position is None else position + 1
    if skip == len(sheet.rows) or (skip and columns[2] in columns[:2]):
        raise source.error("there are no two columns of nodes under the header. Check the file")
    if not bipartite and (quick := _integer_edges(source, sheet, sheet.rows[skip], columns, directed)):
        return quick

    rows = read_sheet(source, remarks=True).rows[skip:]
    check_limit("edges", len(rows), source)
    tail, head, weight = columns
    ends: list[str] = []
    cells = []
    for row in rows:
        if sheet.separator == "\t" and row.filled == 1:  # published lists mix spaces in among their tabs
            row.cells = row.cells[0].split()
        _require_edge(source, row, sheet, max(tail, head), position is not None)
        pair = row.cells[tail], row.cells[head]
        ends += (f"left {pair[0]}", f"right {pair[1]}") if bipartite else pair  # each side counts from 1
        cells.append(_weight_cell(row, 2 if position is None else weight))
    return named_edges([], ends, _weights(source, sheet, cells), directed)


def _weight_cell(row: Row, column: int | None) -> str:
    if column is None or column >= len(row.cells):
        return ""
    if not row.cells[column].startswith("{"):
        return row.cells[column]
    found = _WEIGHT_IN_DICT.search(" ".join(row.cells[column:]))
    return found[1] if found else ""


def _weights(source: Source, sheet: Sheet, cells: list[str]) -> list[float]:
    try:
        mark = decimal_mark(set(cells), sheet.separator, source)
    except ValueError:  # matters only if the weights are used, and is then reported as missing
        return [np.nan] * len(cells)
    return [np.nan if (number := as_number(cell, mark)) is None else number for cell in cells]


def _require_edge(source: Source, row: Row, sheet: Sheet, last: int, headed: bool) -> None:
    if row.filled <= last or not all(row.cells[last - 1 : last + 1]):
        raise source.error("an edge needs two nodes. Mend the line, or name the file's format", row.line)
    extra = row.cells[2 : row.filled]
    if headed or not extra or extra[0].startswith("{"):
        return
    named = sheet.separator is None and is_text(extra[0]) and None in map(whole, row.cells[:2])
    if named or row.filled > max(3, sheet.width):
        raise source.error(
            "this line is not `node node [weight]`. Put names with spaces in quotes, or name the format "
            "with --graph-format (adjlist, metis, adjacency)",
            row.line,
        )


def _integer_edges(
    source: Source, sheet: Sheet, first: Row, columns: tuple[int, int, int | None], directed: bool
) -> Edges | None:
    """The quick way, for rows of numbers alone with integer nodes."""
    tail, head, weight = columns
    kinds = [(str(i), np.int64 if i in (tail, head) else float) for i in range(len(first.cells))]
    # NumPy reads a file by name much faster than it reads text.
    by_name = source.path.is_file() and not source.packed and len(source.text) == len(source.data)
    by_name &= source.path.suffix.lower() not in (".gz", ".bz2", ".xz")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            stream = source.path if by_name else io.StringIO(source.text)
            table = np.loadtxt(stream, kinds, None, sheet.separator, skiprows=first.line - 1, ndmin=1)
        weights = None if weight is None else table[str(weight)]
        return numbered_edges(table[str(tail)], table[str(head)], weights, directed)
    except (ValueError, OverflowError, Warning):
        return None


def numbered_edges(tails: Array, heads: Array, weights: Array | None, directed: bool) -> Edges:
    least, most = int(min(tails.min(), heads.min())), int(max(tails.max(), heads.max()))
    if least < 0 or most > 8 * len(tails):
        labels, ends = np.unique(np.concatenate([tails, heads]), return_inverse=True)
        return Edges(labels, ends[: len(tails)], ends[len(tails) :], weights, directed)
    present = np.zeros(most + 1, dtype=bool)
    present[tails] = present[heads] = True
    position = np.cumsum(present, dtype=np.int32) - 1
    return Edges(np.flatnonzero(present), position[tails], position[heads], weights, directed)
