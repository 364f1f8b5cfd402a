"""A user's own mapping of nodes to ranks."""

from __future__ import annotations

from typing import Any

from consensus.formats.delimited import read_sheet
from consensus.formats.text import Source


def read_partition(path: str) -> Any:
    """Lines of `node rank`; one rank per line in node order, as METIS writes; or the same as JSON."""
    source = Source(path)
    with source.parsing("a partition"):
        if source.text.lstrip().startswith(("{", "[")):
            source.facts.append("JSON")
            ranks = source.json()
        else:
            ranks = _listed(source)
    source.report()
    return ranks


def _listed(source: Source) -> list[int] | dict[str, int]:
    sheet = read_sheet(source)
    headed = not sheet.rows[0].cells[sheet.width - 1].isdecimal()
    rows, column = sheet.rows[headed:], min(sheet.width, 2) - 1
    for row in rows:
        if row.filled != column + 1 or not row.cells[column].isdecimal():
            raise source.error("this line is neither `rank` nor `node rank`. Mend it", row.line)
    layout = f"nodes and their ranks, {sheet.described}" if column else "one rank per line"
    source.facts.append(f"{layout}, with {'a' if headed else 'no'} header")
    return (
        {row.cells[0]: int(row.cells[1]) for row in rows} if column else [int(row.cells[0]) for row in rows]
    )
