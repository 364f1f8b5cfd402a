"""Records of earlier formats."""

from __future__ import annotations

from contextlib import closing

from consensus.errors import muted
from consensus.mpi.team import Team
from consensus.network.channel import priced
from consensus.network.ledger import OVERALL, Communication
from consensus.studies.case import Record, placement_of
from consensus.studies.plan import Case


def migrated(record: Record, case: Case) -> Record:
    """Format 1 had no overall figures, so its reductions are priced now. The file stays as it is."""
    outcome = record["outcome"]
    if OVERALL[0] in outcome:
        return record
    with muted(), closing(placement_of(case, Team()).network_for(case.run_options())) as network:
        counts = {
            name: outcome.get(name, 0)
            for name in ("exchanges", "messages", "bytes", "reductions", "reduction_bytes")
        }
        sent = priced(Communication(**counts), network.facts)
    links, extra = (
        2 * network.facts.edges,
        (sent.reduction_rounds, sent.reduction_messages, sent.reduction_bytes),
    )
    messages = outcome.get("curve_messages") or [links * point[1] for point in outcome["curve"]]
    curve = [
        [point[1] + extra[0], count + extra[1], point[2] + extra[2]]
        for point, count in zip(outcome["curve"], messages, strict=True)
    ]
    return record | {
        "outcome": outcome | {name: getattr(sent, name) for name in OVERALL} | {"curve_overall": curve}
    }
