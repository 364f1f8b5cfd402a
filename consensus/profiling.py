"""Books a rank's time to the phase that it is in, and keeps a timeline of bounded length."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from time import perf_counter, time

READING, SET_UP, LOCAL, HALO = "reading", "set-up", "local solves", "halo"
REDUCTIONS, STOPPING, CHECKPOINTS, OTHER = "reductions", "stopping test", "checkpoints", "other"
PHASES = (READING, SET_UP, LOCAL, HALO, REDUCTIONS, STOPPING, CHECKPOINTS, OTHER)

#: A phase, and the seconds at which it began and ended.
Span = tuple[str, float, float]


@dataclass(slots=True)
class Account:
    """What one rank has spent in one phase."""

    calls: int = 0
    bytes: int = 0
    seconds: float = 0.0


class Timeline:
    """Keeps the first and the last spans of a run."""

    def __init__(self, length: int) -> None:
        self._room = length // 2
        self._first: list[Span] = []
        self._last: deque[Span] = deque(maxlen=length // 2)
        self._dropped = -length // 2

    def add(self, span: Span) -> None:
        if len(self._first) < self._room:
            self._first.append(span)
        else:
            self._last.append(span)
            self._dropped += 1

    def spans(self) -> list[Span]:
        gap = [("not recorded", self._first[-1][2], self._last[0][1])] if self._dropped > 0 else []
        return [*self._first, *gap, *self._last]


class Profiler:
    """Each second goes to one phase, the innermost. Until it is started, it does nothing."""

    def __init__(self) -> None:
        self.is_on = False
        self.accounts = {phase: Account() for phase in PHASES}
        self.timeline: Timeline | None = None
        #: Leads from this process's timer to the clock that hosts share.
        self.offset = time() - perf_counter()
        self._phase = OTHER
        self._since = 0.0

    def start(self, spans: int = 0) -> None:
        """Begin to measure, and to keep a timeline of this many spans."""
        if not self.is_on:
            self.is_on = True
            self.timeline = Timeline(spans) if spans else None
            self._since = perf_counter()

    def phase(self, name: str, calls: int = 1) -> AbstractContextManager[None]:
        return self._inside(name, calls) if self.is_on else nullcontext()

    @contextmanager
    def _inside(self, name: str, calls: int) -> Iterator[None]:
        outer = self._phase
        self.book()
        self._phase = name
        self.accounts[name].calls += calls
        try:
            yield
        finally:
            self.book()
            self._phase = outer

    def book(self) -> None:
        """Give the time since the last entry to the current phase."""
        now = perf_counter()
        self.accounts[self._phase].seconds += now - self._since
        if self.timeline:
            self.timeline.add((self._phase, self._since, now))
        self._since = now

    def sent(self, phase: str, began: float, ended: float, size: int) -> None:
        """Book a call of MPI that has just ended."""
        account = self.accounts[phase]
        account.calls += 1
        account.bytes += size
        account.seconds += ended - began
        self.accounts[self._phase].seconds += began - self._since
        if self.timeline:
            self.timeline.add((self._phase, self._since, began))
            self.timeline.add((phase, began, ended))
        self._since = ended

    def wrote(self, size: int) -> None:
        self.accounts[self._phase].bytes += size
