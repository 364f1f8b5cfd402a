"""Moving rows between processes. This class is the case of one process; `halo` is that of MPI ranks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from consensus.arrays import Array
from consensus.network.routes import Route
from consensus.profiling import Profiler

if TYPE_CHECKING:
    from consensus.mpi.mailbox import Mailbox, OpenReduction


class Transport:
    """Moves rows between processes. One process alone has nothing to move."""

    ranks = 1
    #: What this process really sent to others, and the seconds that it waited for them.
    messages = bytes = 0
    waited = 0.0
    profiler = Profiler()

    def swap(self, route: Route, rows: Array) -> Array:
        """Send rows, and return them with those that arrive. The next call may overwrite the result."""
        return rows

    def swap_some(self, route: Route, rows: Array, lengths: Array) -> Array:
        """Swap rows of bytes, of which only the first `lengths` travel: own rows', then arriving ones'."""
        return rows

    def swap_chosen(self, route: Route, rows: Array, chosen: Array, waits: bool = False) -> Array:
        """Swap rows that travel whole or not at all. With `waits`, ranks that are out of step meet."""
        return self.swap_some(route, rows, chosen * rows.shape[1])

    def acknowledge(self, route: Route, chosen: Array) -> None:
        """Send one byte by each of the chosen rows."""
        own = route.rows - sum(part.stop - part.start for part in route.receives.values())
        self.swap_chosen(route, np.ones((own, 1), np.uint8), chosen)

    def multicast(self, node: int, message: Array) -> Array:
        """Return one node's message, on the processes of that node and of its neighbours.

        All processes call.
        """
        return message

    def pass_within(self, letters: list[Any]) -> list[Any]:
        """Deliver the letters whose two ends lie in this process."""
        return letters

    def pass_letters(self, letters: Mapping[int, list[Any]], senders: Sequence[int]) -> list[Any]:
        """Send a list to each of some ranks, and return the items from the `senders`. All processes call."""
        return []

    def reduce(self, values: Array, operation: Literal["sum", "max"]) -> Array:
        return values

    def stop_waiting(self) -> Mailbox:
        """Let `swap_chosen` take only what has already come from here on, as the mailbox knows."""
        raise NotImplementedError("a process alone has nobody to write to")

    def start_reducing(self, maxima: Array, sums: Array) -> OpenReduction:
        raise NotImplementedError("a process alone is never out of step")

    def drain(self) -> None:
        """Receive all that is on its way between ranks that do not wait. Every process calls this."""

    def close(self) -> None:
        """Release whatever the transport holds."""
