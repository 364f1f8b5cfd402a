"""From the flags that `solve` and `compare` share to a problem on the ranks."""

from __future__ import annotations

import os
from argparse import Namespace
from dataclasses import asdict, replace
from typing import Any

from consensus.cli.output import check_destinations
from consensus.driver.options import Options
from consensus.driver.profile import start_profiler
from consensus.driver.setup.placement import Placement
from consensus.errors import InputError
from consensus.experiments.model import Model, ModelSpec
from consensus.formats.partitions import read_partition
from consensus.mpi.team import Team
from consensus.options import pick
from consensus.profiling import READING, SET_UP


def model_spec(arguments: Namespace) -> ModelSpec:
    arguments.drop = [name for names in arguments.drop for name in names.split(",") if name]
    return pick(ModelSpec, vars(arguments))


def set_up(
    team: Team, arguments: Namespace, options: Options, shared: dict[str, str]
) -> tuple[Placement, Model]:
    with team.together():
        spec = model_spec(arguments)
        if spec.edge_penalty and getattr(arguments, "save_model", None):
            raise InputError(
                "with --edge-penalty each node has a model, and --out lists them: leave out --save-model"
            )
        if team.leads:
            check_destinations(arguments)
        start_profiler(team, options)
        partition = _partition(team, arguments, spec)
    team.require_same({"command": arguments.command})
    team.require_same(shared | {name: str(value) for name, value in asdict(spec).items()})
    with team.profiler.phase(SET_UP):
        placement = Placement(
            team, arguments.graph, replace(options, partition=partition), in_parts=bool(spec.edge_penalty)
        )
    if team.survives:
        _require_files(spec, arguments, placement, options)
    with team.profiler.phase(READING):
        keep_whole = arguments.command == "compare"
        return placement, Model(placement, spec, keep_whole=keep_whole, hashed=options.checkpoint is not None)


def _partition(team: Team, arguments: Namespace, spec: ModelSpec) -> Any:
    """Unless the data lie with the ranks, any rank can take any node, and neighbours get one host."""
    if arguments.partition is None:
        is_free = team.size > 1 and not spec.sharded and not team.survives
        return "hosts" if is_free else None
    if str(arguments.partition) == "hosts" and not os.path.exists("hosts"):
        return "hosts"
    return read_partition(arguments.partition) if team.leads else None


def _require_files(spec: ModelSpec, arguments: Namespace, placement: Placement, options: Options) -> None:
    """Those that this rank would read if it came to lead, or to adopt another's nodes."""
    team = placement.team
    needed = [spec.test, arguments.partition, None if spec.sharded else spec.data]
    seen = team.from_leader(lambda: [name for name in needed if name and os.path.exists(name)])
    if spec.sharded and options.on_failure == "adopt":
        labels = [label for own in team.allgather(placement.labels.tolist()) for label in own]
        seen += [spec.data.replace("{node}", str(label)) for label in labels]
    with team.together():
        for name in (name for name in seen if not os.path.exists(name)):
            raise InputError(
                f"rank {team.rank} cannot see {name}, so it could not take over from a dead rank: "
                "put the files where all hosts see them, or leave out --on-failure"
            )
