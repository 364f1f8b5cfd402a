"""The policies of a network: who is up, what is lost or late, how it is encoded, and when a node steps."""

from __future__ import annotations

from dataclasses import dataclass, field

from consensus.network.conditions.codecs import Codec
from consensus.network.conditions.faults import Faults
from consensus.network.conditions.pace import Pace
from consensus.network.conditions.schedule import AlwaysUp


@dataclass(frozen=True)
class Conditions:
    """Each default is that of a perfect network, and any choice of one goes with any of the others."""

    schedule: AlwaysUp = field(default_factory=AlwaysUp)
    faults: Faults = field(default_factory=Faults)
    codec: Codec | None = None
    pace: Pace = field(default_factory=Pace)
    seed: int = 0

    @property
    def are_perfect(self) -> bool:
        plain = self.faults == Faults() and self.codec is None
        return plain and self.pace.in_step and self.schedule.at(1) is None

    @property
    def hop_time(self) -> float:
        """About how many rounds news takes to cross an edge."""
        return self.faults.hop_time * self.schedule.facts.wait * self.pace.hop_time

    @property
    def delivery(self) -> float:
        """The chance that an edge delivers a message in a round."""
        return self.faults.delivery / self.schedule.facts.wait / self.pace.hop_time
