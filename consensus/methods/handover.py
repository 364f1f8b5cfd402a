"""What one run leaves for the next. Rows are known by their nodes' labels, so the graph may change."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.hashing import is_among


class Table(NamedTuple):
    """`keys` tell the rows apart, and `owners` has the key of the node that holds each."""

    keys: Array
    owners: Array
    rows: Array


@dataclass
class Handover:
    """One process's part. Every table has a name, and a method takes those that it knows."""

    tables: dict[str, Table] = field(default_factory=dict)
    #: Numbers, words and arrays that all processes hold alike.
    shared: dict[str, Any] = field(default_factory=dict)

    def put(self, name: str, keys: Array, rows: Array, owners: Array | None = None) -> None:
        self.tables[name] = Table(keys, keys if owners is None else owners, rows)

    def take(self, name: str, keys: Array, like: Array) -> tuple[Array, Array]:
        """Return a row for each key, and which were found. The others are those of `like`."""
        table = self.tables.get(name)
        if table is None or table.rows.shape[1:] != like.shape[1:] or not len(table.keys):
            return like.copy(), np.zeros(len(keys), bool)
        if np.array_equal(keys, table.keys):
            return table.rows.copy(), np.ones(len(keys), bool)
        order = np.argsort(table.keys)
        places = order[np.minimum(np.searchsorted(table.keys[order], keys), len(order) - 1)]
        rows = like.copy()
        found = table.keys[places] == keys
        rows[found] = table.rows[places[found]]
        return rows, found

    def lacks(self, name: str, keys: Array) -> bool:
        """Tell whether any of these keys has no row in the table."""
        table = self.tables.get(name)
        return table is None or not (np.array_equal(keys, table.keys) or is_among(keys, table.keys).all())

    def rows(self, name: str, keys: Array) -> Array:
        """Return the rows of keys that the table is known to have."""
        return self.take(name, keys, np.broadcast_to(0.0, (len(keys), *self.tables[name].rows.shape[1:])))[0]

    def has(self, name: str, value: Any) -> bool:
        return name in self.shared and bool(np.array_equal(self.shared[name], value))

    def is_finite(self) -> bool:
        return all(np.isfinite(table.rows).all() for table in self.tables.values())

    def of_nodes(self, owners: Array) -> Handover:
        kept = {name: is_among(table.owners, owners) for name, table in self.tables.items()}
        return Handover(
            {name: Table(*(part[kept[name]] for part in table)) for name, table in self.tables.items()},
            self.shared,
        )

    def only(self, names: Collection[str]) -> Handover:
        return Handover(
            {name: table for name, table in self.tables.items() if name in names},
            {name: value for name, value in self.shared.items() if name in names},
        )

    @classmethod
    def joined(cls, parts: Sequence[Handover]) -> Handover:
        """Join several handovers. Where two differ, the first holds."""
        whole = cls(shared={name: value for part in parts[::-1] for name, value in part.shared.items()})
        for name in {name for part in parts for name in part.tables}:
            tables = [part.tables[name] for part in parts if name in part.tables]
            alike = [table for table in tables if table.rows.shape[1:] == tables[0].rows.shape[1:]]
            columns = [np.concatenate(column) for column in zip(*alike, strict=True)]
            firsts = np.unique(columns[0], return_index=True)[1]
            whole.tables[name] = Table(*(column[firsts] for column in columns))
        return whole

    def arrays(self) -> dict[str, Array]:
        """Return the arrays that a checkpoint stores."""
        return {f"start.{name}": np.asarray(value) for name, value in self.shared.items()} | {
            f"start.{name}.{part}": array
            for name, table in self.tables.items()
            for part, array in table._asdict().items()
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Handover:
        own = {name.removeprefix("start."): a for name, a in arrays.items() if name.startswith("start.")}
        names = [name.removesuffix(".rows") for name in own if name.endswith(".rows")]
        return cls(
            {name: Table(*(own[f"{name}.{part}"] for part in Table._fields)) for name in names},
            {name: array if array.ndim else array.item() for name, array in own.items() if "." not in name},
        )
