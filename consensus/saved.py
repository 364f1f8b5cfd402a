"""How an object tells a checkpoint what to save of it."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

#: A row per node, a row per directed edge, or the same on every process. Under a coupling, also a row per
#: variable, per entry of the messages, or per variable and then per entry.
Layout: TypeAlias = Literal["node", "edge", "variable", "entry", "extended", "shared"]
#: Kept as `_saved`: from a key in the checkpoint to a layout and an attribute. The key never changes.
Saved: TypeAlias = Mapping[str, tuple[Layout, str]]
