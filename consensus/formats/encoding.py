"""From columns to numbers. Each file describes itself, the descriptions are settled together, and then
each file is encoded alike. One file is the case of one description.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, log, plural
from consensus.formats.datasets import SparseData
from consensus.formats.tables import Table, find_column
from consensus.limits import check_limit

MANY_CLASSES = 12
_ID_NAME = re.compile(
    r"(?i:id|index|unnamed: 0|(?:.*[ _.-]|row|sample)id|row|no\.?|sample code number)|.*[a-z]I[dD]"
)
_NEGATIVE = {"no", "n", "false", "neg", "negative"}


@dataclass(frozen=True)
class Selection:
    target: str | int | None = None
    drop: Sequence[str | int] = ()
    split_by: str | int | None = None
    drop_incomplete: bool = False
    one_hot: bool = False
    classifies: bool = False


@dataclass
class Schema:
    """All that a file tells the others: names and category sets, never a row."""

    source: str
    target: str
    columns: list[str] | None  # None for sparse data
    rows: int
    dropped_rows: int = 0
    categories: dict[str, set[Any]] = field(default_factory=dict)
    classes: set[Any] = field(default_factory=set)
    width: int = 0
    first_index: int = 1
    id_like: set[str] = field(default_factory=set)


def spelled(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _looks_like_id(name: str, column: Array) -> bool:
    if _ID_NAME.fullmatch(name):
        return True
    if (
        column.dtype == object
        or len(column) < 20
        or (column % 1).any()
        or len(np.unique(column)) < 0.9 * len(column)
    ):
        return False
    return bool((np.diff(column) == 1).mean() > 0.9 or np.median(column) >= 1e5)


class Shard:
    """The rows of one file that will be used."""

    def __init__(self, data: Table | SparseData, selection: Selection) -> None:
        self._data, self._selection = data, selection
        self.groups: Array | None = None
        if isinstance(data, SparseData):
            self.schema = self._describe_sparse(data)
        else:
            self.schema = self._describe_table(data)
        if selection.classifies:
            self.schema.classes = set(list(dict.fromkeys(self._targets.tolist()))[: MANY_CLASSES + 1])

    def _describe_sparse(self, data: SparseData) -> Schema:
        if self._selection.target is not None or self._selection.split_by is not None:
            raise InputError(
                f"{data.source}: sparse data have no named columns. Leave out --target and --split-by"
            )
        if (bad := np.flatnonzero(~np.isfinite(data.targets))).size:
            raise InputError(
                f"{data.source}: the target of row {bad[0] + 1} is not finite. Mend or delete that row"
            )
        self._targets, matrix = data.targets, data.matrix
        first = int(data.may_start_at_one and not (matrix.indices == 0).any())
        leading = {str(i): matrix[:, [i]].toarray().ravel() for i in range(min(2, matrix.shape[1]))}
        id_like = {name for name, column in leading.items() if _looks_like_id(name, column)}
        return Schema(
            data.source,
            "label",
            None,
            matrix.shape[0],
            width=matrix.shape[1],
            first_index=first,
            id_like=id_like,
        )

    def _describe_table(self, table: Table) -> Schema:
        selection = self._selection
        dropped = {find_column(table.names, name, table.source) for name in selection.drop}
        group = (
            None if selection.split_by is None else find_column(table.names, selection.split_by, table.source)
        )
        rest = [i for i in range(len(table.names)) if i not in dropped and i != group]
        target = (
            rest[-1]
            if rest and selection.target is None
            else find_column(table.names, -1 if selection.target is None else selection.target, table.source)
        )
        features = [i for i in rest if i != target]
        if not features or target not in rest:
            raise InputError(
                f"{table.source}: a target and at least one other column are needed, but the columns are "
                f"{', '.join(table.names[:8])}. Check the separator, --target and --drop"
            )
        keep = self._complete_rows(table, [*features, target, *([] if group is None else [group])])
        for i in features if selection.classifies else [target, *features]:
            self._require_numbers(table, i, keep, is_target=i == target)
        names = [
            table.names[i] if table.names.count(table.names[i]) == 1 else f"{table.names[i]}.{i}"
            for i in features
        ]
        self._columns = {
            name: _plain(table.columns[i][keep]) for name, i in zip(names, features, strict=True)
        }
        self._targets = _plain(table.columns[target][keep])
        self.groups = None if group is None else table.columns[group][keep]
        schema = Schema(table.source, table.names[target], names, int(keep.sum()), int((~keep).sum()))
        schema.categories = {
            name: set(column) for name, column in self._columns.items() if column.dtype == object
        }
        schema.id_like = {name for name, column in self._columns.items() if _looks_like_id(name, column)}
        return schema

    def _complete_rows(self, table: Table, used: list[int]) -> Array:
        keep = np.ones(len(table.columns[0]), dtype=bool)
        gaps = []
        for i in used:
            column = table.columns[i]
            if (infinite := np.flatnonzero((column == np.inf) | (column == -np.inf))).size:
                raise InputError(f"{table.place(infinite[0], i)} is infinite. Mend or delete that row")
            if (missing := column != column).any():
                keep &= ~missing
                gaps.append((int(missing.argmax()), i))
        if gaps and not self._selection.drop_incomplete:
            raise InputError(
                f"{table.place(*min(gaps))} is missing (NaN), and {plural(int((~keep).sum()), 'row')} in all "
                "lack a cell. Pass --drop-incomplete to leave those rows out, or --drop that column"
            )
        return keep

    def _require_numbers(self, table: Table, i: int, keep: Array, is_target: bool) -> None:
        column = table.columns[i]
        if column.dtype != object:
            return
        words = [row for row in np.flatnonzero(keep) if isinstance(column[row], str)]
        if not words:
            return
        found = f"{table.place(words[0], i)} holds the text {column[words[0]]!r}"
        if 2 * len(words) < keep.sum() and (is_target or len(set(column[keep])) > MANY_CLASSES):
            raise InputError(f"{found} among numbers. Mend that cell, or --drop the column")
        if is_target:
            raise InputError(
                f"{found}, and this loss needs numbers. Use --loss logistic, or another --target"
            )
        if not self._selection.one_hot:
            raise InputError(
                f"{found}. Pass --one-hot to encode text columns, --drop it, or name it as --target"
            )

    def encode(self, schema: Schema) -> tuple[Any, Array]:
        """The features and the targets under the settled schema."""
        targets = self._targets
        if self._selection.classifies:
            targets = np.where(targets == ordered_classes(schema)[1], 1.0, -1.0)
        if isinstance(self._data, SparseData):
            matrix = self._data.matrix
            wide = type(matrix)((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], schema.width))
            return wide[:, kept_indices(schema, self._selection)], targets
        blocks = []
        for name in schema.columns or ():
            column = (
                next(c for own, c in self._columns.items() if own.casefold() == name.casefold())
                if name not in self._columns
                else self._columns[name]
            )
            if name in schema.categories:
                blocks += [column == level for level in sorted(schema.categories[name], key=spelled)]
            else:
                blocks.append(column)
        return np.column_stack(blocks).astype(float, copy=False), targets


def _plain(column: Array) -> Array:
    """Floats, if no text is left in the column."""
    textual = column.dtype == object and any(isinstance(cell, str) for cell in column)
    return column if textual else column.astype(float, copy=False)


def ordered_classes(schema: Schema) -> list[Any]:
    """The negative label, then the positive: the larger number, or the later word."""
    return sorted(schema.classes, key=lambda c: (isinstance(c, str), str(c).lower() not in _NEGATIVE, c))


def kept_indices(schema: Schema, selection: Selection) -> Array:
    indices = np.arange(schema.first_index, schema.width)
    for name in selection.drop:
        if not str(name).isdecimal() or int(name) not in indices:
            raise InputError(
                f"{schema.source} has features {schema.first_index} to {schema.width - 1}, and no {name!r}"
            )
    return indices[~np.isin(indices, [int(name) for name in selection.drop])]


def feature_names(schema: Schema, selection: Selection) -> list[str]:
    if schema.columns is None:
        return [str(index) for index in kept_indices(schema, selection)]
    levels = {name: sorted(map(spelled, values)) for name, values in schema.categories.items()}
    return [
        f"{name}={level}" if level is not None else name
        for name in schema.columns
        for level in levels.get(name, [None])
    ]


def settle(schemas: Sequence[Schema], selection: Selection) -> Schema:
    """One schema for all files, or an error that names the one that differs."""

    def layout(schema: Schema) -> tuple[str, ...]:
        return (schema.target.casefold(), *sorted(name.casefold() for name in schema.columns or ()))

    layouts = [layout(schema) for schema in schemas]
    usual = schemas[layouts.index(max(dict.fromkeys(layouts), key=layouts.count))]
    spelling = {name.casefold(): name for name in usual.columns or ()}
    whole = Schema(usual.source, usual.target, usual.columns, 0)
    for schema, own in zip(schemas, layouts, strict=True):
        if own != layout(usual):
            raise InputError(
                f"{schema.source} has {_described(schema)}, but {usual.source} has {_described(usual)}. Give every shard the same columns"
            )
        whole.rows, whole.dropped_rows = whole.rows + schema.rows, whole.dropped_rows + schema.dropped_rows
        whole.width, whole.first_index = (
            max(whole.width, schema.width),
            min(whole.first_index, schema.first_index),
        )
        whole.id_like |= schema.id_like
        for name, levels in schema.categories.items():
            whole.categories.setdefault(spelling[name.casefold()], set()).update(levels)
    for schema in schemas:
        lacking = {name.casefold() for name in whole.categories} - {
            name.casefold() for name in schema.categories
        }
        if lacking and schema.rows:
            raise InputError(
                f"{schema.source} has numbers in column {min(lacking)!r}, where other shards have text. Write it alike"
            )
    if whole.rows == 0:
        raise InputError(f"{usual.source} has no complete rows of data. Check the file")
    if selection.classifies:
        whole.classes = _two_classes(schemas, usual.target)
    width = len(feature_names(whole, selection)) if whole.columns else len(kept_indices(whole, selection))
    if width == 0:
        raise InputError(f"{usual.source} has no features. Check the file and --drop")
    check_limit("matrix entries", whole.rows * width if whole.columns else 0, usual.source)
    if whole.dropped_rows:
        log.warning("left out %s", plural(whole.dropped_rows, "incomplete row"))
    for name in sorted(whole.id_like - {str(name) for name in selection.drop}):
        log.warning("column %r looks like a row id; --drop %s leaves it out of the fit", name, name)
    return whole


def _described(schema: Schema) -> str:
    if schema.columns is None:
        return "sparse rows"
    return f"the columns {', '.join(schema.columns[:30])} and the target {schema.target}"


def _two_classes(schemas: Sequence[Schema], target: str) -> set[Any]:
    classes = set().union(*(schema.classes for schema in schemas))
    if len(classes) == 2:
        return classes
    pairs = [schema.classes for schema in schemas if len(schema.classes) == 2]
    usual = max(pairs, key=pairs.count) if pairs else set()
    odd = next((schema for schema in schemas if usual and not schema.classes <= usual), None)
    listed = ", ".join(sorted(map(spelled, odd.classes if odd else classes))[:MANY_CLASSES])
    if odd is not None:
        others = " and ".join(sorted(map(spelled, usual)))
        raise InputError(
            f"{odd.source} has the labels {listed}, but other shards have {others}. Code them alike"
        )
    count = f"over {MANY_CLASSES}" if len(classes) > MANY_CLASSES else len(classes)
    raise InputError(
        f"{schemas[0].source}: classification needs two classes, but column {target!r} has {count} ({listed}). "
        "Choose another --target, keep the rows of two classes, or use --loss squared"
    )
