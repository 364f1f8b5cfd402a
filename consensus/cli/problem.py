"""From the flags that `solve` and `compare` share to a problem on the ranks."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict, fields
from typing import Any, TypeVar

from consensus.cli.output import check_destinations
from consensus.driver.options import Options
from consensus.driver.site import Site
from consensus.experiments.model import Model, ModelSpec
from consensus.formats.partitions import read_partition
from consensus.network.team import Team

T = TypeVar("T", Options, ModelSpec)


def from_flags(kind: type[T], arguments: Namespace) -> T:
    given = vars(arguments)
    return kind(**{field.name: given[field.name] for field in fields(kind) if field.name in given})


def set_up(team: Team, arguments: Namespace, options: dict[str, Any]) -> tuple[Site, Model]:
    with team.together():
        arguments.drop = [name for names in arguments.drop for name in names.split(",") if name]
        spec = from_flags(ModelSpec, arguments)
        if team.leads:
            check_destinations(arguments)
        partition = read_partition(arguments.partition) if arguments.partition and team.leads else None
    team.require_same({"command": arguments.command})
    team.require_same(options | {name: str(value) for name, value in asdict(spec).items()})
    site = Site(
        team,
        arguments.graph,
        weighted=arguments.weights == "given",
        partition=partition,
        largest_component=arguments.largest_component,
        graph_format=arguments.graph_format,
    )
    return site, Model(site, spec, keep_whole=arguments.command == "compare")
