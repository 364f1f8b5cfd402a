"""Methods by name: `nids`, `nids(lam=1.3)`, `file.py:Class` and `package.module:Class`."""

from __future__ import annotations

import ast
import re
import sys
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

from consensus.errors import InputError, unknown
from consensus.methods.base import Method
from consensus.methods.catalogue import COUPLED, METHODS, MethodName
from consensus.methods.traits import as_written, traits_of

MethodSpec: TypeAlias = MethodName | str | type[Method]
#: A value that needs no quotes, such as metropolis, bits:2 or [loss:0.1, delay:2].
WORD = re.compile(r"[A-Za-z_][\w.:+/-]*|\[[A-Za-z][\w.:+,= -]*\]")
#: Faults are the only values with commas of their own.
FAULTS = re.compile(
    r"(?<==)\s*([\w.:+-]*(?:burst|churn|leave|join):[\w.+-]+(?:,\s*(?:length|at)=[\w.:+-]+)+)"
)
LITERALS = (bool, int, float, str, tuple, type(None))
#: The class attributes by which a method describes itself, and the attributes that every method is given.
DECLARATIONS = frozenset(name for name, value in vars(Method).items() if isinstance(value, LITERALS))
GIVEN = ("x", "g", "h", "problem", "network")


def split_list(text: str) -> list[str]:
    """Split at the commas that lie outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""(?s)"[^"]*"|'[^']*'|.""", text):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts if part.strip()]


def settings_of(method: type[Method]) -> dict[str, object]:
    """Return a method's own settings: its public class attributes that are plain values."""
    return {name: value for name, value in _plain_values(method).items() if name not in GIVEN}


def hidden_settings(method: type[Method]) -> list[str]:
    """Return the class attributes that look like settings, but are overwritten when a run starts."""
    return [name for name, value in _plain_values(method).items() if name in GIVEN and value is not None]


def _plain_values(method: type[Method]) -> dict[str, object]:
    names = (name for name in dir(method) if not name.startswith("_") and name not in DECLARATIONS)
    return {name: getattr(method, name) for name in names if isinstance(getattr(method, name), LITERALS)}


def parse_method(
    spec: MethodSpec, options: Collection[str] = (), folder: Path | None = None
) -> tuple[type[Method], dict[str, Any]]:
    """Return the class with its own settings in place, and those that are among the run's `options`."""
    if isinstance(spec, type) and issubclass(spec, Method):
        return spec, {}
    if not isinstance(spec, str):
        raise InputError(f"{spec!r} is no method: give a name, or a subclass of consensus.Method")
    text = spec.strip()
    target, listed = _parts(text)
    method = _load(target, folder or Path()) if ":" in target else _built_in(target)
    if not listed and ":" not in target:
        return method, {}
    own = settings_of(method)
    given = dict(_settings(text, listed))
    for name in given.keys() - {*own, *options}:
        raise unknown(f"setting of {target}", name, [*own, *options])
    for name in given.keys() & own.keys():
        _check_type(text, name, given[name], own[name])
    changed = {name: value for name, value in given.items() if name in own}
    others = {name: value for name, value in given.items() if name in options and name not in own}
    return configured(method, text, changed), others


def configured(method: type[Method], name: str, settings: Mapping[str, object]) -> type[Method]:
    """Return a subclass in which these settings are fixed."""
    namespace = {"name": name, "__module__": method.__module__, **settings}
    fixed = (*traits_of(method).fixed, *settings)
    return type(method)(method.__name__, (method,), namespace, fixed=fixed)  # type: ignore[misc, no-any-return]


def coupled_form(method: type[Method]) -> type[Method] | None:
    """Return the same method with the same settings, for a coupling; None if it takes none."""
    written = as_written(method)
    form = COUPLED.get(written.name) if METHODS.get(written.name) is written else None
    settings = {name: getattr(method, name) for name in traits_of(method).fixed}
    return form and configured(form, method.name, settings)


def source_of(text: str, folder: Path) -> Path | None:
    """Return the file in which a user's method stands; None for a built-in one."""
    target = _parts(text.strip())[0]
    file = sys.modules[_load(target, folder).__module__].__file__ if ":" in target else None
    return Path(file) if file else None


def _parts(text: str) -> tuple[str, str]:
    match = re.fullmatch(r"(?s)([\w -]+|.+?:\w+)\s*\((.*)\)", text)
    if match is None and re.match(r"([\w-]+|.+?:\w+)\s*\(", text):
        raise InputError(f"cannot read the method {text!r}: end its settings with ), as in nids(lam=1.3)")
    return (match[1].strip(), match[2]) if match else (text, "")


def _built_in(name: str) -> type[Method]:
    if name.endswith(".py"):
        raise InputError(f"name the class in {name} too, as in {name}:MyMethod")
    key = name.lower().replace("_", "-")
    if key not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[key]


def _settings(text: str, listed: str) -> Iterator[tuple[str, object]]:
    seen = set()
    for part in split_list(FAULTS.sub(r"[\1]", listed)):
        name, equals, value = (piece.strip() for piece in part.partition("="))
        if not equals or not name.isidentifier() or name in seen:
            raise InputError(f"cannot read {part!r} in {text}: give each setting once, as name=value")
        seen.add(name)
        try:
            yield name, ast.literal_eval(value)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            if not WORD.fullmatch(value):
                raise InputError(
                    f"{name} in {text} must be a number or a word, as settings are never evaluated"
                ) from None
            yield name, {"true": True, "false": False}.get(value, value.strip("[]"))


def _check_type(text: str, name: str, value: object, default: object) -> None:
    def kind(of: object) -> str:
        if isinstance(of, bool):
            return "True or False"
        return "a number" if isinstance(of, int | float) else "a word" if isinstance(of, str) else "a list"

    if default is not None and value is not None and kind(value) != kind(default):
        raise InputError(f"{name} in {text} must be {kind(default)}, not {value!r}")


def _load(target: str, folder: Path) -> type[Method]:
    from consensus.loading import load_module

    place, _, name = target.rpartition(":")
    module = load_module(place, folder, "method")
    found = dict(_methods_in(module))
    if name not in found:
        if not found or hasattr(module, name):
            raise InputError(f"{place} has no method {name}: make it a subclass of consensus.Method")
        raise unknown(f"class in {place}", name, found)
    return found[name]


def _methods_in(module: ModuleType) -> Iterator[tuple[str, type[Method]]]:
    for name in dir(module):
        value = getattr(module, name)
        if isinstance(value, type) and issubclass(value, Method) and value is not Method:
            yield name, value
