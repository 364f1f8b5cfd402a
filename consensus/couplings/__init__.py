"""What ties the nodes' variables together, where they do not all hold the same x.

`solve(graph, functions, coupling=...)` takes one of these, or a list of them.
"""

from consensus.couplings.edge_cost import EdgeCost
from consensus.couplings.resource import Resource
from consensus.couplings.shared import Shared

__all__ = ["EdgeCost", "Resource", "Shared"]
