"""A progress bar on standard error, shown only on a terminal and only for runs long enough to need one."""

from __future__ import annotations

import os
import sys
from time import monotonic
from typing import Any

from consensus.mpi.launcher import TERMINAL_VARIABLE

DELAY = 0.5
REDRAW = 0.1


class ProgressBar:
    """A bar that appears once a run has lasted half a second."""

    def __init__(self, title: str, wanted: bool) -> None:
        self._title = title
        self.shown = wanted and (sys.stderr.isatty() or TERMINAL_VARIABLE in os.environ)
        self._due = monotonic() + DELAY
        self._display: Any = None

    def update(self, fraction: float, text: str) -> None:
        if not self.shown or monotonic() < self._due:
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
