"""Finds the two ends in an edge list from its cells: they are columns that draw on one large set of names."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence

from consensus.formats.numbers import is_text, looks_numeric, whole
from consensus.formats.separators import overlap
from consensus.formats.tables import UNNAMED
from consensus.formats.text import Source
from consensus.formats.time_columns import Timing, counts_upwards

Column = Sequence[str]
Pair = tuple[int, int]

ARROWS = frozenset(("--", "->", "-", "<->", "-->", "=>", "—", "→", "↔", ":"))
#: Two columns of nodes share at least this part of their values, if a trace's times are to give way to them.
LEAST_OVERLAP = 0.2
#: Another pair of columns with this share of the best pair's names is as likely to hold the ends.
CLOSE = 0.8
#: A pattern counts once chance would have broken it this many times.
EVIDENT = 4
#: Each pair of the first few columns is tried against each other pair, so their number is kept small.
MOST_COLUMNS = 8


def holds_nodes(column: Column) -> bool:
    """Tell whether a column has whole numbers or names, and no amounts, arrows or dicts."""
    odd = sum(not c or c in ARROWS or c[0] == "{" or (looks_numeric(c) and whole(c) is None) for c in column)
    return 2 * odd < len(column)


def _numbers_the_rows(column: Column) -> bool:
    numbers = [int(re.sub(r"\D", "", cell)[-18:] or -9) for cell in column]
    return (
        len(column) > 2 and numbers[0] in (0, 1) and all(b - a == 1 for a, b in itertools.pairwise(numbers))
    )


def _pool(first: Column, second: Column) -> float:
    """Return the number of names in both columns, discounted by the names in only one."""
    return overlap(first, second) * len(set(first) & set(second))


def _loops(first: Column, second: Column) -> int:
    return sum(a == b for a, b in zip(first, second, strict=True))


def _avoid_each_other(first: Column, second: Column) -> bool:
    """Tell whether no row has one name twice, though unrelated columns of these names often would."""
    counts = Counter(first)
    by_chance = sum(counts[name] for name in second) / len(second)
    return by_chance >= EVIDENT and not _loops(first, second)


def _share_recurring_names(first: Column, second: Column) -> bool:
    repeats = len(first) + len(second) - len({*first, *second})
    return repeats >= 2 * EVIDENT and overlap(first, second) >= LEAST_OVERLAP


def _are_roles_of(roles: Column, names: Column) -> bool:
    """Tell whether the roles sort the names into fewer classes."""
    distinct = len(set(names))
    return 1 < len(set(roles)) < distinct and len(set(zip(names, roles, strict=True))) == distinct


def ends_with_roles(columns: Sequence[Column], timing: Timing) -> Pair | None:
    """Return the first pair of columns whose names another pair sorts into classes, if there is one."""
    free = [i for i in range(min(len(columns), MOST_COLUMNS)) if i not in timing]
    joined = {(i, j): [*columns[i], *columns[j]] for i, j in itertools.combinations(free, 2)}
    for ends, names in joined.items():
        if _share_recurring_names(columns[ends[0]], columns[ends[1]]) and any(
            _are_roles_of(roles, names) for pair, roles in joined.items() if not {*pair} & {*ends}
        ):
            return ends
    return None


def _is_label(column: Column, name: str) -> bool:
    """Tell whether a column holds a tag or the rows' ids, or calls itself an id."""
    is_tag = is_text(column[0]) and len(set(column)) in (1, len(column))
    is_named_so = re.search(r"(?i)\b(id|no|edge|line|link|branch|key)\b", name)
    return bool(is_named_so) or is_tag or _numbers_the_rows(column)


def ends_by_content(source: Source, columns: Sequence[Column], names: list[str], timing: Timing) -> Pair:
    """Return the first two columns that could hold nodes, unless the cells speak for another pair."""
    usable = [
        i
        for i, column in enumerate(columns)
        if holds_nodes(column)
        and i not in timing
        and not (i == 0 and names and names[0] in UNNAMED)
        and (timing.state is None or len(set(column)) > 1)
    ]
    if len(usable) < 3:
        return (usable[0], usable[1]) if len(usable) == 2 else (0, 1)

    cells = {pair: (columns[pair[0]], columns[pair[1]]) for pair in itertools.combinations(usable, 2)}
    pools = {pair: _pool(*both) for pair, both in cells.items()}
    first, *others = cells
    other, *rivals = sorted(others, key=pools.__getitem__, reverse=True)
    left_out = min(set(first) - set(other))
    shared, shared_by_other = overlap(*cells[first]), overlap(*cells[other])

    is_time = timing.start is None and left_out < other[0] and counts_upwards(columns[left_out])
    is_time &= shared_by_other >= max(LEAST_OVERLAP, 3 * shared) or timing.state is not None
    only_other_avoids = _avoid_each_other(*cells[other]) and not _avoid_each_other(*cells[first])
    if is_time or (only_other_avoids and pools[other] > pools[first]):
        for close in rivals:
            if not {*close} & {*other, left_out} and pools[close] > CLOSE * pools[other]:
                raise source.error(
                    f"the ends could be columns {other[0]} and {other[1]}, or {close[0]} and {close[1]}. "
                    "Name them with --graph-columns"
                )
        if pools[first] > 0 and not only_other_avoids:
            _name_rival(source, first)
        return other

    loops = _loops(*cells[first])
    if (
        pools[other] > pools[first]
        and loops > 0 == _loops(*cells[other])
        and counts_upwards(columns[left_out])
    ):
        _name_rival(source, other)  # a trace whose rounds are numbered like its nodes
    looks_right = shared_by_other <= shared and 2 * loops < len(columns[0])
    if looks_right or not _is_label(columns[left_out], names[left_out] if names else ""):
        return first
    switches = not shared or loops > _loops(*cells[other]) or bool(names)
    _name_rival(source, first if switches else other)
    return other if switches else first


def _name_rival(source: Source, rival: Pair) -> None:
    source.warnings.append(
        f"the ends could also be columns {rival[0]} and {rival[1]}: --graph-columns {rival[0]} {rival[1]}"
    )
