"""Reads further rows, to test a model on or to apply it to, in the columns that it was fitted on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from consensus.arrays import Array, Matrix
from consensus.errors import InputError, log, plural
from consensus.formats.datasets import SparseData, open_data
from consensus.formats.encoding import Shard
from consensus.formats.schema import Schema, Selection, spelled
from consensus.formats.tables import Table


@dataclass(frozen=True)
class Layout:
    schema: Schema
    selection: Selection

    @classmethod
    def of(cls, schema: dict[str, Any], selection: dict[str, Any]) -> Layout:
        """From JSON."""
        sets: dict[str, Any] = {
            "categories": {n: set(cells) for n, cells in schema["categories"].items()},
            "classes": set(schema["classes"]),
        }
        return cls(Schema(**schema | sets), Selection(**selection))

    def read(self, path: str, *how: Any, incomplete: bool = False) -> tuple[Matrix, Array | None]:
        """The features; and the targets, if the file has them. `how` goes to `open_data`."""
        data, schema = open_data(path, *how), self.schema
        if isinstance(data, Table) != (schema.columns is not None):
            kind = "a table" if schema.columns else "sparse rows"
            raise data.source.error(f"the model was fitted on {kind}, and this is not. Save it in that form")
        selection, labelled = self._align(data) if isinstance(data, Table) else (self._cut(data), True)
        if isinstance(data, Table):
            self._require_numbers(data)
        shard = Shard(data, replace(selection, drop_incomplete=incomplete))
        own = shard.schema
        if strays := sorted(map(spelled, own.classes - schema.classes)):
            raise data.source.error(f"the model knows no class {strays[0]!r}. Code the labels as in its data")
        if not own.rows:
            raise data.source.error("there are no complete rows. Check the file")
        data.source.warnings += [f"left out {plural(own.dropped_rows, 'incomplete row')}"] * bool(
            own.dropped_rows
        )
        data.source.report()
        for name, cells in own.categories.items():
            if new := cells - schema.categories.get(name, cells):
                log.warning(
                    "column %r has %s that the model never saw, which add nothing",
                    name,
                    plural(len(new), "value"),
                )
        features, targets = shard.encode(schema)
        return features, targets if labelled else None

    def _require_numbers(self, table: Table) -> None:
        """Wherever the model has them."""
        for i, column in enumerate(table.columns[:-1]):
            if column.dtype == object and table.names[i] not in self.schema.categories:
                row, cell = next((row, cell) for row, cell in enumerate(column) if isinstance(cell, str))
                raise InputError(
                    f"{table.place(row, i)} holds text, {cell!r}, where the model has numbers. Mend it"
                )

    def _cut(self, data: SparseData) -> Selection:
        """LIBSVM may name features that the model never saw."""
        width, found = self.schema.width, data.matrix.shape[1]
        if found != width and not data.may_start_at_one:
            raise data.source.error(
                f"it has {found + 1} columns. Give the model's {width} features, then a target"
            )
        data.matrix = data.matrix[:, : min(found, width)]
        return self.selection

    def _align(self, table: Table) -> tuple[Selection, bool]:
        schema, selection, names = self.schema, self.selection, [name.casefold() for name in table.names]
        wanted = [name.casefold() for name in schema.columns or ()]
        numbered = all(name.isdecimal() for name in names)
        if numbered and not all(name.isdecimal() for name in wanted):  # no header, so the order must do
            if len(names) - len(wanted) not in (0, 1):
                raise table.source.error(
                    f"it has no header, so give just the {len(wanted)} features, in their order"
                )
            table.source.warnings.append("took its columns as the model's features in order, then any target")
            names = table.names = [*wanted, schema.target.casefold()][: len(names)]
        elif numbered:
            width = len(wanted) + 1 + len(selection.drop) + (selection.split_by is not None)
            if len(names) != width and not (len(names) == width - 1 and schema.target == str(width - 1)):
                raise table.source.error(f"it has {len(names)} columns. Give the {width} of the model's data")
        names = [name if names.count(name) == 1 else f"{name}.{i}" for i, name in enumerate(names)]
        if missing := [name for name in wanted if name not in names]:
            raise table.source.error(
                f"the model needs the column {missing[0]!r}. Add it, or check the header"
            )
        labelled = schema.target.casefold() in names
        target = table.columns[names.index(schema.target.casefold())] if labelled else np.zeros(0)
        labelled = labelled and bool((target == target).any())
        table.columns = [table.columns[names.index(name)] for name in wanted]
        table.columns.append(target if labelled else np.zeros(len(table.columns[0])))
        table.names, table.has_index = [*(schema.columns or ()), schema.target], False
        kinds = (selection.classifies, selection.multiclass) if labelled else (False, False)
        return Selection(None, (), None, False, True, *kinds), labelled
