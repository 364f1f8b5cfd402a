"""Gives each node its rows: dealt by the leader from one file, read from its own, or made from a seed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from consensus.arrays import Array, Matrix, stack_rows
from consensus.driver.setup.placement import Placement
from consensus.errors import InputError, log, muted, plural, unknown
from consensus.experiments.synthetic import is_synthetic, parse_recipe
from consensus.formats.datasets import SparseData, open_data
from consensus.formats.encoding import Shard
from consensus.formats.schema import Schema, Selection, feature_names, ordered_classes, settle, spelled
from consensus.formats.tables import Clues, Table, shared_hints
from consensus.formats.text import Hints
from consensus.limits import check_limit
from consensus.mpi.team import Team
from consensus.topology.graph import as_weight
from consensus.topology.partition import nodes_by_rank

SPLITS = ("contiguous", "random", "sorted", "dirichlet:ALPHA")
#: A table of who holds which classes lists this many nodes.
LISTED_NODES = 64


def concentration(split: str) -> float | None:
    """The ALPHA of a Dirichlet split, and None for the others."""
    kind, _, alpha = str(split).partition(":")
    if kind != "dirichlet":
        if split not in SPLITS:
            raise unknown("split", split, SPLITS)
        return None
    if not 0 < (found := as_weight(alpha)) < math.inf:
        raise InputError(
            f"the split {split} needs a number above 0, as in dirichlet:0.5. The smaller, the more uneven"
        )
    return found


def holdings_table(holdings: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    rows = [
        [node, *(f"{count:,}" if count else "-" for count in counts.values())]
        for node, counts in holdings["rows_by_class"].items()
    ]
    head = ["node", *(f"class {name}" for name in next(iter(holdings["rows_by_class"].values())))]
    return head, rows[:LISTED_NODES] + [["..."]] * (len(rows) > LISTED_NODES)


class Opening(NamedTuple):
    """The arguments of `open_data`."""

    path: str
    file_format: str | None
    header: bool | None
    decimal: str | None
    separator: str | None


class Holdout(NamedTuple):
    share: float
    seed: int

    def mask(self, rows: int, node: int = 0) -> Array:
        """Rounded at random, so that nodes with few rows hold out the share between them."""
        stream = np.random.default_rng([self.seed, node, rows])
        return stream.permutation(rows) < int(
            self.share * rows + stream.random() * (self.share * rows % 1 > 1e-9)
        )

    def split(self, features: Matrix, targets: Array, node: int = 0) -> tuple[Any, Any]:
        if not self.share:
            return (features, targets), None
        held = self.mask(len(targets), node)
        return (features[~held], targets[~held]), (features[held], targets[held])


@dataclass
class Dealt:
    """This process's rows, node after node."""

    features: Matrix
    targets: Array
    counts: Array
    schema: Schema
    #: The rows that this process holds back for testing.
    held_out: tuple[Matrix, Array] | None = None
    whole: tuple[Matrix, Array] | None = None

    @classmethod
    def of_nodes(
        cls, own: Iterable[tuple[Matrix, Array]], schema: Schema, holdout: Holdout, nodes: Array
    ) -> Dealt:
        """From rows that each node has by itself."""
        kept, held = zip(
            *(holdout.split(*rows, node) for rows, node in zip(own, nodes.tolist(), strict=True)), strict=True
        )
        counts = np.array([len(targets) for _, targets in kept])
        return cls(*_joined(kept), counts, schema, _joined(held) if holdout.share else None)


def _joined(parts: Sequence[tuple[Matrix, Array]]) -> tuple[Matrix, Array]:
    features, targets = zip(*parts, strict=True)
    return stack_rows(features), np.concatenate(targets)


def summary_of(schema: Schema, selection: Selection) -> dict[str, Any]:
    summary = {"rows": schema.rows, "target": schema.target, "features": feature_names(schema, selection)}
    if selection.multiclass:
        summary["classes"] = list(map(spelled, ordered_classes(schema)))
    elif selection.classifies:
        negative, positive = map(spelled, ordered_classes(schema))
        summary |= {"positive_class": positive, "negative_class": negative}
        if not is_synthetic(schema.source):
            log.warning("class %s is positive, and class %s is negative", positive, negative)
    return summary


def deal_rows(
    placement: Placement, how: Opening, selection: Selection, split: str, holdout: Holdout, keep_whole: bool
) -> Dealt:
    wholes = []

    def read() -> Iterator[Dealt]:
        shard = Shard(open_data(*how), selection)
        schema = settle([shard.schema], selection)
        (features, targets), held = holdout.split(*shard.encode(schema))
        wholes.append(((features, targets), held))
        if held and shard.groups is not None:
            shard.groups = shard.groups[~holdout.mask(len(shard.groups))]
        order, counts = (
            _in_blocks(targets, placement.total, split, holdout.seed)
            if shard.groups is None
            else _by_name(placement, shard)
        )
        rank_of_row = np.repeat(placement.owners, counts)
        rows = (order[rank_of_row == rank] for rank in range(placement.team.size))
        if placement.team.size == 1 and (np.diff(order) == 1).all():
            return iter([Dealt(features, targets, counts, schema)])
        nodes = nodes_by_rank(placement.owners)
        return (
            Dealt(features[own], targets[own], counts[theirs], schema)
            for own, theirs in zip(rows, nodes, strict=True)
        )

    dealt = placement.team.deal(read)
    if wholes:
        dealt.whole, dealt.held_out = wholes[0][0] if keep_whole else None, wholes[0][1]
    return dealt


def _in_blocks(targets: Array, nodes: int, split: str, seed: int) -> tuple[Array, Array]:
    """The order of the rows, and how many each node takes: as `numpy.array_split` deals them."""
    rows = len(targets)
    if (alpha := concentration(split)) is not None:
        return _by_chance(targets, nodes, alpha, seed)
    counts = rows // nodes + (np.arange(nodes) < rows % nodes)
    if split == "random":
        return np.random.default_rng(seed).permutation(rows), counts
    return np.argsort(targets, kind="stable") if split == "sorted" else np.arange(rows), counts


def _by_chance(targets: Array, nodes: int, alpha: float, seed: int) -> tuple[Array, Array]:
    """Each class is shared out in proportions drawn from a Dirichlet distribution (Yurochkin and others
    2019).
    """
    stream, holder = np.random.default_rng(seed), np.zeros(len(targets), int)
    for label in np.unique(targets):
        rows = stream.permutation(np.flatnonzero(targets == label))
        ends = np.round(stream.dirichlet(np.full(nodes, alpha)).cumsum() * len(rows))
        holder[rows] = np.minimum(np.searchsorted(ends, np.arange(len(rows)), "right"), nodes - 1)
    return _held_by(holder, nodes)


def _held_by(holder: Array, nodes: int) -> tuple[Array, Array]:
    counts = np.bincount(holder, minlength=nodes)
    if (counts == 0).any():
        log.warning("%s got no rows, and will only relay", plural(int((counts == 0).sum()), "node"))
    return np.argsort(holder, kind="stable"), counts


def _by_name(placement: Placement, shard: Shard) -> tuple[Array, Array]:
    assert shard.groups is not None
    position = {str(label): node for node, label in enumerate(placement.whole.labels.tolist())}
    names = [spelled(value) for value in shard.groups.tolist()]
    if strays := sorted(set(names) - position.keys()):
        raise InputError(
            f"{shard.schema.source}: the --split-by column names {strays[0]!r}, "
            f"which is no node. The nodes are {', '.join(list(position)[:8])}{', ...' * (len(position) > 8)}"
        )
    return _held_by(np.array([position[name] for name in names]), placement.total)


def _clues(data: Table | SparseData) -> Clues:
    return data.clues if isinstance(data, Table) else Clues(str(data.source))


def _reopened(data: Table | SparseData, how: Opening, settled: Hints) -> Table | SparseData:
    if settled.header is None and settled.decimal is None:
        return data
    header = how.header if settled.header is None else settled.header
    return open_data(str(data.source), how.file_format, header, settled.decimal or how.decimal, how.separator)


def _hints(team: Team, clues: list[Clues]) -> tuple[list[Hints], int]:
    """Return what the other shards settle for those here, and the bytes that a shard tells at most."""
    everyone = team.gather(clues)

    def settled() -> Iterator[tuple[list[Hints], int]]:
        every = [own for listed in everyone for own in listed]
        hints = iter(shared_hints(every))
        told = max(len(repr(own).encode()) for own in every)
        return ((list(islice(hints, len(listed))), told) for listed in everyone)

    return team.deal(settled)


def _settled(team: Team, own: dict[int, Schema], selection: Selection) -> tuple[Schema, int]:
    """Return the schema of all shards, and the bytes that one tells at most.

    Column names travel to the leader only where they differ from the first shard's.
    """
    usual = team.first_given(next((schema.columns for schema in own.values()), None))
    brief = {node: replace(s, columns=[]) if usual and s.columns == usual else s for node, s in own.items()}
    everyone = team.gather(brief)

    def of_all() -> tuple[Schema, int]:
        listed = sorted((pair for told in everyone for pair in told.items()), key=lambda pair: pair[0])
        schemas = [replace(s, columns=usual) if s.columns == [] and usual else s for _, s in listed]
        longest = max(len(repr(s).encode()) for _, s in listed) + len(repr(usual or "").encode())
        return settle(schemas, selection), longest

    return team.from_leader(of_all)


def read_shards(placement: Placement, how: Opening, selection: Selection, holdout: Holdout) -> Dealt:
    """Each rank opens its own nodes' files. The leader settles their spelling and their schemas."""
    team, held = placement.team, ~np.isin(placement.nodes, placement.vacant)
    nodes = placement.nodes[held]
    with team.together():
        names = placement.labels[held].tolist()
        opened = [open_data(how.path.replace("{node}", str(name)), *how[1:]) for name in names]
    hints, of_clues = _hints(team, list(map(_clues, opened)))
    with team.together():
        shards = [
            Shard(_reopened(data, how, own), selection) for data, own in zip(opened, hints, strict=True)
        ]
    del opened
    schemas = {node: shard.schema for node, shard in zip(nodes.tolist(), shards, strict=True)}
    schema, of_schemas = _settled(team, schemas, selection)
    placement.reductions += [of_clues, of_schemas]
    with team.together(), muted(not team.leads):
        dealt = Dealt.of_nodes((shard.encode(schema) for shard in shards), schema, holdout, nodes)
    counts = np.zeros(len(held), int)
    counts[held] = dealt.counts
    return replace(dealt, counts=counts)


def make_rows(placement: Placement, spec: str, selection: Selection, holdout: Holdout) -> Dealt:
    with placement.team.together():
        recipe = parse_recipe(spec, placement.total, holdout.seed)
        if selection.multiclass or (selection.classifies and recipe.kind == "regression"):
            raise InputError(
                f"this loss does not fit synthetic:{recipe.kind}: take squared, or logistic for classes"
            )
        check_limit(
            "matrix entries", recipe.rows * recipe.features * len(placement.nodes) // recipe.nodes, spec
        )
        check_limit("rows", recipe.rows * len(placement.nodes) // recipe.nodes, spec)
        schema = Schema(spec, "y", [f"x{i}" for i in range(recipe.features)], recipe.rows)
        schema.classes = {-1.0, 1.0} if selection.classifies else set()
        dealt = Dealt.of_nodes(
            map(recipe.rows_of, placement.nodes.tolist()), schema, holdout, placement.nodes
        )
    dealt.whole = (dealt.features, dealt.targets) if placement.team.size == 1 else None
    return dealt
