"""Progress on standard error, for runs long enough to need it: a bar on a terminal, and else a few lines."""

from __future__ import annotations

import os
import sys
from time import monotonic
from typing import Any

from consensus.mpi.startup import TERMINAL_VARIABLE

DELAY = 0.5
REDRAW = 0.1
#: Without a terminal, the seconds before the first line. The gaps double up to the second figure.
FIRST_LINE, LONGEST_GAP = 15.0, 600.0


class ProgressBar:
    """A bar that appears once a run has lasted half a second."""

    def __init__(self, title: str, wanted: bool) -> None:
        self._title = title
        self._is_wanted = wanted
        self._has_terminal = sys.stderr.isatty() or TERMINAL_VARIABLE in os.environ
        self._began = monotonic()
        self._due = self._began + (DELAY if self._has_terminal else FIRST_LINE)
        self._display: Any = None

    @property
    def is_due(self) -> bool:
        return self._is_wanted and monotonic() >= self._due

    def update(self, fraction: float, text: str) -> None:
        if not self.is_due:
            return
        if not self._has_terminal:
            elapsed = monotonic() - self._began
            print(f"{self._title}: {text}, after {elapsed:.0f} s", file=sys.stderr, flush=True)
            self._due = monotonic() + min(elapsed, LONGEST_GAP)
            return
        if self._display is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            columns = (
                TextColumn(self._title, markup=False),
                BarColumn(),
                TextColumn("{task.description}", markup=False),
            )
            console = Console(stderr=True, force_terminal=True)
            self._display = Progress(
                *columns, console=console, transient=True, auto_refresh=False, redirect_stdout=False
            )
            self._task = self._display.add_task(text, total=1.0)
            self._display.start()
        self._display.update(
            self._task, completed=min(1.0, max(0.0, fraction)), description=text, refresh=True
        )
        self._due = monotonic() + REDRAW

    def __enter__(self) -> ProgressBar:
        return self

    def __exit__(self, *failure: object) -> None:
        if self._display is not None:
            self._display.stop()
