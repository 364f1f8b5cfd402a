"""Combines one small Python value of each rank in a single reduction, whose size no job changes."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from consensus.mpi import job

T = TypeVar("T")
#: The bytes of a message. A value that does not fit takes a second, slower reduction.
SLOT = 1024
#: Stands in a message whose value did not fit. No pickle begins with it.
TOO_LARGE = b"\0"


def _packed(combine: Callable[[Any, Any], Any], value: object) -> bytes:
    packed = pickle.dumps((combine, value))
    return (packed if len(packed) <= SLOT else TOO_LARGE).ljust(SLOT, b"\0")


def _combine_slots(lower: Any, higher: Any, kind: object) -> None:
    first, second = memoryview(lower).cast("B"), memoryview(higher).cast("B")
    if TOO_LARGE in (first[:1], second[:1]):
        second[:1] = TOO_LARGE
        return
    (combine, left), (_, right) = pickle.loads(first), pickle.loads(second)
    second[:] = _packed(combine, combine(left, right))


@cache
def _handles() -> tuple[Any, Any]:
    """Return a type that keeps MPI from cutting a message up, and the operation on it."""
    mpi = job.load_mpi()
    return mpi.BYTE.Create_contiguous(SLOT).Commit(), mpi.Op.Create(_combine_slots, commute=False)


def merged(comm: job.Communicator, value: T, combine: Callable[[T, T], T], wait: Callable[[Any], None]) -> T:
    """Return the ranks' values, combined in the order of the ranks. `combine` must be picklable."""
    slot, operation = _handles()
    message = bytearray(_packed(combine, value))
    wait(comm.Iallreduce(job.load_mpi().IN_PLACE, [message, 1, slot], operation))
    found: T = comm.allreduce(value, combine) if message[:1] == TOO_LARGE else pickle.loads(message)[1]
    return found


def first(left: T | None, right: T | None) -> T | None:
    """Return the first value that is given."""
    return right if left is None else left


def united(left: dict[Any, T], right: dict[Any, T]) -> dict[Any, T]:
    """Return the entries of both. Where they differ, the first holds."""
    return left | {key: value for key, value in right.items() if key not in left}


def each(
    combines: tuple[Callable[[Any, Any], Any], ...], left: tuple[Any, ...], right: tuple[Any, ...]
) -> Any:
    """Combine two tuples place by place, each in its own way."""
    return tuple(combine(*pair) for combine, *pair in zip(combines, left, right, strict=True))
