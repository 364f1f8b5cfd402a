"""What ties the nodes' variables together, where they do not all hold the same x.

`solve(graph, functions, coupling=...)` takes one of these, or a list of them.
"""

from typing import TYPE_CHECKING

from consensus.lazy import exports as _exports

if TYPE_CHECKING:
    from consensus.couplings.edge_cost import EdgeCost
    from consensus.couplings.resource import Resource
    from consensus.couplings.shared import Shared
else:
    __getattr__, __dir__ = _exports(
        globals(),
        {
            "EdgeCost": "couplings.edge_cost:EdgeCost",
            "Resource": "couplings.resource:Resource",
            "Shared": "couplings.shared:Shared",
        },
    )

__all__ = ["EdgeCost", "Resource", "Shared"]
