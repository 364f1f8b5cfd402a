"""From the flags that `solve` and `compare` share to a problem on the ranks."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict, replace

from consensus.cli.output import check_destinations
from consensus.driver.options import Options
from consensus.driver.placement import Placement
from consensus.errors import InputError
from consensus.experiments.model import Model, ModelSpec
from consensus.formats.partitions import read_partition
from consensus.mpi.team import Team
from consensus.options import pick


def set_up(
    team: Team, arguments: Namespace, options: Options, shared: dict[str, str]
) -> tuple[Placement, Model]:
    with team.together():
        arguments.drop = [name for names in arguments.drop for name in names.split(",") if name]
        spec = pick(ModelSpec, vars(arguments))
        if spec.edge_penalty and getattr(arguments, "save_model", None):
            raise InputError(
                "with --edge-penalty each node has a model, and --out lists them: leave out --save-model"
            )
        if team.leads:
            check_destinations(arguments)
        partition = read_partition(arguments.partition) if arguments.partition and team.leads else None
    team.require_same({"command": arguments.command})
    team.require_same(shared | {name: str(value) for name, value in asdict(spec).items()})
    placement = Placement(
        team, arguments.graph, replace(options, partition=partition), in_parts=bool(spec.edge_penalty)
    )
    return placement, Model(
        placement, spec, keep_whole=arguments.command == "compare", hashed=options.checkpoint is not None
    )
