"""What was sent."""

from __future__ import annotations

from dataclasses import dataclass, fields


@dataclass(slots=True)
class Communication:
    """Counts that describe the graph, so they are the same in process and on any number of ranks."""

    exchanges: int = 0
    messages: int = 0  # one per directed edge per round
    bytes: int = 0
    reductions: int = 0
    setup_exchanges: int = 0
    setup_messages: int = 0
    setup_bytes: int = 0
    stopping_bytes: int = 0  # the part of `bytes` that is the stopping signal
    reduction_bytes: int = 0  # as each reduction would go up and down a spanning tree
    lost: int = 0  # messages that were sent and did not arrive, set-up included
    ack_bytes: int = 0  # the part of `total_bytes` that is acknowledgements
    reduction_rounds: int = 0
    reduction_messages: int = 0

    def __add__(self, other: Communication) -> Communication:
        return Communication(*(getattr(self, own.name) + getattr(other, own.name) for own in fields(self)))

    @property
    def total_exchanges(self) -> int:
        return self.exchanges + self.setup_exchanges

    @property
    def total_messages(self) -> int:
        return self.messages + self.setup_messages

    @property
    def total_bytes(self) -> int:
        return self.bytes + self.setup_bytes

    @property
    def overall_rounds(self) -> int:
        """The whole bill: neighbours' traffic, set-up and global reductions together."""
        return self.total_exchanges + self.reduction_rounds

    @property
    def overall_messages(self) -> int:
        return self.total_messages + self.reduction_messages

    @property
    def overall_bytes(self) -> int:
        return self.total_bytes + self.reduction_bytes


#: The names of the whole bill.
OVERALL = ("overall_rounds", "overall_messages", "overall_bytes")


@dataclass(frozen=True)
class Traffic:
    """What really crossed between ranks, set-up exchanges included, and where their time went."""

    ranks: int
    messages: int
    bytes: int
    wait_max: float
    wait_mean: float
    compute_max: float
    compute_mean: float
    #: The iterations of each rank, which differ in an asynchronous run.
    steps: tuple[int, ...] = ()
