"""Shared by the benchmarks: seeded problems, fair timing and Markdown tables."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np


def least_squares_data(nodes: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """2d Gaussian rows per node."""
    rng = np.random.default_rng(0)
    return rng.standard_normal((nodes, 2 * dim, dim)), rng.standard_normal((nodes, 2 * dim))


def interleaved(contenders: dict[str, Callable[[], float]], repeats: int) -> dict[str, float]:
    """Each contender's median seconds. They take turns, so that noise falls on all alike."""
    rounds = [[measure() for measure in contenders.values()] for _ in range(repeats)]
    return dict(zip(contenders, np.median(rounds, axis=0).tolist(), strict=True))


def print_table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("| " + " | ".join(head) + " |\n" + "|---" * len(head) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def print_verdicts(verdicts: Iterable[str]) -> None:
    """Print how many random problems got each kind of verdict."""
    tally = Counter(verdicts)
    counts = (tally[kind] for kind in ("right", "open", "refused", "false"))
    print_table(
        ["problems", "right", "unfinished or stalled", "refused", "false"], [[tally.total(), *counts]]
    )
