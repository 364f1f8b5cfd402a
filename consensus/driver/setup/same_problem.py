"""Tells ranks that each hold all the nodes' functions, and not the same ones, that they would merge them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from consensus.arrays import is_sparse
from consensus.errors import InputError
from consensus.functions.base import Function, Sum
from consensus.mpi.merging import first
from consensus.mpi.team import Team
from consensus.problem.foreign import Foreign

#: Data that were computed on unlike machines may differ by this share.
ROUNDING = 1e-6
#: Of some ranks: the first with its sizes, which are none if any lacks them; and one whose sizes differ.
Sizes = tuple[tuple[int, list[float]], int | None]


def _size(function: object) -> float:
    """Return one figure that changes with a built-in function's data; 0 for a placeholder."""
    terms = function.terms if isinstance(function, Function) else ()
    arrays: list[Any] = [
        array
        for term in terms
        if not isinstance(term, Foreign)
        for array in (*term.fields.values(), *(getattr(term, name, 0) for name in ("matrix", "targets")))
        if is_sparse(array) or (isinstance(array, np.ndarray) and array.dtype == float)
    ]
    return float(sum(np.nan_to_num(abs(a.data if is_sparse(a) else a), posinf=0).sum() for a in arrays))


def _sizes(functions: Any) -> list[float]:
    """Return the sizes of the first and the last node's function; none if those are alike."""
    if isinstance(functions, Function) and functions.count:
        ends = [
            Sum(*(term.take(np.array([node])) for term in functions.terms))
            for node in (0, functions.count - 1)
        ]
    elif isinstance(functions, list | tuple) and functions:
        ends = [functions[0], functions[-1]]
    elif isinstance(functions, dict) and functions:
        ends = [functions[pick(functions, key=repr)] for pick in (min, max)]
    else:
        return []
    sizes = [_size(function) for function in ends]
    return sizes if all(sizes) and sizes[0] != sizes[1] else []


def require_same_problem(team: Team, functions: Any, nodes: int) -> None:
    if team.size == 1:
        return
    partial = isinstance(functions, Mapping) and len(functions) < nodes
    own = [] if partial else _sizes(functions)
    sizes: Sizes = (team.rank, own), None
    other = team.merge(sizes, _first_and_unlike)[1]
    if other is not None:
        raise team.shared(
            InputError(
                f"ranks 0 and {other} were given different functions for the same nodes, and would merge "
                "them. For one problem, give all ranks the same (seed any random data), or a callable by "
                "node. For separate problems, pass comm=MPI.COMM_SELF"
            )
        )


def _first_and_unlike(left: Sizes, right: Sizes) -> Sizes:
    (rank, ours), (other, theirs) = left[0], right[0]
    if not (ours and theirs):
        return (rank, []), None
    is_alike = any(math.isclose(a, b, rel_tol=ROUNDING) for a, b in zip(ours, theirs, strict=True))
    return left[0], first(left[1], right[1] if is_alike else other)
