"""What a job keeps across the death of a rank."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from consensus.driver.totals import Totals
from consensus.driver.traffic import RankTraffic
from consensus.methods.handover import Handover


@dataclass
class Recovery:
    """This rank's state from before the run was broken off."""

    #: Tells how far the run had come. It sends nothing.
    latest: Callable[[], tuple[Totals, Handover]] | None = None
    #: The deaths that the run has yet to note.
    news: tuple[str, ...] = ()
    #: What this rank sent in the stages that have been closed.
    traffic: RankTraffic = field(default_factory=RankTraffic)
