"""What a run allows its iterative local solvers, and what they report back."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from consensus.errors import log

#: Seconds that local solves may go on after a signal. One that ends in time keeps a resumed run exact.
SIGNAL_GRACE = 0.5


@dataclass
class Budget:
    """The limits on local solves, and which of them those have hit."""

    deadline: float = math.inf
    quiet: bool = False
    #: Its flag `raised` says that a signal has come.
    alarm: Any = None
    #: Whether the functions may be replaced later, so that factors are worth keeping track of.
    expects_updates: bool = False
    #: The solvers that have stopped short of their precision.
    unfinished: set[str] = field(default_factory=set)


_CURRENT: ContextVar[Budget | None] = ContextVar("budget", default=None)


class limited:
    """A block in which the local solvers have this budget. It is a class, as a generator would cost more."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget

    def __enter__(self) -> Budget:
        self._token = _CURRENT.set(self._budget)
        return self._budget

    def __exit__(self, *failure: object) -> None:
        _CURRENT.reset(self._token)


def inner_budget() -> Budget:
    """Return a quiet budget that ends when the current one does."""
    outer = _CURRENT.get() or Budget()
    return Budget(outer.deadline, quiet=True, alarm=outer.alarm)


def is_over() -> bool:
    """Tell whether the time limit has passed, or a signal has asked the run to stop."""
    budget = _CURRENT.get()
    if budget is None:
        return False
    if budget.alarm is not None and budget.alarm.raised:
        budget.deadline = min(budget.deadline, perf_counter() + SIGNAL_GRACE)
    return perf_counter() > budget.deadline


def expects_updates() -> bool:
    budget = _CURRENT.get()
    return budget is not None and budget.expects_updates


def give_up(solver: str) -> None:
    """Note that a solver has stopped short because the time is over."""
    (_CURRENT.get() or Budget()).unfinished.add(solver)


def steps(cap: int, solver: str) -> Iterator[int]:
    """range(cap), cut short by the time limit. A solver that uses it up is reported, once per run."""
    budget = _CURRENT.get() or Budget()
    for step in range(cap):
        yield step
        if is_over():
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
