"""L v over imperfect links, for a v that is a running sum and so grows by nearly the same in each round.

Both ends predict v from the last two values decoded, and only the rest is encoded. An edge that hears
nothing keeps its last gap vᵢ − vⱼ, which settles where v itself does not.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from consensus.arrays import Array, Operator
from consensus.network.base import Network
from consensus.network.graph import IN, OUT
from consensus.network.links import Copies, Links


def laplacian_for_sums(network: Network) -> Operator:
    """Return the function that applies L to a running sum, in one exchange."""
    return network.laplacian if network.conditions.are_perfect else partial(_laplacian, network.links)


def restart_sums(network: Network) -> None:
    """Forget the predictions, because the sum begins again."""
    if not network.conditions.are_perfect:
        network.links.forget("sum")


def _laplacian(links: Links, v: Array) -> Array:
    """Apply L to a running sum, in one exchange."""
    graph, memory, own = links.graph, links.memory, v[links.graph.tails]
    if links.coding is None:
        heard, arrives = links.send(own)
    else:
        (own, heard), arrives = _predicted(links, own)
    gaps = memory["sum gaps"] = np.where(arrives[:, IN, None], own - heard, memory.get("sum gaps", 0.0))
    return graph.sum_edges(graph.weights * links.late("sum", gaps))


def _predicted(links: Links, own: Array) -> tuple[Copies, Array]:
    """Send what the prediction misses. The state has the shape (edges, OUT and IN, d)."""
    names = ("sum last", "sum slope", "sum age")
    zeros = np.zeros((len(own), 2, 1))
    last, slope, age = (links.memory.get(name, zeros) for name in names)
    guess = last + (age + 1) * slope
    copies, arrives, rest = links.correct(Copies(guess[:, OUT], guess[:, IN]), own - guess[:, OUT])
    decoded = np.stack(copies, axis=1)
    came = arrives[:, :, None]
    state = np.where(came, decoded, last), slope + (decoded - guess) / (age + 1), np.where(came, 0, age + 1)
    links.memory.update(zip(names, state, strict=True))
    return Copies(guess[:, OUT] + rest.told, copies.heard), arrives
