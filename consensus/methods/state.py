"""A method's state as plain data: what a checkpoint saves, and puts back."""

from __future__ import annotations

import functools
import hashlib
import inspect
import json
import random
from collections import deque
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np

from consensus.arrays import Array, is_sparse
from consensus.couplings.ties import Ties
from consensus.errors import InputError
from consensus.methods.base import Method, declared_state, hooks
from consensus.methods.problem import Problem, SmoothPart
from consensus.methods.traits import as_written
from consensus.network.base import Network
from consensus.problem.local import LocalFunctions
from consensus.saved import Layout

LAYOUTS: tuple[Layout, ...] = ("node", "edge", "shared")
CONTAINERS = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
#: What `start` is given or derives from it, and so makes again on resuming.
FIXED = (
    Ties,
    Problem,
    Network,
    LocalFunctions,
    SmoothPart,
    functools.partial,
    np.ufunc,
    np.dtype,
    type,
)


@dataclass
class State:
    """A method's attributes as JSON and arrays."""

    #: By key, each attribute as JSON, in which an array stands as its name in `arrays`.
    values: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)

    def digest(self, attribute: str, skipped: frozenset[str] = frozenset()) -> str:
        digest = hashlib.sha256(json.dumps(self.values[attribute]).encode())
        for name, array in self.arrays.items():
            if _attribute_of(name) == attribute and name not in skipped:
                digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        return digest.hexdigest()


class StateKeeper:
    """Reads the declared attributes. A class that declares none has its attributes found for it: all the
    public ones, and the private ones that have changed since `start`.
    """

    def __init__(self, method: Method) -> None:
        self._method = method
        #: By key: the layout, the object, and its attribute. A method's own attribute is its own key.
        self._declared: dict[str, tuple[Layout, object, str]] = {
            name: (layout, method, name) for layout in LAYOUTS for name in declared_state(method, layout)
        }
        written = as_written(type(method))
        self._finds_state = not (
            hasattr(written, "_saved") or any(f"{layout}_state" in vars(written) for layout in LAYOUTS)
        )
        network = method.network
        self._sizes = {layout: len(keys) for layout, keys in hooks(method).state_row_keys().items()}
        self._networks = _keyed(
            [network.channel.tally, *([] if network.conditions.are_perfect else [network.links])]
        )
        self._declared |= _keyed([method, method.problem.sampler, *vars(method).values()]) | self._networks
        self._at_start: dict[str, str] = {}
        first = self.capture()
        self._at_start = {name: first.digest(name) for name in first.values if self._is_cache(name)}

    def capture(self) -> State:
        """Return the state, or raise an InputError for an attribute that would be lost."""
        method = self._method
        state = State()
        for name, (_, owner, attribute) in self._declared.items():
            try:
                value = attrgetter(attribute)(owner)
            except AttributeError:
                raise InputError(f"{method.name} declares the state {name}: create it in start()") from None
            self._add(state, name, value)
        pieces = {path.partition(".")[0] for _, owner, path in self._declared.values() if owner is method}
        for name, value in method.__dict__.items():
            fixed = isinstance(value, FIXED) or inspect.isroutine(value) or hasattr(value, "_saved")
            if fixed or name in (*pieces, "_started"):
                continue
            if self._finds_state:
                self._add(state, name, value)
            elif not name.startswith("_") and value is not None:
                raise InputError(
                    f"a checkpoint would lose {method.name}'s attribute {name}: add it to node_state, "
                    f"edge_state or shared_state, or name it _{name} if it never changes"
                )
        return state

    def _is_cache(self, name: str) -> bool:
        return name.startswith("_") and name not in self._declared

    def _add(self, state: State, name: str, value: object) -> None:
        own = State()
        try:
            own.values[name] = _encode(value, name, own.arrays)
        except TypeError as error:
            if self._is_cache(name):
                return
            raise InputError(
                f"a checkpoint cannot save {self._method.name}'s attribute {name}, as it holds a {error}: "
                f"use numbers, arrays, generators, lists and dicts, or name it _{name} if it never changes"
            ) from None
        if name not in self._at_start or own.digest(name) != self._at_start[name]:
            state.values |= own.values
            state.arrays |= own.arrays

    def layouts(self, name: str, array: Array) -> set[Layout]:
        """Return the layouts that an array of the state may have, as far as this process can tell."""
        declared = self._declared.get(_attribute_of(name), (None,))[0]
        fitting: set[Layout] = {layout for layout, size in self._sizes.items() if array.shape[:1] == (size,)}
        if declared not in (None, "shared", *fitting):
            raise InputError(
                f"{self._method.name} declares {name} as {declared}_state, but it has shape {array.shape}: "
                f"give it one row per {declared}, or declare it otherwise"
            )
        return {declared} if declared else fitting | {"shared"}

    def restore(self, state: State, iteration: int) -> None:
        method = self._method
        self._put_back(state, set(state.values))
        method.network.iteration = iteration
        before = method.network.ledger.setup_exchanges
        with method.network.setup():
            method.resumed()
        if method.network.channel.ledger.setup_exchanges > before:  # that used up rounds of the network's
            self._put_back(state, state.values.keys() & self._networks.keys())

    def _put_back(self, state: State, names: set[str]) -> None:
        for name in (name for name in state.values if name in names):
            _, owner, attribute = self._declared.get(name, (None, self._method, name))
            path, _, last = attribute.rpartition(".")
            setattr(
                attrgetter(path)(owner) if path else owner, last, _decode(state.values[name], state.arrays)
            )


def _keyed(owners: list[object]) -> dict[str, tuple[Layout, object, str]]:
    return {
        key: (layout, owner, attribute)
        for owner in owners
        for key, (layout, attribute) in getattr(owner, "_saved", {}).items()
    }


def _attribute_of(array_name: str) -> str:
    return array_name.partition("/")[0]


def _encode(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    def each(items: Any) -> list[Any]:
        return [_encode(item, f"{name}/{position}", arrays) for position, item in enumerate(items)]

    if value is None or type(value) in (bool, int, float, str):
        return value
    if (type(value) is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        arrays[name] = np.asarray(value)
        return {"scalar" if isinstance(value, np.generic) else "array": name}
    if isinstance(value, np.random.Generator):
        return {"generator": each([value.bit_generator.state])}
    if isinstance(value, np.random.RandomState):
        return {"legacy generator": each([value.get_state(legacy=False)])}
    if type(value) is random.Random:
        return {"random": each([value.getstate()])}
    if type(value) in CONTAINERS.values():
        return {type(value).__name__: each(value)}
    if type(value) is dict:
        return {"dict": each(value.items())}
    if type(value) is deque:
        return {"deque": each([list(value), value.maxlen])}
    if is_sparse(value):
        rows = value.tocsr()
        return {"sparse": each([type(value).__name__, (rows.data, rows.indices, rows.indptr), rows.shape])}
    raise TypeError(type(value).__name__)


def _decode(value: Any, arrays: dict[str, Array]) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in ("array", "scalar"):
        return arrays[content][()] if kind == "scalar" else arrays[content]
    items = [_decode(item, arrays) for item in content]
    if kind in CONTAINERS or kind == "dict":
        return CONTAINERS.get(kind, dict)(items)
    if kind == "deque":
        return deque(*items)
    if kind == "sparse":
        from scipy import sparse

        return getattr(sparse, items[0])(sparse.csr_array(items[1], shape=items[2]))
    if kind == "random":
        stream = random.Random()
        stream.setstate(items[0])
        return stream
    bits = getattr(np.random, items[0]["bit_generator"])()
    if kind == "generator":
        bits.state = items[0]
        return np.random.Generator(bits)
    legacy = np.random.RandomState(bits)
    legacy.set_state(items[0])
    return legacy
