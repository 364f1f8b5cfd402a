"""Studies: a sweep over graphs and methods, from one file to tables and figures."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import Any


def study(
    plan: str | PathLike[str] | Mapping[str, Any],
    out: str | PathLike[str],
    *,
    jobs: int | None = None,
    real_ranks: int | None = None,
    comm: Any = None,
) -> list[dict[str, Any]]:
    """Run a study file, or a mapping with the same tables, and return the rows of results.csv."""
    from consensus.studies.runner import run_study

    return run_study(plan, out, jobs, real_ranks, comm)
