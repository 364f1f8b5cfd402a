"""From one file's columns to numbers, never by guessing."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from consensus.arrays import Array, Matrix, chunks
from consensus.errors import InputError, plural
from consensus.formats.datasets import SparseData
from consensus.formats.schema import (
    MANY_CLASSES,
    MOST_CLASSES,
    Schema,
    Selection,
    kept_indices,
    levels,
    ordered_classes,
)
from consensus.formats.tables import Table, find_column
from consensus.limits import check_limit

_ID_NAME = re.compile(
    r"(?i:id|index|unnamed: 0|(?:.*[ _.-]|row|sample)id|row|no\.?|sample code number)|.*[a-z]I[dD]"
)


#: A number with a unit before or after it, such as 84.6%, $12 or 3 kg.
_MEASURE = re.compile(r"[+-]?([$€£¥]?) ?[+-]?(?:\d[\d.,]*|\.\d+) ?([^\d.,:-][^\d]{0,7})?")


def _looks_like_id(name: str, column: Array) -> bool:
    if _ID_NAME.fullmatch(name):
        return True
    if column.dtype == object:
        return len(column) >= 20 and len(set(column)) > len(column) / 2
    if (
        len(column) < 20
        or (column[:100] % 1).any()
        or len(np.unique(column[:10_000])) < 0.9 * len(column[:10_000])
    ):
        return False
    return not (column % 1).any() and bool((np.diff(column) == 1).mean() > 0.9 or np.median(column) >= 1e5)


def _unit_of(words: set[str]) -> str | None:
    """The unit, if the words are amounts of it. A few values such as 2wd and 4wd are categories."""
    units = Counter("".join(match.groups("")) for match in map(_MEASURE.fullmatch, words) if match)
    unit, count = max(units.items(), key=lambda pair: pair[1], default=("", 0))
    return unit if unit and count > len(words) / 2 and (count > MANY_CLASSES or unit in "%$€£¥") else None


class Shard:
    """The rows of one file that will be used."""

    def __init__(self, data: Table | SparseData, selection: Selection) -> None:
        self._selection = selection
        self._matrix = data.matrix if isinstance(data, SparseData) else None
        self.groups: Array | None = None
        if isinstance(data, SparseData):
            self.schema = self._describe_sparse(data)
        else:
            self.schema = self._describe_table(data)
        self.schema.facts, self.schema.warnings = data.source.facts, data.source.warnings
        if selection.classifies:
            self.schema.classes = set(list(dict.fromkeys(self._targets.tolist()))[: MOST_CLASSES + 1])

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
        check_limit("variables", matrix.shape[1] - first, data.source)
        leading = {str(i): matrix[:, [i]].toarray().ravel() for i in range(min(2, matrix.shape[1]))}
        id_like = {name for name, column in leading.items() if _looks_like_id(name, column)}
        return Schema(
            str(data.source),
            "label",
            None,
            matrix.shape[0],
            width=matrix.shape[1],
            first_index=first,
            id_like=id_like,
        )

    def _describe_table(self, table: Table) -> Schema:
        selection = self._selection
        table.require_mark()
        dropped = {
            0 if table.has_index and str(name) == "0" else find_column(table.names, name, table.source)
            for name in selection.drop
        }
        group = (
            None if selection.split_by is None else find_column(table.names, selection.split_by, table.source)
        )
        rest = [i for i in range(len(table.names)) if i not in dropped and i != group]
        named = None if selection.target is None else find_column(table.names, selection.target, table.source)
        target = max(rest, default=0) if named is None else named
        features = [i for i in rest if i != target and (i or not table.has_index)]
        if dropped:
            table.source.facts.append(f"without {', '.join(repr(table.names[i]) for i in sorted(dropped))}")
        if table.has_index and rest[:1] == [0] and target:
            table.source.warnings.append("left out the unnamed first column as an index: name it to fit it")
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
        for i in () if keep.all() else features:  # one at a time, so that the table is never held twice
            table.columns[i] = table.columns[i][keep]
        self._columns = {name: _plain(table.columns[i]) for name, i in zip(names, features, strict=True)}
        self._targets = _plain(table.columns[target][keep])
        self.groups = None if group is None else table.columns[group][keep]
        schema = Schema(str(table.source), table.names[target], names, int(keep.sum()), int((~keep).sum()))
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
                "lack a cell. Fill them in, pass --drop-incomplete to leave those rows out, "
                "or --drop that column"
            )
        return keep

    def _require_numbers(self, table: Table, i: int, keep: Array, is_target: bool) -> None:
        column = table.columns[i]
        if column.dtype != object:
            return
        words = [row for row in np.flatnonzero(keep).tolist() if isinstance(column[row], str)]
        if not words:
            return
        found = f"{table.place(words[0], i)} holds the text {column[words[0]]!r}"
        share = len(words) / keep.sum()
        if share < 0.1 or (share < 0.5 and (is_target or len(set(column[keep])) > MANY_CLASSES)):
            raise InputError(f"{found} among numbers. Mend that cell, or --drop the column")
        if unit := _unit_of(set(column[words[:10_000]])):
            raise InputError(
                f"{found}, a number with a unit. Remove the {unit!r} from that column, or --drop it"
            )
        if is_target:
            raise InputError(
                f"{found}, and this loss needs numbers. Use --loss logistic, or another --target"
            )
        if not self._selection.one_hot:
            raise InputError(
                f"{found}. Pass --one-hot to encode text columns, --drop it, or name it as --target"
            )

    def encode(self, schema: Schema) -> tuple[Matrix, Array]:
        """The features and the targets under the settled schema."""
        targets = self._targets
        if self._selection.multiclass:
            position = {label: number for number, label in enumerate(ordered_classes(schema))}
            targets = np.array([position[label] for label in targets.tolist()], dtype=float)
        elif self._selection.classifies:
            targets = np.where(targets == ordered_classes(schema)[1], 1.0, -1.0)
        if (matrix := self._matrix) is not None:
            wide = type(matrix)((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], schema.width))
            return wide[:, kept_indices(schema, self._selection)], targets
        any_case = {name.casefold(): column for name, column in self._columns.items()}
        entries, width = [], 0
        for name in schema.columns or ():
            column = self._columns.get(name, any_case[name.casefold()])
            codes = {level: width + code for code, level in enumerate(levels(schema, name))}
            places = np.array([codes.get(cell, -1) for cell in column] if codes else [], dtype=int)
            entries.append((np.maximum(places, width), 1.0 * (places >= 0)) if codes else (width, column))
            width += len(codes) or 1
        return (_sparse if schema.is_sparse else _dense)(entries, len(targets), width), targets


#: For one column of the file: the feature of each row, or of all, and its value there.
Entries = Sequence[tuple[Array | int, Array | float]]


def _dense(entries: Entries, rows: int, width: int) -> Array:
    features = np.zeros((rows, width))
    for part in chunks(rows, width):
        block = features[part]
        for places, values in entries:
            if isinstance(places, int):
                block[:, places] = np.asarray(values)[part]
            else:
                block[np.arange(len(block)), places[part]] = values
    return features


def _sparse(entries: Entries, rows: int, width: int) -> Matrix:
    from scipy import sparse

    places, values = (
        np.column_stack([np.broadcast_to(own, rows) for own in side]).ravel()
        for side in zip(*entries, strict=True)
    )
    return sparse.csr_array((values, places, np.arange(rows + 1) * len(entries)), shape=(rows, width))


def _plain(column: Array) -> Array:
    """Floats, if no text is left in the column."""
    textual = column.dtype == object and any(isinstance(cell, str) for cell in column)
    return column if textual else column.astype(float, copy=False)
