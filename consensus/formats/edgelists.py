"""Graphs as rows of cells: edge lists and adjacency lists."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError
from consensus.formats.cells import COMMENT, SPACES, Row, split_rows
from consensus.formats.count_lines import count_lines, with_counts
from consensus.formats.delimited import Sheet, read_sheet
from consensus.formats.edge_layout import LAYOUT_ROWS, Layout, find_layout
from consensus.formats.ends import ARROWS
from consensus.formats.link_words import figure_of, split_unit
from consensus.formats.numbers import Marks, as_number, is_missing, is_text, looks_numeric, node_ids, whole
from consensus.formats.separators import SAMPLE_ROWS
from consensus.formats.text import Source
from consensus.limits import check_limit
from consensus.topology.graph import Edges

#: A setting, as in Slurm's topology.conf or a hostfile.
_SETTING = re.compile(r"[A-Za-z_]\w*=[^=]")
_WEIGHT_IN_DICT = re.compile(r"""['"]weight['"]:\s*(?:np\.\w+\()?([^,})\s]+)""", re.IGNORECASE)


def named_edges(
    nodes: list[str],
    ends: list[str],
    weights: list[float] | None,
    directed: bool | list[bool],
    attributes: Sequence[Mapping[str, Any]] = (),
    of_nodes: Sequence[Mapping[str, Any]] = (),
) -> Edges:
    """`ends` holds each edge's tail and then its head."""
    ids = node_ids([*nodes, *ends])
    pairs = list(zip(ids[len(nodes) :: 2], ids[len(nodes) + 1 :: 2], strict=True))
    edges = Edges.between(ids[: len(nodes)], pairs, weights, directed)
    return replace(edges, attributes=attributes, node_attributes=dict(zip(ids, of_nodes, strict=False)))


def has_colons(source: Source) -> bool:
    """Whether the lines read `node: neighbours`."""
    lines = [
        x for x in source.head.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS] if x.strip() and not COMMENT.match(x)
    ]
    return bool(lines) and all(re.match(r"\s*[^\s:]+ ?:(\s[^:={]*)?$", line) for line in lines)


def read_adjacency_list(source: Source) -> Edges:
    text = re.sub(r":(?!\S)|[,;\[\]]", " ", source.text) if has_colons(source) else source.text
    rows = [row.cells for row in split_rows(text, SPACES) if row.cells and not COMMENT.match(row.cells[0])]
    source.facts.append("an adjacency list")
    return named_edges(
        [row[0] for row in rows],
        [end for r in rows for o in r[1:] for end in (r[0], o)],
        None,
        source.hints.directed,
    )


def read_edge_list(source: Source) -> Edges:
    sheet = read_sheet(source, LAYOUT_ROWS, of_graph=True)
    if counts := count_lines(source, sheet):
        before = list(source.facts), list(source.warnings)
        body = replace(sheet, width=sheet.rows[-1].filled if len(sheet.rows) < 5 else sheet.width)
        with suppress(InputError):
            if edges := with_counts(source, counts, _edges_below(source, body, len(counts))):
                return edges
        source.facts, source.warnings = before
    return _edges_below(source, sheet, 0)


def _edges_below(source: Source, sheet: Sheet, top: int) -> Edges:
    konect = "".join(re.findall(r"\A%\s*(sym|asym|bip)\b", source.head[:100]))
    directed, bipartite = konect == "asym" if konect else source.hints.directed, konect == "bip"
    named = any(is_text(cell) for row in sheet.rows[3:] or sheet.rows for cell in row.cells[:2])
    rows = (read_sheet(source, of_graph=True) if named else sheet).rows[top:]
    layout = find_layout(source, sheet, rows)
    ends = " and ".join(
        repr(layout.names[i]) if layout.names[i:] else str(i) for i in (layout.tail, layout.head)
    )
    header = "a header" if layout.skipped else "no header"
    source.facts.append(f"an edge list, {sheet.described}, with {header}, ends in columns {ends}")
    ends_seen = {cell for row in rows[layout.skipped :][:SAMPLE_ROWS] for cell in row.cells[1:3]}
    if sheet.width > 3 and len(rows) > 3 and ends_seen <= {"0", "1"} and not source.hints.columns:
        raise source.error(
            "this looks like an adjacency matrix, but is not square. Delete its extra rows or columns"
        )
    if not named:
        plain = not bipartite and not _speed_columns(layout)
        if plain and (quick := _integer_edges(source, sheet, rows[layout.skipped], layout, directed)):
            return quick
        rows = read_sheet(source, of_graph=True).rows[top:]
    return _any_edges(source, sheet, rows[layout.skipped :], layout, directed, bipartite)


def _any_edges(
    source: Source, sheet: Sheet, rows: list[Row], layout: Layout, directed: bool, bipartite: bool
) -> Edges:
    check_limit("edges", len(rows), source)
    ends: list[str] = []
    cells, one_way = [], []
    for row in rows:
        if sheet.separator == "\t" and row.filled == 1:  # published lists mix spaces in among their tabs
            row.cells = row.cells[0].split()
        if arrow := ARROWS.intersection(row.cells[layout.tail + 1 : layout.head]):
            row.cells = [cell.rstrip(";") for cell in row.cells]
        one_way.append(bool(arrow & {"->", "-->", "=>", "→"}) or (directed and arrow <= {":"}))
        _require_edge(source, row, sheet, layout)
        pair = row.cells[layout.tail], row.cells[layout.head]
        ends += (f"left {pair[0]}", f"right {pair[1]}") if bipartite else pair  # each side counts from 1
        cells.append(_weight_cell(row, layout.weight))
    _require_graph(source, rows, ends)
    columns = _quantities(
        source,
        sheet,
        {layout.names[i]: [_weight_cell(row, i) for row in rows] for i in _speed_columns(layout)},
    )
    attributes = [dict(zip(columns, own, strict=True)) for own in zip(*columns.values(), strict=True)]
    return named_edges([], ends, _weights(source, sheet, cells), one_way, attributes)


def _quantities(source: Source, sheet: Sheet, columns: dict[str, list[str]]) -> dict[str, list[str]]:
    """Write the numbers plainly, under one decimal mark for all columns, and keep their units.

    A cell that cannot be read stays as it is, to be refused if the speeds are used.
    """
    parts = {cell: split_unit(cell) for cells in columns.values() for cell in cells}
    try:
        mark = Marks().add(number for number, _ in parts.values()).settled(sheet.separator, source)
    except ValueError:
        return columns
    plain = {
        cell: ""
        if is_missing(cell)
        else cell
        if (value := as_number(number, mark)) is None
        else f"{value!r} {unit}".strip()
        for cell, (number, unit) in parts.items()
    }
    return {name: [plain[cell] for cell in cells] for name, cells in columns.items()}


def _speed_columns(layout: Layout) -> list[int]:
    return [
        i for i, name in enumerate(layout.names) if i not in (layout.tail, layout.head) and figure_of(name)
    ]


def _require_graph(source: Source, rows: list[Row], ends: list[str]) -> None:
    """Refuse two kinds of file whose every line looks like an edge."""
    amounts = sum(looks_numeric(end) and whole(end) is None for end in ends[:1000])
    if not source.hints.columns and len(ends[:1000]) < 2 * amounts and len(set(ends)) > 0.9 * len(ends):
        raise source.error(
            "these are measurements, not nodes. Name the ends with --graph-columns", rows[0].line
        )
    if (
        ends[0].isdecimal()
        and is_text(ends[1])
        and re.search(r"(?m)^#\n\d+\s+\d+", source.text)
        and ends[-1].isdecimal()
    ):
        raise source.error("a list of nodes comes before the edges. Delete it, down to the #", rows[0].line)


def _weight_cell(row: Row, column: int | None) -> str:
    if column is None or column >= len(row.cells):
        return ""
    if not row.cells[column].startswith("{"):
        return row.cells[column]
    found = _WEIGHT_IN_DICT.search(" ".join(row.cells[column:]))
    return found[1] if found else ""


def _weights(source: Source, sheet: Sheet, cells: list[str]) -> list[float]:
    try:
        mark = Marks().add(set(cells)).settled(sheet.separator, source)
    except ValueError:  # matters only if the weights are used, and is then reported as missing
        return [np.nan] * len(cells)
    return [np.nan if (number := as_number(cell, mark)) is None else number for cell in cells]


def _require_edge(source: Source, row: Row, sheet: Sheet, layout: Layout) -> None:
    last = max(layout.tail, layout.head)
    if row.filled <= last or not row.cells[layout.tail] or not row.cells[layout.head]:
        raise source.error("an edge needs two nodes. Mend the line, or name the file's format", row.line)
    if source.hints.columns:
        return
    ends, extra = (row.cells[layout.tail], row.cells[layout.head]), row.cells[last + 1 : row.filled]
    if any(map(_SETTING.match, ends)) or ARROWS.intersection(ends):
        raise source.error(
            "this is a format that is not known. Write one `node node` line per edge", row.line
        )
    if layout.names and (sheet.separator != SPACES or row.filled <= len(layout.names)):
        return
    if not extra or extra[0].startswith("{") or last + 1 in layout.timing:
        return
    named = sheet.separator == SPACES and is_text(extra[0]) and None in map(whole, ends)
    if named or row.filled > max(last + 2, sheet.width):
        raise source.error(
            "this line is not `node node [weight]`. Put names with spaces in quotes, name the ends with "
            "--graph-columns, or name the format with --graph-format (adjlist, metis, adjacency)",
            row.line,
        )


def _integer_edges(source: Source, sheet: Sheet, first: Row, layout: Layout, directed: bool) -> Edges | None:
    """The quick way, for rows of numbers alone with integer nodes."""
    tail, head, weight = layout.tail, layout.head, layout.weight
    kinds = [(str(i), np.int64 if i in (tail, head) else float) for i in range(len(first.cells))]
    # NumPy reads a file by name much faster than it reads text.
    by_name = source.path.is_file() and not source.packed and len(source.text) == len(source.data)
    by_name &= source.path.suffix.lower() not in (".gz", ".bz2", ".xz")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            stream = source.path if by_name else io.StringIO(source.text)
            table = np.loadtxt(
                stream, kinds, None, sheet.separator.strip(SPACES) or None, skiprows=first.line - 1, ndmin=1
            )
        weights = None if weight is None or weight >= len(kinds) else table[str(weight)]
        return numbered_edges(table[str(tail)], table[str(head)], weights, directed)
    except (ValueError, KeyError, OverflowError, Warning):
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
