"""A user's own mapping of nodes to ranks."""

from __future__ import annotations

import json
from typing import Any

from consensus.formats.delimited import read_sheet
from consensus.formats.text import Source


def read_partition(path: str) -> Any:
    """Lines of `node rank`; one rank per line in node order, as METIS writes; or the same as JSON."""
    source = Source(path)
    with source.parsing("a partition"):
        if source.text.lstrip().startswith(("{", "[")):
            return json.loads(source.text)
        sheet = read_sheet(source)
        rows = sheet.rows[0 if sheet.rows[0].cells[sheet.width - 1].isdecimal() else 1 :]
        if sheet.width == 1:
            return [int(row.cells[0]) for row in rows]
        return {row.cells[0]: int(row.cells[1]) for row in rows}
