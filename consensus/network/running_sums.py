"""L v over imperfect links, for a v that is a running sum and so grows by nearly the same in each round.

Both ends predict v from the last two values decoded, and only the rest is encoded. An edge that hears
nothing keeps its last gap vᵢ − vⱼ, which settles where v itself does not.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from consensus.arrays import Array, Operator
from consensus.network.base import Network
from consensus.network.conditions.draws import IN, OUT
from consensus.network.links import Links
from consensus.network.substitution import ImperfectNetwork

PREFIX = "sum"


def laplacian_for_sums(network: Network) -> Operator:
    return partial(_laplacian, network.links) if isinstance(network, ImperfectNetwork) else network.laplacian


def restart_sums(network: Network) -> None:
    if isinstance(network, ImperfectNetwork):
        network.links.forget(PREFIX, f"late {PREFIX}")


def _laplacian(links: Links, v: Array) -> Array:
    """One exchange."""
    network, memory = links.network, links.memory
    own = v[network.tails]
    if links.codec is None:
        heard, arrived = links.send(own)
    else:
        own, heard, arrived = _predicted(links, own)
    gaps = memory[f"{PREFIX} gaps"] = np.where(arrived, own - heard, memory.get(f"{PREFIX} gaps", 0.0))
    return network.sum_edges(network.weights * links.late(PREFIX, gaps))


def _predicted(links: Links, own: Array) -> tuple[Array, Array, Array]:
    """The state has the shape (edges, OUT and IN, d)."""
    names, zeros = [f"{PREFIX} {name}" for name in ("last", "slope", "age")], np.zeros((len(own), 2, 1))
    last, slope, age = (links.memory.get(name, zeros) for name in names)
    guess = last + (age + 1) * slope
    told, heard, arrives = links.correct(own - guess[:, OUT])
    rest, arrives = np.stack([told, heard], axis=1), arrives[:, :, None]
    decoded = guess + rest
    state = (
        np.where(arrives, decoded, last),
        slope + arrives * rest / (age + 1),
        np.where(arrives, 0, age + 1),
    )
    links.memory.update(zip(names, state, strict=True))
    return decoded[:, OUT], decoded[:, IN], arrives[:, IN]
