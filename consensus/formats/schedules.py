"""From anything that names a schedule to the edges of its rounds."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from consensus.arrays import Array, is_sparse
from consensus.errors import InputError, log, muted, plural, unknown, users_traceback
from consensus.formats.graphs import load_graph
from consensus.limits import check_limit
from consensus.topology import schedules
from consensus.topology.graph import Graph, arc_keys, reversed_keys
from consensus.topology.scheduled import Scheduled
from consensus.topology.schedules import Drawn, Listed

FORMS = ("matchings", "gossip", "random:P", "one-peer", "base:K")
#: A function is asked ahead for this many rounds, or 4 per edge if that is more, to learn its edges.
FIRST_ROUNDS, MOST_FIRST_ROUNDS = 256, 4096


@dataclass(frozen=True)
class Schedule:
    """`source` is a form's name, a chance, a number of peers, a path, a list of graphs or a function. Nothing
    is read yet.
    """

    name: str
    source: Any = field(compare=False)
    #: Tells apart files of one name.
    place: str = ""

    def __str__(self) -> str:
        return self.name

    def files(self) -> list[str]:
        parts = self.source if isinstance(self.source, list) else [self.source]
        return [
            inspect.getfile(p) if inspect.isfunction(p) else str(p)
            for p in parts
            if callable(p) or isinstance(p, Path)
        ]

    @property
    def brings_edges(self) -> bool:
        return not isinstance(self.source, float) and self.name not in ("matchings", "gossip")


def parse_schedule(value: Any, folder: Path | None = None) -> Schedule | None:
    if isinstance(value, list | tuple) and len(value) == 1 and _is_schedule_text(value[0]):
        value = value[0]
    if value is None or isinstance(value, Schedule):
        return value
    if isinstance(value, str | os.PathLike):
        return _from_text(str(value).strip(), folder or Path())
    if callable(value):
        return Schedule("a function", value)
    if not isinstance(value, list | tuple | np.ndarray) or not len(value) or getattr(value, "ndim", 3) != 3:
        raise InputError(
            f"schedule must be one of {', '.join(FORMS)}, a list of one or more graphs, a function of the "
            f"round, or a file of `round node node` lines, not {type(value).__name__} {value!r:.40}"
        )
    graphs = [(folder or Path()) / g if _is_file(g, folder) else g for g in value]
    return Schedule(f"a list of {plural(len(graphs), 'graph')}", graphs)


def _is_file(name: object, folder: Path | None) -> bool:
    return isinstance(name, str) and os.path.isfile((folder or Path()) / name)


def _is_schedule_text(word: object) -> bool:
    """A flag gives even a single word as a list."""
    from consensus.topology.generators import is_spec

    return isinstance(word, str) and not is_spec(word)


def _from_text(text: str, folder: Path) -> Schedule | None:
    word, (place, _, name) = text.lower().replace("_", "-"), text.rpartition(":")
    if word in ("none", "matchings", "gossip", "one-peer"):
        return None if word == "none" else Schedule(word, word)
    if word.partition(":")[0].strip() == "random":
        try:
            chance = float(text.partition(":")[2])
        except ValueError:
            chance = math.nan
        if not 0 < chance <= 1:
            raise InputError(f"the schedule {text} needs a chance above 0 and at most 1, as in random:0.5")
        return Schedule(f"random:{chance:.12g}", chance)
    if word.partition(":")[0].strip() == "base" and not (folder / text).exists():
        if not (peers := word.partition(":")[2].strip()).isdecimal() or not 0 < int(peers[:12]) < 10**9:
            raise InputError(f"the schedule {text} needs a whole number of peers above 0, as in base:1")
        return Schedule(f"base:{int(peers)}", int(peers))
    if place.endswith(".py"):
        from consensus.loading import load_module

        if not callable(function := getattr(load_module(place, folder, "schedule"), name, None)):
            raise InputError(
                f"{place} has no function {name}: write one that takes a round and gives a graph"
            )
        return Schedule(text, function)
    path = folder / Path(text).expanduser()
    if not path.exists() and not _is_schedule_text(text):
        return Schedule(text, [text])
    if not path.exists() and not {".", "/"} & set(text):
        raise unknown("schedule", text, [*FORMS, "FILE", "FILE.py:FUNCTION"])
    return Schedule(path.name, path, str(path))


class RoundReader:
    """Turns a round's graph into arcs between the nodes of `graph`."""

    def __init__(self, graph: Graph, directed: bool) -> None:
        self._labels, self._directed = graph.labels.tolist(), directed
        self._positions: dict[Hashable, int] = {str(label): i for i, label in enumerate(self._labels)}
        self._positions |= {label: i for i, label in enumerate(self._labels)}
        #: Whether some round had one-way edges that were made two-way.
        self.symmetrized = False
        #: Whether some round's matrix had other entries than 0 and 1.
        self.saw_weights = False

    def position(self, label: Hashable) -> int:
        from consensus.formats.numbers import whole

        found = self._positions.get(label, self._positions.get(str(label)))
        if found is None and (found := self._positions.get(whole(str(label)))) is None:
            raise InputError(
                f"node {label} is not in the graph: add it there, or leave it out of the schedule"
            )
        return found

    def arcs(self, tails: Array, heads: Array, one_way: bool) -> Array:
        keys = np.unique(arc_keys(tails, heads)[tails != heads])
        if one_way and self._directed:
            return keys
        both = np.union1d(keys, reversed_keys(keys))
        self.symmetrized |= one_way and len(both) > len(keys)
        return both

    def read(self, given: Any, round_: int) -> Array:
        try:
            return self._read(given)
        except InputError as error:
            raise InputError(f"round {round_} of the schedule: {error}") from None

    def _read(self, given: Any) -> Array:
        if hasattr(given, "is_directed"):
            return self._pairs(given.edges(), given.is_directed())
        if isinstance(given, list | tuple | set):
            return self._pairs(given, self._directed)
        with muted():
            graph = load_graph(given, directed=self._directed or _is_matrix(given))
        if _is_matrix(given):
            self.saw_weights |= not np.isin(given.tocsr().data if is_sparse(given) else given, (0, 1)).all()
        tails, heads = graph.tails[graph.forward], graph.adjacency.indices[graph.forward]
        numbered = graph.labels.tolist() == list(range(len(self._labels)))
        if _is_matrix(given) and not numbered:
            raise InputError(
                f"its matrix has {graph.nodes} rows: give one for each of {len(self._labels)} nodes"
            )
        if _is_matrix(given) or (numbered and not all(i in self._positions for i in range(graph.nodes))):
            return self.arcs(tails, heads, True)
        return self._pairs(zip(graph.labels[tails].tolist(), graph.labels[heads].tolist(), strict=True), True)

    def _pairs(self, pairs: Iterable[Any], one_way: bool) -> Array:
        try:
            ends = [(self.position(tail), self.position(head)) for tail, head in pairs]
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError("this is no list of pairs of nodes: give pairs, or a graph") from None
        tails, heads = np.array(ends, dtype=np.int64).reshape(-1, 2).T
        return self.arcs(tails, heads, one_way)


def _is_matrix(given: object) -> bool:
    return is_sparse(given) or isinstance(given, np.ndarray)


def _mixing_weights(rounds: list[Any], rule: Listed) -> Array | None:
    """Return the weight of each arc in its round, if every round is a symmetric mixing matrix."""
    from scipy import sparse

    if not all(map(_is_matrix, rounds)):
        return None
    weights = np.zeros(len(rule.keys))
    for number, matrix in enumerate(sparse.csr_array(own, dtype=float) for own in rounds):
        if (
            matrix.min() < 0
            or not np.allclose((matrix - matrix.T).data, 0)
            or not np.allclose(matrix.sum(axis=1), 1)
        ):
            return None
        own = slice(*np.searchsorted(rule.rounds, [number, number + 1]))
        if len(keys := rule.keys[own]):
            weights[own] = (matrix + matrix.T)[keys >> 32, keys & 0xFFFFFFFF] / 2
    return weights


class Oracle:
    """A user's function of the round. It is asked in order, and on the leader alone."""

    def __init__(self, function: Callable[[int], Any], graph: Graph, reader: RoundReader) -> None:
        self._function, self._reader = function, reader
        count = min(max(FIRST_ROUNDS, 4 * graph.edges), MOST_FIRST_ROUNDS)
        self.first = [self._ask(round_) for round_ in range(count)]
        #: All the arcs that the network has.
        self.keys = np.union1d(graph.keys[graph.forward], np.concatenate(self.first))

    def _ask(self, round_: int) -> Array:
        try:
            given = self._function(round_)
        except Exception as error:
            raise InputError(
                f"the schedule raised {type(error).__name__} in round {round_}: {error}. It must give a "
                f"graph for every round from 0 on{users_traceback(error)}"
            ) from None
        return self._reader.read(given, round_)

    def rounds(self, first: int, count: int) -> Listed:
        asked = [self.first[k] if k < len(self.first) else self._ask(k) for k in range(first, first + count)]
        found = Listed.of(asked)
        if len(new := np.flatnonzero(~np.isin(found.keys, self.keys))):
            raise InputError(
                f"round {first + found.rounds[new[0]]} of the schedule has an edge that is neither in the "
                f"graph nor in the first {len(self.first)} rounds: give a graph with every possible edge"
            )
        return found


def lay_out(
    graph: Graph, schedule: Schedule | None, directed: bool, columns: Sequence[str | int] = ()
) -> tuple[Scheduled, Oracle | None]:
    """A schedule that names its own edges takes only the nodes, and any weights, from `graph`."""
    if schedule is None:
        return Scheduled(graph, schedules.always(graph)), None
    source, reader, oracle = schedule.source, RoundReader(graph, directed), None
    if not schedule.brings_edges:
        chance = source if isinstance(source, float) else None
        return Scheduled(graph, schedules.matchings(graph) if source == "matchings" else Drawn(chance)), None
    from consensus.topology.base_graph import base_sequence

    if isinstance(source, Path):
        from consensus.formats.contacts import read_contacts

        rounds, tails, heads = read_contacts(source, reader.position, columns)
        keys = arc_keys(tails, heads)
        records = np.column_stack([rounds, keys])[tails != heads]
        if not directed:
            records = np.vstack([records, np.column_stack([records[:, 0], reversed_keys(records[:, 1])])])
        rule = Listed(int(rounds.max()) + 1, *np.unique(records, axis=0).T)
    elif callable(source):
        oracle = Oracle(source, graph, reader)
        rule = Listed.of(oracle.first)
    elif isinstance(source, list):
        rule = Listed.of([reader.read(given, round_) for round_, given in enumerate(source)])
        rule = replace(rule, weights=_mixing_weights(source, rule) if reader.saw_weights else None)
    elif isinstance(source, int):
        check_limit("edges", graph.nodes * min(source, graph.nodes) // 2, schedule)
        rule = base_sequence(graph.nodes, source)
    else:
        rule = schedules.one_peer(graph.nodes, directed)
    if reader.saw_weights and rule.weights is None:
        log.warning(
            "the schedule: its matrices give only the edges. Weights count in a list of symmetric matrices "
            "whose rows add up to 1"
        )
    if reader.symmetrized:
        log.warning("the schedule: made its directed graphs undirected; --directed keeps their directions")
    if new := len(np.setdiff1d(np.minimum(rule.keys, reversed_keys(rule.keys)), graph.keys)):
        log.warning("the schedule has %s that the graph lacks: added, with weight 1", plural(new, "edge"))
    return Scheduled(graph.with_arcs(oracle.keys if oracle else rule.keys), rule, oracle is not None), oracle
