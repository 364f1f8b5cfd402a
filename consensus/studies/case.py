"""Runs one case of a study. As a program, it runs a case on the ranks that it is started on."""

from __future__ import annotations

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.driver.traffic import gathered
from consensus.errors import ConsensusError, InputError, muted
from consensus.experiments.clocks import clock_for
from consensus.experiments.compare import run_all
from consensus.experiments.cost import LinkOptions, busiest_share, node_seconds
from consensus.experiments.describe import describe
from consensus.experiments.model import Model, ModelSpec
from consensus.experiments.outcome import Outcome
from consensus.experiments.records import to_json
from consensus.experiments.reference import References, reference_for
from consensus.files import write_text
from consensus.mpi.team import Team, join
from consensus.studies.own_problem import own_problem
from consensus.studies.plan import Case
from consensus.studies.portable import portable
from consensus.topology.weights import weigh
from consensus.version import __version__

FORMAT, VERSION = "consensus-study", 2
#: Every record of format 1 was made by this version of consensus.
FIRST_VERSION = "0.1.0"
#: Past this, a case's file would be mostly its edges, and no drawing could show them.
LISTED_EDGES = 20_000
#: One case's file, as JSON.
Record = dict[str, Any]


def placement_of(case: Case, team: Team) -> Placement:
    return Placement(
        team,
        case.source,
        case.run_options(),
        in_parts="functions" in case.model or bool(case.model.get("edge_penalty")),
    )


def _problem(case: Case, placement: Placement) -> tuple[Inputs, References, dict[str, Any]]:
    """With its solution, and what the record says of its score and its classes."""
    if "functions" in case.model:
        return *own_problem(placement, case.model, Path(case.folder), case.run_options()), {
            "score_name": "score"
        }
    model = Model(placement, ModelSpec(**case.model), keep_whole=True)
    return model.inputs, reference_for(model, placement), {"score_name": model.score_name, **model.holdings}


def _stored(outcome: Outcome) -> dict[str, Any]:
    return {name: value for name, value in vars(outcome).items() if name != "edges"}


def failed(case: Case, reason: str) -> Record:
    outcome = Outcome(case.options["method"], "failed", weights=case.options["weights"], reason=reason)
    return {
        "format": FORMAT,
        "version": VERSION,
        "made_by": __version__,
        "case": asdict(case),
        "graph": {},
        "outcome": _stored(outcome),
    }


def run_case(case: Case, path: Path, team: Team | None = None) -> Record:
    """The case's record, which the leader also saves. A failure is a record too."""
    team, record = team or Team(), failed(case, "")
    try:
        with muted():
            placement, options = placement_of(case, team), case.run_options()
            record["graph"] = team.from_leader(
                lambda: describe(weigh(placement.graph_for(options), options.weights or "unit"))
            )
            inputs, solution, about = _problem(case, placement)
            record |= about
            clock = clock_for(LinkOptions(**case.links or {}), placement, case.source, options)
            (outcome,) = run_all([options], placement, inputs, solution, clock)
            record["outcome"], record["ranks"] = _stored(outcome), team.size
            record["node_seconds"] = team.from_leader(lambda: node_seconds(outcome, inputs, options))
            record["busiest_share"] = busiest_share(outcome, options)
            if outcome.edges and record["graph"]["edges"] <= LISTED_EDGES:
                record["edges"] = gathered(team, outcome.edges)
    except Exception as error:
        if team.size > 1 and not getattr(error, "shared_by", 0):
            raise
        record["outcome"]["reason"] = (
            str(error) if isinstance(error, ConsensusError) else f"{type(error).__name__}: {error}"
        )
    text = to_json(portable(record, case.folder))
    if team.leads and record["outcome"]["status"] != "interrupted":
        write_text(path, text)
    return dict(json.loads(text))


def load_record(path: Path) -> Record | None:
    try:
        record = json.loads(path.read_bytes())
        usable = record["format"] == FORMAT and "status" in record["outcome"]
        newer = usable and record["version"] > VERSION
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if newer:
        raise InputError(f"{path} has format version {record['version']}, which needs a newer consensus")
    return {"made_by": FIRST_VERSION} | record if usable else None


if __name__ == "__main__":
    with join() as ranks:
        run_case(Case(**json.loads(sys.argv[1])), Path(sys.argv[2]), ranks)
