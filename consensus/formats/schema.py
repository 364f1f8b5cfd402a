"""What the columns and labels of a data set are. Each file describes itself, and the descriptions are
settled together, so that every file is encoded alike. One file is the case of one description.
"""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, log, plural
from consensus.formats.text import report
from consensus.limits import check_limit

MANY_CLASSES = 12
#: As many as ImageNet has. A column with more values is no label.
MOST_CLASSES = 1000
Cell = float | str
_NEGATIVE = {"no", "n", "false", "neg", "negative", "-"}
#: Past this many one-hot features the rows are mostly zeros, and are kept sparse.
DENSE_LEVELS = 300


@dataclass(frozen=True)
class Selection:
    target: str | int | None = None
    drop: Sequence[str | int] = ()
    split_by: str | int | None = None
    drop_incomplete: bool = False
    one_hot: bool = False
    classifies: bool = False
    #: Any number of classes, coded from 0, in place of two coded as ±1.
    multiclass: bool = False


@dataclass
class Schema:
    """All that a file tells the others: names and category sets, never a row."""

    source: str
    target: str
    columns: list[str] | None  # None for sparse data
    rows: int
    dropped_rows: int = 0
    categories: dict[str, set[Cell]] = field(default_factory=dict)
    classes: set[Cell] = field(default_factory=set)
    width: int = 0
    first_index: int = 1
    id_like: set[str] = field(default_factory=set)
    #: How the file was read, as `Source` records it.
    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_sparse(self) -> bool:
        return self.columns is None or sum(map(len, self.categories.values())) > DENSE_LEVELS


def spelled(value: Cell) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def ordered_classes(schema: Schema) -> list[Cell]:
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
    names = []
    for name in schema.columns:
        names += [f"{name}={spelled(level)}" for level in levels(schema, name)] or [name]
    return names


def levels(schema: Schema, column: str) -> list[Cell]:
    """The values of a text column, each of which becomes a feature."""
    return sorted(schema.categories.get(column, ()), key=spelled)


def settle(schemas: Sequence[Schema], selection: Selection) -> Schema:
    """One schema for all files, or an error that names the one that differs."""

    def layout(schema: Schema) -> tuple[str, ...]:
        return (schema.target.casefold(), *sorted(name.casefold() for name in schema.columns or ()))

    known: dict[tuple[str, int], tuple[str, ...]] = {}  # shards that are alike share one list of columns
    layouts = [
        known.get(key := (own.target, id(own.columns))) or known.setdefault(key, layout(own))
        for own in schemas
    ]
    usual = schemas[layouts.index(Counter(layouts).most_common(1)[0][0])]
    usual_layout = layout(usual)
    spelling = {name.casefold(): name for name in usual.columns or ()}
    whole = Schema(usual.source, usual.target, usual.columns, 0)
    for schema, own in zip(schemas, layouts, strict=True):
        if own != usual_layout:
            raise InputError(
                f"{schema.source} has {_described(schema)}, but {usual.source} has {_described(usual)}. "
                "Give every shard the same columns"
            )
        whole.rows, whole.dropped_rows = whole.rows + schema.rows, whole.dropped_rows + schema.dropped_rows
        whole.width, whole.first_index = (
            max(whole.width, schema.width),
            min(whole.first_index, schema.first_index),
        )
        whole.id_like |= schema.id_like
        for name, values in schema.categories.items():
            whole.categories.setdefault(spelling[name.casefold()], set()).update(values)
    for schema in schemas:
        lacking = {name.casefold() for name in whole.categories} - {
            name.casefold() for name in schema.categories
        }
        if lacking and schema.rows:
            raise InputError(
                f"{schema.source} has numbers in column {min(lacking)!r}, "
                "where other shards have text. Write it alike"
            )
    if whole.rows == 0:
        raise InputError(f"{usual.source} has no complete rows of data. Check the file")
    if selection.classifies:
        whole.classes = (_all_classes if selection.multiclass else _two_classes)(schemas, usual.target)
    width = len(feature_names(whole, selection)) if whole.columns else len(kept_indices(whole, selection))
    if width == 0:
        raise InputError(f"{usual.source} has no features. Check the file and --drop")
    longest = max(schemas, key=lambda schema: schema.rows)  # no rank holds all the shards
    check_limit(
        "matrix entries",
        longest.rows * (len(whole.columns or ()) if whole.is_sparse else width),
        longest.source,
    )
    _report(whole, schemas, width)
    for name, values in whole.categories.items():
        if len({unicodedata.normalize("NFKC", spelled(v)).casefold().rstrip(".") for v in values}) < len(
            values
        ):
            log.warning(
                "column %r has values that differ only in case or spelling; each is its own feature", name
            )
    for name in sorted(whole.id_like - {str(name) for name in selection.drop}):
        log.warning("column %r looks like a row id; --drop %s leaves it out of the fit", name, name)
    return whole


def _report(whole: Schema, schemas: Sequence[Schema], width: int) -> None:
    used = f"{plural(whole.rows, 'row')}, {plural(width, 'feature')}, target {whole.target!r}"
    facts, warnings = (
        [fact for own in schemas for fact in own.facts],
        [w for own in schemas for w in own.warnings],
    )
    if whole.dropped_rows:
        warnings.append(f"left out {plural(whole.dropped_rows, 'incomplete row')}")
    if facts:
        others = f" and {plural(len(schemas) - 1, 'more shard')}" if len(schemas) > 1 else ""
        report(schemas[0].source + others, [*facts, used], list(dict.fromkeys(warnings))[:5])
    elif warnings:
        log.warning("%s", warnings[-1])


def _described(schema: Schema) -> str:
    if schema.columns is None:
        return "sparse rows"
    return f"the columns {', '.join(schema.columns[:30])} and the target {schema.target}"


def _all_classes(schemas: Sequence[Schema], target: str) -> set[Cell]:
    classes: set[Cell] = set().union(*(schema.classes for schema in schemas))
    if not 2 <= len(classes) <= MOST_CLASSES or any(isinstance(c, float) and c % 1 for c in classes):
        raise InputError(
            f"{schemas[0].source}: softmax needs 2 to {MOST_CLASSES:,} classes, as words or whole numbers, "
            f"and column {target!r} has not. Choose another --target, or use --loss squared"
        )
    return classes


def _two_classes(schemas: Sequence[Schema], target: str) -> set[Cell]:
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
        f"{schemas[0].source}: classification needs two classes, "
        f"but column {target!r} has {count} ({listed}). "
        "Choose another --target, keep the rows of two classes, or use --loss softmax or squared"
    )
