"""How an object tells a checkpoint what to save of it."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

#: A row per node, a row per directed edge, or the same on every process.
Layout: TypeAlias = Literal["node", "edge", "shared"]
#: Kept as `_saved`: from a key in the checkpoint to a layout and an attribute. The key never changes.
Saved: TypeAlias = Mapping[str, tuple[Layout, str]]
