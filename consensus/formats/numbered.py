"""Graphs whose nodes are numbered from 1: METIS, DIMACS and Pajek."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from consensus.errors import InputError
from consensus.formats.text import Source
from consensus.limits import check_limit
from consensus.topology.graph import Edges, as_weight


def _edges(source: Source, count: int, records: list[tuple[int, int, float]], **kind: Any) -> Edges:
    tails, heads, weights = np.array(records, dtype=float).reshape(-1, 3).T
    return Edges(np.arange(1, count + 1), tails.astype(int) - 1, heads.astype(int) - 1, weights, **kind)


def _node(word: str, count: int) -> int:
    if not 1 <= int(word) <= count:
        raise ValueError(f"it names node {word}, but the nodes are 1 to {count}")
    return int(word)


@contextmanager
def _on_line(source: Source, words: list[str], kind: str) -> Iterator[None]:
    """Name the line of these words, if reading them fails."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        line = next(n for n, text in enumerate(source.text.split("\n"), 1) if text.split() == words)
        cause = str(error) if str(error).startswith("it ") else "a number is missing or misspelt"
        raise source.error(f"this is not {kind}: {cause}. Mend it, or name the file's format", line) from None


def _metis_lines(source: Source) -> list[list[str]]:
    # An empty line is a node without neighbours.
    return [line.split() for line in re.sub(r"(?m)^\s*?%.*\n?", "", source.text).lstrip().split("\n")]


def is_metis(source: Source) -> bool:
    """Whether the first line counts the others and their entries, and each edge is listed at both ends."""
    header = re.match(
        r"(?:\s*%.*\n)*\s*(\d{1,9})[ \t]+\d{1,10}(?:[ \t]+[01]{1,3}(?:[ \t]+\d+)?)?[ \t]*\n", source.head
    )
    if header is None:
        return False
    # Past this test an edge list is rarely parsed twice: it has far more lines than its first node's number.
    lines = source.text.count("\n")
    if lines < int(header[1]) or lines - source.text.count("%") > 2 * int(header[1]) + 10:
        return False
    try:
        edges = _metis_edges(source)
    except InputError:
        return False
    there, back = (np.sort(a << 32 | b) for a, b in ((edges.tails, edges.heads), (edges.heads, edges.tails)))
    return len(there) > 0 and np.array_equal(there, back) and bool(np.diff(there).all())


def read_metis(source: Source) -> Edges:
    source.facts.append("METIS")
    return _metis_edges(source)


def _metis_edges(source: Source) -> Edges:
    header, *lines = _metis_lines(source)
    with source.parsing("METIS"):
        count, promised, layout, constraints = [*map(int, header), *[0, 0, 0, 1][len(header) :]]
        check_limit("nodes", count, source)
        check_limit("edges", promised, source)
        if len(lines) != count and sum(map(bool, lines)) == count:
            lines = [line for line in lines if line]
        skip, stride = layout // 100 + layout // 10 % 10 * constraints, 1 + layout % 10
    records = []
    for node, line in enumerate(lines, 1):
        with _on_line(source, line, "METIS"):
            for i in range(skip, len(line), stride):
                records.append((node, _node(line[i], count), float(line[i + 1]) if stride == 2 else np.nan))
    if len(records) != 2 * promised or len(lines) < count - 1:
        raise source.error(
            f"the METIS header promises {count:,} nodes and {promised:,} edges, but the lines list "
            f"{len(records) / 2:,g} edges. Fetch the file again, or name its format with --graph-format"
        )
    return _edges(source, count, records, mirrored=True)


def read_dimacs(source: Source) -> Edges:
    """`e` lines are edges, and `a` lines arcs. The PACE challenges leave the letter out."""
    count, promised, directed, problem = 0, 0, [], ""
    records: list[tuple[int, int, float]] = []
    for words in (line.split() for line in source.text.split("\n")):
        if not words or words[0] in ("n", "v", "d", "x") or words[0][0] in "c#%":
            continue
        with _on_line(source, words, "a DIMACS graph"):
            if words[0] == "p":
                problem, count, promised = words[1].lower(), int(words[2]), int(words[3])
                check_limit("nodes", count, source)
                if "cnf" in problem:
                    raise ValueError("it starts a formula")
            elif not problem:
                raise ValueError("it comes before the line `p edge NODES EDGES`")
            else:
                directed.append(words[0] == "a" or (words[0] != "e" and source.hints.directed))
                tail, head, *rest = words[1:] if words[0] in ("e", "a") else words
                records.append(
                    (_node(tail, count), _node(head, count), as_weight(rest[-1] if rest else None))
                )
    if len(records) < promised and 2 * len(records) != promised:  # some files count each edge twice
        raise source.error(
            f"the p line promises {promised:,} edges, but {len(records):,} follow. Fetch it again"
        )
    source.facts.append(f"DIMACS ({problem})")
    return _edges(source, count, records, directed=directed)


def read_pajek(source: Source) -> Edges:
    """networkx keys Pajek's nodes by their labels, which may repeat; here the numbers are the nodes."""
    count, section, row, first_column = 0, "", 0, 1
    directed: list[bool] = []
    records: list[tuple[int, int, float]] = []
    for words in (line.split() for line in source.text.split("\n")):
        if not words or words[0][0] in "%#":
            continue
        with _on_line(source, words, "Pajek"):
            if words[0][0] == "*":
                section, row = words[0].lower(), 0
                if section in ("*partition", "*vector", "*network") and count:
                    break
                if section == "*vertices":
                    count, first_column = int(words[1]), 1 + int("".join(words[2:3]) or 0)
                    check_limit("nodes", count, source)
            elif section in ("*edges", "*arcs"):
                weight = as_weight("".join(words[2:3]) or None)
                records.append((_node(words[0], count), _node(words[1], count), weight))
            elif section in ("*edgeslist", "*arcslist"):
                records += [(_node(words[0], count), _node(other, count), np.nan) for other in words[1:]]
            elif section == "*matrix":
                row += 1
                entries = [(column, float(w)) for column, w in enumerate(words, first_column) if float(w)]
                records += [(_node(str(row), count), _node(str(column), count), w) for column, w in entries]
            elif section != "*vertices":
                raise ValueError("it stands in no known section")
            one_way = section.startswith("*arcs") or (section == "*matrix" and source.hints.directed)
            directed += [one_way] * (len(records) - len(directed))
    if not count:
        raise source.error("a Pajek file has a line `*Vertices N`, and this has none. Add it")
    return _edges(source, count, records, directed=directed)


def read_matpower(source: Source) -> Edges:
    """The buses, and the branches that are in service."""
    text = re.sub("%.*", "", source.text)

    def table(name: str) -> list[list[str]]:
        """The cells stay text, since a column that a graph does not use may hold a formula."""
        if (found := re.search(rf"\w+\.{name}\s*=\s*\[(.*?)\]", text, re.DOTALL)) is None:
            raise source.error(f"this is MATLAB code with no table mpc.{name}. Give a whole MATPOWER case")
        return [row for line in re.split("[;\n]", found[1]) if (row := line.replace(",", " ").split())]

    source.facts.append("a MATPOWER case")
    with source.parsing("a MATPOWER case"):
        pairs = [
            (int(float(row[0])), int(float(row[1])))
            for row in table("branch")
            if not row[10:] or float(row[10])
        ]
        return Edges.between([int(float(row[0])) for row in table("bus")], pairs)
