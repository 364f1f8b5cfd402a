"""Moving rows between processes. This class is the case of one process; `halo` is that of MPI ranks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np

from consensus.arrays import Array
from consensus.network.routes import Route

if TYPE_CHECKING:
    from consensus.mpi.mailbox import Mailbox, OpenReduction


class Transport:
    ranks = 1
    #: What this process really sent to others, and the seconds that it waited for them.
    messages = bytes = 0
    waited = 0.0

    def swap(self, route: Route, rows: Array) -> Array:
        """The own rows, then those that arrive. The result may be overwritten by the next call."""
        return rows

    def swap_some(self, route: Route, rows: Array, lengths: Array) -> Array:
        """The same for rows of bytes, of which only the first `lengths` travel: own rows', then arriving."""
        return rows

    def swap_chosen(self, route: Route, rows: Array, chosen: Array, waits: bool = False) -> Array:
        """The same where rows travel whole or not at all. With `waits`, ranks that are out of step meet."""
        return self.swap_some(route, rows, chosen * rows.shape[1])

    def acknowledge(self, route: Route, chosen: Array) -> None:
        """One byte by each of the chosen rows."""
        own = route.rows - sum(part.stop - part.start for part in route.receives.values())
        self.swap_chosen(route, np.ones((own, 1), np.uint8), chosen)

    def multicast(self, node: int, message: Array) -> Array:
        """One node's message, on the processes of that node and of its neighbours. All processes call."""
        return message

    def reduce(self, values: Array, operation: Literal["sum", "max"]) -> Array:
        return values

    def stop_waiting(self) -> Mailbox:
        """From here on `swap_chosen` takes only what has already come, as the mailbox knows."""
        raise NotImplementedError("a process alone has nobody to write to")

    def start_reducing(self, maxima: Array, sums: Array) -> OpenReduction:
        raise NotImplementedError("a process alone is never out of step")

    def drain(self) -> None:
        """Receive all that is on its way between ranks that do not wait. Every process calls this."""

    def close(self) -> None:
        """Release whatever the transport holds."""
