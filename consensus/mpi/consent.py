"""What rides on every collective call of a team: whether a rank has failed, and whether settings differ."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from consensus.errors import ConsensusError, InputError
from consensus.mpi.merging import first

Settings = Mapping[str, object]


class Consent(NamedTuple):
    """One rank's part in a collective call, or that of several."""

    failure: ConsensusError | None
    #: One for each group of settings that must be alike, or None for a group that the rank lacks.
    #: It is None altogether once two ranks have differed.
    digests: tuple[bytes | None, ...] | None
    value: Any

    @property
    def is_given(self) -> bool:
        return self.failure is None and self.digests is not None


def digest(settings: Settings) -> bytes | None:
    given = sorted((name, repr(value)) for name, value in settings.items() if value is not None)
    return hashlib.blake2b(repr(given).encode(), digest_size=8).digest() if given else None


def joined(combine: Callable[[Any, Any], Any], left: Consent, right: Consent) -> Consent:
    """Join two parts. Without consent, the ranks may be in different calls, so their values are dropped."""
    digests = None
    if left.digests is not None and right.digests is not None and len(left.digests) == len(right.digests):
        pairs = list(zip(left.digests, right.digests, strict=True))
        if all(None in pair or pair[0] == pair[1] for pair in pairs):
            digests = tuple(first(*pair) for pair in pairs)
    both = Consent(first(left.failure, right.failure), digests, None)
    return both._replace(value=combine(left.value, right.value)) if both.is_given else both


def disagreement(everyone: Sequence[Sequence[Settings]]) -> InputError | None:
    """Name the first setting for which two ranks have different values."""
    for groups in zip(*everyone, strict=False):
        for name in groups[0]:
            held = [(rank, own[name]) for rank, own in enumerate(groups) if own.get(name) is not None]
            for rank, value in held[1:]:
                if value != held[0][1]:
                    return InputError(
                        f"the ranks disagree on {name}: rank {held[0][0]} has {held[0][1]} and "
                        f"rank {rank} has {value}. Give every rank the same {name}"
                    )
    return None
