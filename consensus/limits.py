"""Sizes past which input is refused before anything is allocated for it."""

from consensus.errors import InputError

LIMITS = {
    "nodes": 20_000_000,
    "edges": 100_000_000,
    "features": 20_000_000,
    "variables": 20_000_000,
    "rows": 200_000_000,
    "matrix entries": 1_000_000_000,
    "unpacked bytes": 2_000_000_000,
    "levels of nesting": 100,
    "nodes of a design": 5_000,
    "study cases": 100_000,
}


def check_limit(what: str, count: int, source: object) -> None:
    if count > LIMITS[what]:
        asked = f"{count:,}" if count < 10**30 else "over 10^30"
        raise InputError(
            f"{source}: {asked} {what} is past the limit of {LIMITS[what]:,}. "
            "Check that figure, or use a smaller input"
        )
