"""Keeps a message's advice to the flags of the command that gives it. Readers serve several commands."""

from __future__ import annotations

import re
from collections.abc import Collection

FLAG = re.compile(r"(?<![^\s(])--[a-z][a-z0-9-]*")
#: What parts two cures, or a cause from its cure. The marks after --decimal are values.
_BREAK = re.compile(r"((?<!--decimal )(?:\. |, or |, )|: |; | or )")


def for_command(message: str, foreign: Collection[str]) -> str:
    """Without the clauses that name a flag of other commands."""
    first, *pieces = _BREAK.split(message)
    kept, carried = first, ""
    for joint, clause in zip(pieces[::2], pieces[1::2], strict=True):
        if any(flag in foreign for flag in FLAG.findall(clause)):
            carried = joint if joint in (". ", ": ", "; ") else carried
        else:
            opens = carried == ". " and joint != "; "
            kept += (joint if joint in (". ", "; ") else carried or joint) + (
                clause[:1].upper() + clause[1:] if opens else clause
            )
            carried = ""
    return kept + ". Mend the file" * (carried == ". ")
