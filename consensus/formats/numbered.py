"""Graphs whose nodes are numbered from 1: METIS and Pajek."""

from __future__ import annotations

import re

import numpy as np

from consensus.formats.text import Source
from consensus.limits import check_limit
from consensus.topology.graph import Edges, as_weight


def _edges(source: Source, count: int, records: list[tuple[int, int, float]], **kind: bool) -> Edges:
    tails, heads, weights = np.array(records, dtype=float).reshape(-1, 3).T
    for ends in (tails, heads):
        if (outside := ends[(ends < 1) | (ends > count)]).size:
            raise source.error(
                f"an edge names node {outside[0]:.0f}, but the nodes are 1 to {count}. Mend it"
            )
    return Edges(np.arange(1, count + 1), tails.astype(int) - 1, heads.astype(int) - 1, weights, **kind)


def _metis_lines(source: Source) -> list[list[str]]:
    # An empty line is a node without neighbours.
    return [line.split() for line in re.sub(r"(?m)^\s*?%.*\n?", "", source.text).lstrip().split("\n")]


def is_metis(source: Source) -> bool:
    """Whether the first line counts the others and their entries exactly."""
    header = re.match(r"(?:\s*%.*\n)*\s*(\d{1,9})[ \t]+(\d{1,10})(?:[ \t]+0+)?[ \t]*\n", source.text)
    if header is None or source.text[header.end() :].rstrip().count("\n") + 1 != int(header[1]):
        return False
    lines = _metis_lines(source)[1:]
    pairs = {(str(node), other) for node, line in enumerate(lines, 1) for other in line}
    return len(pairs) == 2 * int(header[2]) and all((head, tail) in pairs for tail, head in pairs)


def read_metis(source: Source) -> Edges:
    header, *lines = _metis_lines(source)
    with source.parsing("METIS"):
        count, promised, layout, constraints = [*map(int, header), *[0, 0, 0, 1][len(header) :]]
        check_limit("nodes", count, source)
        check_limit("edges", promised, source)
        if len(lines) != count and sum(map(bool, lines)) == count:
            lines = [line for line in lines if line]
        skip, stride = layout // 100 + layout // 10 % 10 * constraints, 1 + layout % 10
        records = [
            (node, int(line[i]), float(line[i + 1]) if stride == 2 else np.nan)
            for node, line in enumerate(lines, 1)
            for i in range(skip, len(line), stride)
        ]
    if len(records) != 2 * promised or len(lines) < count - 1:
        raise source.error(
            f"the METIS header promises {count:,} nodes and {promised:,} edges, but the lines list "
            f"{len(records) / 2:,g} edges. Fetch the file again, or name its format with --graph-format"
        )
    return _edges(source, count, records, mirrored=True)


def read_pajek(source: Source) -> Edges:
    """networkx keys Pajek's nodes by their labels, which may repeat; here the numbers are the nodes."""
    count, section, directed, row, first_column = None, "", False, 0, 1
    records: list[tuple[int, int, float]] = []
    with source.parsing("Pajek"):
        for words in (line.split() for line in source.text.split("\n")):
            if not words or words[0][0] in "%#":
                continue
            if words[0][0] == "*":
                section, row = words[0].lower(), 0
                directed |= section.startswith("*arcs")
                if section in ("*partition", "*vector", "*network") and count is not None:
                    break
                if section == "*vertices":
                    count, first_column = int(words[1]), 1 + int("".join(words[2:3]) or 0)
                    check_limit("nodes", count, source)
            elif section in ("*edges", "*arcs"):
                records.append((int(words[0]), int(words[1]), as_weight("".join(words[2:3]) or None)))
            elif section in ("*edgeslist", "*arcslist"):
                records += [(int(words[0]), int(other), np.nan) for other in words[1:]]
            elif section == "*matrix":
                row += 1
                records += [
                    (row, column, float(w)) for column, w in enumerate(words, first_column) if float(w)
                ]
            elif section != "*vertices":
                raise ValueError(f"{' '.join(words)[:40]!r} stands in no known section")
    if count is None:
        raise source.error("a Pajek file has a line `*Vertices N`, and this has none. Add it")
    return _edges(source, count, records, directed=directed)
