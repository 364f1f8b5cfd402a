"""`consensus.average`"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from consensus.arrays import as_floats
from consensus.driver.checkpoints.reading import read_manifest
from consensus.driver.options import Options
from consensus.driver.result import Result
from consensus.driver.solve import solve
from consensus.errors import InputError
from consensus.formats.graphs import GraphSource
from consensus.formats.schedules import parse_schedule
from consensus.functions import SquaredL2
from consensus.methods.spec import MethodSpec
from consensus.network.conditions.compression import parse_codec
from consensus.options import pick

#: `relay` takes a third of `chebyshev`'s rounds, but works on a matrix. On wider rows it sends more bytes,
#: and on more numbers in all its seconds begin to show.
RELAYED_WIDTH, RELAYED_NUMBERS = 10, 1000


def average(graph: GraphSource, values: Any, method: MethodSpec | None = None, **keywords: Any) -> Result:
    """Return the mean of one row for each node, by messages between neighbours. It comes as a `Result`.

    graph, keywords: as for `solve`
    values: an array with a number, a row or a matrix for each node; a mapping by node; or a callable
        node -> row, called only on the node's own rank
    method: by default relay for a small array on a fixed graph, and else chebyshev; gossip under one-peer
        and base:K; push-sum on a directed graph; edgewise on any other network. Plain gossip is the baseline

    >>> consensus.average("ring:4", [[1, 10], [2, 20], [3, 30], [6, 60]]).x.round(6)
    array([ 3., 30.])
    """
    functions: Any
    is_small = False
    if isinstance(values, Mapping):
        functions = {node: _distance_from(values[node], node) for node in values}
    elif callable(values):
        functions = _by_node(values)
    elif (rows := as_floats(values, "values")).ndim and rows.size:
        functions = SquaredL2(1, rows.reshape(len(rows), -1))
        is_small = rows[0].size <= RELAYED_WIDTH and rows.size <= RELAYED_NUMBERS
        keywords.setdefault("dim", rows.shape[1:] or None)
    else:
        raise InputError("values must have a number or a row for each node")
    return solve(graph, functions, method or _best_method(pick(Options, keywords), is_small), **keywords)


def _distance_from(value: Any, node: Hashable) -> SquaredL2:
    return SquaredL2(1, np.ravel(as_floats(value, f"the value of node {node}")))


def _by_node(values: Callable[[Hashable], Any]) -> Callable[[Hashable], SquaredL2]:
    return lambda node: _distance_from(values(node), node)


def _best_method(options: Options, is_small: bool) -> str:
    """Choose the method for this network.

    Gossip keeps the sum only if every message arrives whole and in time.
    """
    schedule = str(parse_schedule(options.schedule) or "")
    if options.directed:
        return "push-sum"
    if options.asynchronous or options.faults_of_messages or parse_codec(options.compress):
        return "edgewise"
    if schedule:
        return "gossip" if schedule.startswith(("one-peer", "base:")) else "edgewise"
    if not is_small or options.weights is not None:  # a tree would ignore them
        return "chebyshev"
    stored = read_manifest(Path(str(options.checkpoint))) if options.resume else None
    return "chebyshev" if stored and stored["problem"]["method"] == "chebyshev" else "relay"
