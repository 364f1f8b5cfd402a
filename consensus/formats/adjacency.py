"""Adjacency matrices as text, and telling them from edge lists."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from consensus.arrays import Array
from consensus.formats.cells import Row
from consensus.formats.delimited import Sheet, read_sheet
from consensus.formats.edge_layout import named_ends
from consensus.formats.link_words import SECONDS, Heading, figure_of, is_timed, split_unit
from consensus.formats.numbers import Marks, as_number, is_missing, is_text, looks_numeric, node_ids
from consensus.formats.separators import SAMPLE_ROWS, overlap
from consensus.formats.text import Source
from consensus.topology.graph import Edges, as_labels

#: What people write on the diagonal of a table of distances.
BLANKS = ("x", "X", "–", "—", "*")
#: The share of their names that the rows and the columns of a matrix have in common, at least.
SAME_NAMES = 0.4
#: What a row or a column is called that sums up the others.
SUMMARIES = ("total", "sum", "average", "avg", "mean", "median")


def _is_made_up(names: list[str]) -> bool:
    """Whether R or pandas numbered these rows or columns, as V1 V2 V3 or 0 1 2."""
    digits = [re.sub(r"^(?:[VX]\.?|\[,?)|,?\]$", "", name) for name in names]
    return any(digits == [str(first + i) for i in range(len(names))] for first in (0, 1))


def _is_table(source: Source, sample: Sheet) -> bool:
    """Whether the rows are edges with many columns, as a power grid's branches are."""
    top, lines = (
        sample.rows[0].cells,
        source.text.count("\n") if len(sample.rows) == SAMPLE_ROWS else len(sample.rows),
    )
    if abs(lines - sample.width) > 2 and (len(sample.rows) < SAMPLE_ROWS or sample.width < SAMPLE_ROWS - 2):
        ends = [cell for row in sample.rows[1:] for cell in row.cells[:3]]
        return bool(named_ends(top)) or len(set(filter(str.isdecimal, ends))) > 2
    return _has_ends(top)


def _has_ends(names: list[str]) -> bool:
    """Whether two names are like from and to. Nodes may well be called a and b, or n1 and n2."""
    return any(len(names[i]) > 1 and not re.search(r"\d", names[i]) for i, _ in named_ends(names[:50]))


def _in_seconds(source: Source, sheet: Sheet) -> Sheet:
    """Return the sheet with cells such as `61.25ms` as seconds, if most of its figures have such a unit."""
    cells = [cell for row in sheet.rows for cell in row.cells[1:]]
    distinct = {cell for row in sheet.rows for cell in row.cells}
    timed = {cell: split_unit(cell) for cell in distinct if cell[-1:] in ("s", "c") and is_timed(cell)}
    plain = [cell for cell in cells if looks_numeric(cell) and as_number(cell, ".") != 0] if timed else []
    if not timed or len(timed) < len(set(plain)):
        return sheet
    if (
        plain
        and all(map(is_text, sheet.rows[0].cells[1:]))
        and overlap(sheet.rows[0].cells, [row.cells[0] for row in sheet.rows]) >= SAME_NAMES
    ):
        raise source.error(f"{plain[0]} has no unit, and other cells have one. Add it")
    mark = Marks().add(number for number, _ in timed.values()).settled(sheet.separator, source)
    seconds = {
        cell: f"{Heading('latency', unit, False).amount(as_number(number, mark)):.15e}"
        for cell, (number, unit) in timed.items()
    }
    rows = [Row(row.line, [seconds.get(cell, cell) for cell in row.cells]) for row in sheet.rows]
    top, side = rows[0].cells, [row.cells[0] for row in rows[1:] if row.cells]
    if not plain and top[0] not in side and all(map(is_text, top[1:] + side)) and not _has_ends(top):
        top[0] = top[0] and "seconds"
    return replace(sheet, rows=rows)


def _labels_first(sheet: Sheet) -> tuple[Sheet, list[str]]:
    """Return a labelled matrix in its usual layout, and the names of what is no part of it.

    The labels are the column whose names the header repeats, in any letter case, over columns of figures.
    """
    width = max(len(row.cells) for row in sheet.rows)
    top = [""] * (len(sheet.rows[0].cells) < width) + sheet.rows[0].cells
    body = [row.cells + [""] * (width - len(row.cells)) for row in sheet.rows[1:]]
    if len(top) != width or len(body) < 3:
        return sheet, []
    columns = list(zip(*body, strict=True))
    has_text = [
        any(is_text(c) and not (c in BLANKS or is_missing(c) or is_timed(c)) for c in own) for own in columns
    ]
    for side in (i for i in range(width) if has_text[i]):
        spelling = {name.casefold(): name for name in columns[side]}
        named = [i for i in range(width) if i != side and top[i] and top[i].casefold() in spelling]
        if len(spelling) < len(body) or len(named) < 3 or any(has_text[i] for i in named):
            continue
        listed = {name.casefold() for name in top}
        strays = [
            cells[side]
            for cells in body
            if cells[side].casefold() in SUMMARIES
            or (sum(map(bool, cells)) == 1 and cells[side].casefold() not in listed)
        ]
        kept = [i for i in range(width) if not has_text[i] and top[i].casefold() not in SUMMARIES]
        rows = [
            Row(row.line, [cells[side], *(cells[i] for i in kept)])
            for row, cells in zip(sheet.rows[1:], body, strict=True)
            if cells[side] not in strays
        ]
        header = [top[side], *(spelling.get(top[i].casefold(), top[i]) for i in kept)]
        if header == top and len(rows) == len(body):
            break
        left_out = [top[i] or f"column {i}" for i in range(width) if i != side and i not in kept]
        return replace(
            sheet, rows=[Row(sheet.rows[0].line, header), *rows], width=len(header)
        ), left_out + strays
    return sheet, []


def _names_a_time(corner: str) -> bool:
    """Tell whether a corner cell says that the entries are times, as `ms` or `Round trip` does."""
    heading = figure_of(corner)
    return bool(heading and heading.figure == "latency") or (len(corner) > 1 and corner.lower() in SECONDS)


def _bare_triangle(sheet: Sheet) -> list[list[str]] | None:
    """Return the square of a triangle without labels, which its diagonal of zeros gives away."""
    rows = [[cell for cell in row.cells if cell] for row in sheet.rows]
    count = len(rows)
    lengths = [len(row) for row in rows]
    if count < 3:
        return None
    if lengths == list(range(1, count + 1)):
        square = [[rows[max(i, j)][min(i, j)] for j in range(count)] for i in range(count)]
    elif lengths == list(range(count, 0, -1)):
        square = [[rows[min(i, j)][abs(i - j)] for j in range(count)] for i in range(count)]
    else:
        return None
    return square if all(as_number(row[i], ".") == 0 for i, row in enumerate(square)) else None


def _completed(sheet: Sheet) -> tuple[list[str], list[list[str]]] | None:
    """Return the square of a labelled matrix that is a triangle, or whose rows and columns differ."""
    corner, *top = sheet.rows[0].cells[: max(sheet.rows[0].filled, 1)]
    body = [row.cells for row in sheet.rows[1:] if row.cells]
    side = [cells[0] for cells in body]
    if is_text(corner) and corner in side:  # R writes no corner cell
        top = [corner, *top]
    if _names_a_time(corner):
        looks_labelled = len(top) > 1 and all(top + side) and not _has_ends(top)
    else:
        are_names = all(map(is_text, top + side)) or (not corner and all(top + side))
        looks_labelled = len(top) > 2 and overlap(top, side) >= SAME_NAMES and are_names
    if not looks_labelled:
        return None
    if (
        len(set(side)) < len(side)
        or len(set(top)) < len(top)
        or any(any(cells[len(top) + 1 :]) for cells in body)
    ):
        return None
    given = {
        (row, column): cell
        for row, *cells in body
        for column, cell in zip(top, cells, strict=False)
        if row != column and not is_missing(cell) and cell not in BLANKS
    }
    is_triangle = not any((column, row) in given for row, column in given)
    if not given or not all(map(looks_numeric, given.values())) or not (is_triangle or set(top) != set(side)):
        return None
    names = list(dict.fromkeys(side + top))
    return names, [
        [given.get((row, column)) or given.get((column, row), "0") for column in names] for row in names
    ]


def _square(sheet: Sheet) -> tuple[list[str] | None, list[list[str]]] | None:
    """The labels and the cells, if the rows form a square with or without labels on its sides."""
    if completed := _completed(sheet):
        return completed
    if mirrored := _bare_triangle(sheet):
        return None, mirrored
    found = _square_of([row.cells[: row.filled] for row in sheet.rows])
    if found is None and len(sheet.rows) > 2:  # the last row ends on the diagonal, which may be blank
        found = _square_of([row.cells[: row.filled] + [""] * (row is sheet.rows[-1]) for row in sheet.rows])
    if found and all(is_missing(row[i]) or row[i] in BLANKS for i, row in enumerate(found[1])):
        return found[0], [[*row[:i], "0", *row[i + 1 :]] for i, row in enumerate(found[1])]
    return found if found and found[1] and found[1][-1][-1] else None


def _square_of(rows: list[list[str]]) -> tuple[list[str] | None, list[list[str]]] | None:
    count, top = len(rows), rows[0]
    names = top[len(top) - count + 1 :]
    side, body = [row[0] for row in rows[1:]], [row[1:] for row in rows[1:]]
    has_corner = len(top) < count or not looks_numeric(top[0])
    if count > 1 and has_corner and len(top) <= count and all(len(row) == count for row in rows[1:]):
        distinct = len(set(side)) == len(side)
        if distinct and side != names and sorted(side) == sorted(names):
            order = {name: column for column, name in enumerate(names)}
            return side, [[row[order[name]] for name in side] for row in body]
        if side == names and (distinct or any(map(is_text, names))):
            return side, body
        if distinct and _is_made_up(names):
            return side, body
        if count > 3 and (len(top) < count or not top[0]) and _is_made_up(side) and not _has_ends(names):
            return names, body
    if all(len(row) == count for row in rows):
        return None, rows
    if all(len(row) == count - 1 for row in rows) and len(set(top)) == len(top):
        return top, rows[1:]
    return None


def _numbers(source: Source, sheet: Sheet, cells: list[list[str]]) -> Array:
    distinct = {cell for row in cells for cell in row}
    mark = Marks().add(distinct).settled(sheet.separator, source)
    values = {cell: as_number(cell, mark) for cell in distinct}
    return np.array([[values[cell] for cell in row] for row in cells], dtype=float)


def read_adjacency_matrix(source: Source) -> Edges:
    sheet, left_out = _labels_first(read_sheet(source, of_graph=True))
    sheet = _in_seconds(source, sheet)
    for name in dict.fromkeys(left_out):
        source.warnings.append(f"left out {name!r}, which is no node")
    if (square := _square(sheet)) is None:
        raise source.error(
            f"an adjacency matrix is square, but this has {len(sheet.rows)} rows of {sheet.width}"
        )
    names, cells = square
    source.facts.append(f"an adjacency matrix, {sheet.described}, with{'' if names else 'out'} labels")
    if names and _completed(sheet):
        on_both_sides = set(sheet.rows[0].cells) & {row.cells[0] for row in sheet.rows[1:] if row.cells}
        for name in sorted(set(names) - on_both_sides)[:1]:
            source.warnings.append(
                f"its rows and columns differ: {name!r} is a node, though it stands on one side only"
            )
    matrix = _numbers(source, sheet, cells)
    if np.isnan(matrix).any():
        row, column = np.argwhere(np.isnan(matrix))[0]
        raise source.error(
            f"row {row + 1}, column {column + 1} holds {cells[row][column]!r}. Write 0 for no edge",
            sheet.rows[row + (names is not None)].line,
        )
    if names is None:
        return Edges.from_matrix(matrix, source)
    ids = node_ids(names)
    if len(set(ids)) < len(ids):
        source.warnings.append("node names repeat, so the nodes are numbered from 0")
        return Edges.from_matrix(matrix, source)
    order = np.argsort(ids) if isinstance(ids[0], int) else np.arange(len(ids))
    return Edges.from_matrix(matrix[np.ix_(order, order)], source, as_labels(ids)[order])


def is_adjacency_matrix(source: Source) -> bool:
    sample = _in_seconds(source, _labels_first(read_sheet(source, SAMPLE_ROWS, of_graph=True))[0])
    if _completed(sample) or _bare_triangle(sample):
        return True
    body = [row.cells for row in sample.rows[1:3]]
    if [cells[i + 1 : i + 2] for i, cells in enumerate(body)] == [["X"]] * 2 and is_text(
        "".join(body[0][2:3])
    ):
        raise source.error(
            "this is a matrix of link types, as nvidia-smi prints, which is not read. Write a number for each"
        )
    if sample.width > 5:
        figures = sum(all(map(looks_numeric, row.cells[1 : row.filled])) for row in sample.rows)
        if figures >= len(sample.rows) - 1 and not _is_table(source, sample):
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
        named = (numbered or all(map(is_text, names))) and not _is_table(source, sample)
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
