"""What is lost or late, and the words that say so."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, unknown, users_traceback
from consensus.network.channel import Delivery
from consensus.network.conditions import presence
from consensus.network.conditions.draws import BURST, DELAY, LOSS, NOISE, SLEEP, Draws
from consensus.network.conditions.presence import Presence
from consensus.network.graph import IN

KINDS = ("loss", "burst", "sleep", "delay", "noise")
FORMS = ("loss:P", "burst:P,length=N", "sleep:P", "delay:ROUNDS", "noise:SIGMA", *presence.FORMS)
#: Each edge keeps that many messages.
LONGEST_DELAY = 1000


@dataclass(frozen=True)
class Faults:
    """The chances that a message is lost, late or noisy, and who is present."""

    loss: float = 0.0
    burst: float = 0.0
    length: float = 5.0  # of a burst, on average
    sleep: float = 0.0
    delay: int = 0
    noise: float = 0.0
    presence: Presence = field(default_factory=Presence)
    #: A user's function of the round, the senders, the receivers and the messages, which alters those.
    alteration: Callable[[int, Array, Array, Array], Any] | None = None

    def __str__(self) -> str:
        parts = [
            f"{kind}:{getattr(self, kind):.12g}" + (f",length={self.length:.12g}" if kind == "burst" else "")
            for kind in KINDS
            if getattr(self, kind)
        ]
        parts += (
            [getattr(self.alteration, "__name__", type(self.alteration).__name__)] if self.alteration else []
        )
        return "+".join([*parts, *self.presence.words()]) or "loss:0"

    @property
    def of_messages(self) -> Faults | None:
        """Those that a network sees. The nodes that are absent are no part of it."""
        own = replace(self, presence=Presence())
        return None if self.presence and own == Faults() else own

    @property
    def loses(self) -> bool:
        return bool(self.loss or self.burst)

    @property
    def delivery(self) -> float:
        """The chance that an edge delivers a message in a round."""
        return (1 - self.loss) * (1 - self.burst) * (1 - self.sleep)

    @property
    def hop_time(self) -> float:
        """About how many rounds news takes to cross an edge."""
        return 1 / self.delivery + self.burst * (self.length - 1) + self.delay / 2

    def awake(self, draws: Draws, keys: Array, round_: int) -> Array:
        return draws.one(keys, SLEEP, round_) >= self.sleep

    def delivery_masks(
        self, delivery: Delivery, draws: Draws, round_: int, memory: dict[str, Array]
    ) -> Delivery:
        if self.sleep:
            delivery = delivery.only(draws.by_edge(SLEEP, round_) >= self.sleep)
        if self.loss:
            delivery = Delivery(delivery.sent, delivery.arrives & (draws.by_edge(LOSS, round_) >= self.loss))
        if self.burst:
            memory["burst"] = self.in_burst(draws.by_edge(BURST, round_), memory.get("burst"))
            delivery = Delivery(delivery.sent, delivery.arrives & ~memory["burst"])
        return delivery

    def in_burst(self, chances: Array, before: Array | None) -> Array:
        """Step Gilbert and Elliott's chain of a good and a bad state, which starts in its steady state."""
        share, length = self.burst, self.length
        if before is None:
            return chances < share
        return np.where(before, chances >= 1 / length, chances < share / (1 - share) / length)

    def delayed(
        self,
        rows: Array,
        draws: Draws,
        round_: int,
        memory: dict[str, Array],
        name: str,
        first: Callable[[], Array] | None,
        edges: Array | slice,
    ) -> Array:
        """Return `rows` as they were when each edge's last message that has come through was sent.

        No message overtakes another. Before any has come through, the rows are `first()`, or zeros.
        """
        if not self.delay:
            return rows
        past = memory.get(name)
        if past is None or past.shape[2:] != rows.shape[1:] or past.dtype != rows.dtype:
            past = np.repeat((first() if first else np.zeros_like(rows))[:, None], self.delay + 1, axis=1)
        past = memory[name] = np.concatenate([rows[:, None], past[:, :-1]], axis=1)
        ages = np.arange(min(self.delay, round_))
        delays = draws.one(draws.edge_keys[:, IN, None], DELAY, round_ - ages) * (self.delay + 1)
        return np.asarray(
            past[np.arange(len(rows)), ((delays >= ages + 1) * (ages + 1)).max(axis=1, initial=0)[edges]]
        )

    def on_time(self, draws: Draws, round_: int) -> Array:
        return np.asarray(draws.by_edge(DELAY, round_) * (self.delay + 1) < 1)

    def noisy(self, rows: Array, draws: Draws, keys: Array, round_: int) -> Array:
        """Add Gaussian noise, by Box and Muller's transform."""
        if not self.noise:
            return rows
        radii, angles = np.split(draws.rows(keys, NOISE, round_, 2 * rows.shape[1]), 2, axis=1)
        return np.asarray(rows + self.noise * np.sqrt(-2 * np.log1p(-radii)) * np.cos(2 * np.pi * angles))

    def altered(self, rows: Array, round_: int, senders: Array, receivers: Array) -> Array:
        """Return the rows as a user's fault lets them arrive."""
        if self.alteration is None or not len(rows):
            return rows
        try:
            found = np.asarray(self.alteration(round_, senders, receivers, rows.copy()), rows.dtype)
        except Exception as error:
            raise InputError(
                f"the fault raised {type(error).__name__}: {error}{users_traceback(error)}"
            ) from None
        if found.shape != rows.shape:
            raise InputError(
                f"the fault returned shape {found.shape}: return the messages, of shape {rows.shape}"
            )
        return found


def _alteration(given: object, folder: Path | None) -> Any:
    """Return the function that a fault is or names; None for one in words."""
    if not (isinstance(given, str) and (match := re.fullmatch(r"(.+\.py):(\w+)", given.strip()))):
        return given if callable(given) else None
    from consensus.loading import load_module

    if not callable(found := getattr(load_module(match[1], folder or Path(), "faults"), match[2], None)):
        raise InputError(
            f"{match[1]} has no function {match[2]}: name one of the round, senders, receivers and messages"
        )
    return found


def parse_faults(value: object, folder: Path | None = None) -> Faults | None:
    """Read one fault or a list. In one text, they are joined by a plus, a comma or a space."""
    if value is None or isinstance(value, Faults):
        return value
    texts = list(value) if isinstance(value, Iterable) and not isinstance(value, str | dict) else [value]
    texts = [
        own
        for text in texts
        for own in (text.split("+") if isinstance(text, str) and ".py:" in text else [text])
    ]
    functions = [_alteration(text, folder) for text in texts]
    texts = [text for text, function in zip(texts, functions, strict=True) if function is None]
    alteration, *more = [own for own in functions if own is not None] or [None]
    if more:
        raise InputError("faults has two functions: join them into one")
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"faults must be a function, or one or a list of {', '.join(FORMS)}, not {value!r}")
    parts = [p for text in texts for p in re.split(r"[+,\s]+(?=[a-zA-Z]+\s*:)", str(text).strip())]
    found: dict[str, float] = {}
    nodes = Presence()
    for part in (part for part in parts if part.lower() != "none"):
        if part.partition(":")[0].strip().lower() in presence.KINDS:
            nodes = nodes.with_text(part)
            continue
        figures = _figures(part.lower())
        if twice := figures.keys() & found.keys():
            raise InputError(f"faults names {min(twice)} twice: give each kind once")
        found |= figures
    if not found and not nodes and alteration is None:
        return None
    faults = Faults(delay=int(found.pop("delay", 0)), presence=nodes, alteration=alteration, **found)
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
