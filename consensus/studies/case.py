"""Runs one case of a study. As a program, it runs a case on the ranks that it is started on."""

from __future__ import annotations

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from consensus.driver.site import Site
from consensus.errors import ConsensusError, muted
from consensus.experiments.compare import hold, reference_for
from consensus.experiments.cost import busiest_share, node_seconds
from consensus.experiments.describe import describe
from consensus.experiments.model import Model, ModelSpec
from consensus.experiments.race import Outcome
from consensus.experiments.records import to_json
from consensus.files import write_text
from consensus.network.team import Team, join
from consensus.studies.plan import Case
from consensus.topology.weights import weigh

FORMAT, VERSION = "consensus-study", 1


def site_of(case: Case, team: Team) -> Site:
    weighted = case.options["weights"] == "given"
    return Site(
        team,
        case.source,
        weighted=weighted,
        largest_component=case.largest_component,
        graph_format=case.graph_format,
    )


def failed(case: Case, reason: str) -> dict[str, Any]:
    outcome = Outcome(case.options["method"], "failed", weights=case.options["weights"], reason=reason)
    return {
        "format": FORMAT,
        "version": VERSION,
        "case": asdict(case),
        "graph": {},
        "outcome": asdict(outcome),
    }


def run_case(case: Case, path: Path, team: Team | None = None) -> dict[str, Any]:
    """The case's record, which the leader also saves. A failure is a record too."""
    team, record = team or Team(), failed(case, "")
    try:
        with muted():
            site = site_of(case, team)
            weights = case.options["weights"]
            record["graph"] = team.from_leader(lambda: describe(weigh(site.whole, weights)))
            model = Model(site, ModelSpec(**case.model), keep_whole=True)
            contest = case.contest()
            (outcome,) = hold(contest, site, model.inputs, reference_for(model, site, case.accuracy))
            record["outcome"], record["ranks"] = asdict(outcome), team.size
            record["node_seconds"] = team.from_leader(
                lambda: node_seconds(outcome, model.inputs, contest.options)
            )
            record["busiest_share"] = team.from_leader(lambda: busiest_share(site.whole, contest.options))
    except Exception as error:
        if team.size > 1 and not getattr(error, "shared_by", 0):
            raise
        record["outcome"]["reason"] = (
            str(error) if isinstance(error, ConsensusError) else f"{type(error).__name__}: {error}"
        )
    text = to_json(record)
    if team.leads and record["outcome"]["status"] != "interrupted":
        write_text(path, text)
    return dict(json.loads(text))


def load_record(path: Path) -> dict[str, Any] | None:
    try:
        record = json.loads(path.read_bytes())
        usable = (record["format"], record["version"]) == (FORMAT, VERSION) and "status" in record["outcome"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return dict(record) if usable else None


if __name__ == "__main__":
    with join() as ranks:
        run_case(Case(**json.loads(sys.argv[1])), Path(sys.argv[2]), ranks)
