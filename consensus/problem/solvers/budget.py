"""What a run allows its iterative local solvers, and what they report back."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from time import perf_counter

from consensus.errors import log


@dataclass
class Budget:
    deadline: float = math.inf
    quiet: bool = False
    #: The solvers that have stopped short of their precision.
    unfinished: set[str] = field(default_factory=set)


_CURRENT: ContextVar[Budget | None] = ContextVar("budget", default=None)


@contextmanager
def limited(budget: Budget) -> Iterator[Budget]:
    token = _CURRENT.set(budget)
    try:
        yield budget
    finally:
        _CURRENT.reset(token)


def current_deadline() -> float:
    return (_CURRENT.get() or Budget()).deadline


def steps(cap: int, solver: str) -> Iterator[int]:
    """range(cap), cut short by the time limit. A solver that uses it up is reported, once per run."""
    budget = _CURRENT.get() or Budget()
    for step in range(cap):
        yield step
        if perf_counter() > budget.deadline:
            budget.unfinished.add(solver)
            return
    if solver not in budget.unfinished and not budget.quiet:
        log.warning(
            "a node's local solver (%s) reached its cap of %d steps, so that step is inexact. Standardize "
            "the data, or check that the node's own constraints can be met",
            solver,
            cap,
        )
    budget.unfinished.add(solver)
