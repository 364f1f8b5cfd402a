"""What the earlier stages of a run have spent."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from consensus.driver.result import Event, Record
from consensus.network.ledger import Communication


@dataclass(frozen=True)
class Totals:
    """The running totals of a run. Every process holds them alike."""

    iterations: int = 0
    #: The iteration at which the latest stage began.
    began: int = 0
    #: The network's rounds, by which its schedule and its faults go.
    rounds: int = 0
    seconds: float = 0.0
    simulated_time: float = 0.0
    epochs: float = 0.0
    sent: Communication = field(default_factory=Communication)
    history: list[Record] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    #: Rows of two nodes' positions, and of the counts of the edge between them.
    edges: list[list[int]] = field(default_factory=list)
    #: Positions: of the nodes that miss the current stage, and of those that will never be back.
    absent: list[int] = field(default_factory=list)
    gone: list[int] = field(default_factory=list)
    #: The arcs that a schedule still uses, once it is known to have dropped others.
    arcs: list[int] | None = None
    #: The iteration of the checkpoint that this job went on from. It is not saved.
    resumed_from: int = 0

    def shifted(self, record: Record) -> Record:
        """Return a record of the current stage, counted from the start of the run."""
        sent, rounds, total = self.sent, record.overall_rounds, record.overall_bytes
        return replace(
            record,
            iteration=self.iterations + record.iteration,
            exchanges=sent.total_exchanges + record.exchanges,
            bytes=sent.total_bytes + record.bytes,
            seconds=self.seconds + record.seconds,
            overall_rounds=None if rounds is None else sent.overall_rounds + rounds,
            overall_bytes=None if total is None else sent.overall_bytes + total,
        )

    def with_event(self, what: str) -> Totals:
        return replace(self, events=[*self.events, Event(self.iterations, self.sent.overall_rounds, what)])

    def after_checkpoint(self, progress: dict[str, Any]) -> Totals:
        """Return the totals with the stage that a checkpoint holds added."""
        return replace(
            self,
            iterations=self.iterations + progress["iteration"],
            resumed_from=self.iterations + progress["iteration"],
            rounds=self.rounds + progress["iteration"],
            seconds=self.seconds + progress["seconds"],
            sent=self.sent + Communication(**progress["ledger"]),
        )

    def as_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "resumed_from"}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Totals:
        typed: dict[str, Any] = {
            "sent": Communication(**saved["sent"]),
            "history": [Record(**record) for record in saved["history"]],
            "events": [Event(*event) for event in saved["events"]],
        }
        return cls(**saved | typed)
