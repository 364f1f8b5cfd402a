"""What may go wrong with a message, and the words that say so."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from consensus.errors import InputError, unknown

FORMS = ("loss:P", "burst:P,length=N", "sleep:P", "delay:ROUNDS", "noise:SIGMA")
KINDS = tuple(form.partition(":")[0] for form in FORMS)
#: Each edge keeps that many messages.
LONGEST_DELAY = 1000


@dataclass(frozen=True)
class Faults:
    loss: float = 0.0
    burst: float = 0.0
    length: float = 5.0  # of a burst, on average
    sleep: float = 0.0
    delay: int = 0
    noise: float = 0.0

    def __str__(self) -> str:
        parts = [
            f"{kind}:{getattr(self, kind):.12g}" + (f",length={self.length:.12g}" if kind == "burst" else "")
            for kind in KINDS
            if getattr(self, kind)
        ]
        return "+".join(parts) or "loss:0"

    @property
    def loses(self) -> bool:
        return bool(self.loss or self.burst)

    @property
    def delivery(self) -> float:
        """The chance that an edge delivers a message in a round."""
        return (1 - self.loss) * (1 - self.burst) * (1 - self.sleep)

    @property
    def slowness(self) -> float:
        """About how many rounds news takes to cross an edge."""
        return 1 / self.delivery + self.burst * (self.length - 1) + self.delay / 2


def parse_faults(value: object) -> Faults | None:
    """One fault or a list. In one text, they are joined by a plus, a comma or a space."""
    if value is None or isinstance(value, Faults):
        return value
    texts = list(value) if isinstance(value, Iterable) and not isinstance(value, str | dict) else [value]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"faults must be one or a list of {', '.join(FORMS)}, not {value!r}")
    parts = [p for text in texts for p in re.split(r"[+,\s]+(?=[a-z]+\s*:)", str(text).strip().lower())]
    found: dict[str, float] = {}
    for part in (part for part in parts if part != "none"):
        figures = _figures(part)
        if twice := figures.keys() & found.keys():
            raise InputError(f"faults names {min(twice)} twice: give each kind once")
        found |= figures
    if not found:
        return None
    faults = Faults(delay=int(found.pop("delay", 0)), **found)
    if faults.length < (least := max(1.0, faults.burst / (1 - faults.burst))) * (1 - 1e-12):
        raise InputError(
            f"bursts of length {faults.length:g} cannot lose {faults.burst:g} of the messages: "
            f"take burst:{faults.burst:g},length={math.ceil(round(least, 9))} or longer"
        )
    return faults


def _figures(text: str) -> dict[str, float]:
    kind, _, rest = (piece.strip() for piece in text.partition(":"))
    if kind not in KINDS:
        raise unknown("fault", kind, FORMS)
    form = FORMS[KINDS.index(kind)]
    match = re.fullmatch(r"([^,]+)(?:,\s*length\s*=(.+))?" if kind == "burst" else "(.+)()", rest)
    try:
        number, length = float(match[1]), float(match[2] or Faults.length)  # type: ignore[index]
    except (TypeError, ValueError):
        raise InputError(f"cannot read the fault {text!r}: write it as {form}, with numbers") from None
    if kind == "delay":
        sound = 0 <= number <= LONGEST_DELAY and number.is_integer()
        wanted = f"a whole number of rounds from 0 to {LONGEST_DELAY:,}, as in delay:3"
    elif kind == "noise":
        sound, wanted = 0 <= number < math.inf, "a standard deviation of at least 0, as in noise:1e-3"
    else:
        sound, wanted = 0 <= number < 1, f"a chance of at least 0 and below 1, as in {kind}:0.3"
    if not sound or not math.isfinite(length):
        raise InputError(f"the fault {text} needs {'a finite length' if sound else wanted}")
    return {kind: number} | ({"length": length} if kind == "burst" else {})
