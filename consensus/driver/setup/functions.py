"""Picks this process's functions out of those that a user gives, in any of their forms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from consensus.driver.setup.placement import Placement
from consensus.errors import InputError, blame
from consensus.functions.base import Function, as_function, is_model
from consensus.problem.foreign import is_function
from consensus.problem.local import Stack, stacks_of
from consensus.problem.terms import Term

#: One function; or one per node, as a sequence, a mapping or a callable. Any object with a prox is one.
Functions: TypeAlias = Any


def own_stacks(placement: Placement, functions: Functions) -> list[Stack]:
    """Return the functions of the nodes here, stacked by kind. Nothing is sent."""
    if is_function(functions):
        return [(np.arange(len(placement.nodes)), _own_part(placement, as_function(functions)))]
    if isinstance(functions, type) and issubclass(functions, Function):
        raise InputError(f"functions is the class {functions.__name__}: call it, or give a callable by node")
    if not isinstance(functions, Mapping) and not callable(functions):
        if isinstance(functions, str) or not np.iterable(functions):
            raise InputError("functions must be a sequence in node order, a mapping by node, or a callable")
        functions = (
            functions if isinstance(functions, Sequence) else list(functions)
        )  # a sequence may be lazy
        if len(functions) != placement.total:
            raise InputError(
                f"there are {len(functions)} functions for {placement.total} nodes: give one per node, "
                "and None for a node that only relays"
            )
    own = []
    vacant = set(placement.vacant.tolist())
    for position, label in zip(placement.nodes.tolist(), placement.labels.tolist(), strict=True):
        if position in vacant:
            own.append(as_function(None))
            continue
        if isinstance(functions, Mapping) and label not in functions:
            raise InputError(f"the mapping has no function for node {label!r}: add one, or None for a relay")
        try:
            key = label if isinstance(functions, Mapping) else position
            given = functions(label) if callable(functions) else functions[key]
            if is_model(given):
                raise InputError(
                    "all ranks need the names of a cvxpy.Problem: give the problems as a list or a mapping"
                )
            own.append(as_function(given))
            if own[-1].count is not None:
                raise InputError(
                    f"its {own[-1]!r} has arrays with a leading axis over {own[-1].count} nodes. "
                    "Pass a stacked function by itself, or drop that axis"
                )
        except Exception as error:
            raise blame(label, error) from None
    return stacks_of([f.terms for f in own])


def _own_part(placement: Placement, function: Function) -> list[Term]:
    """Return this process's terms of one function for all nodes, which is stacked or else shared."""
    if function.count not in (None, placement.total):
        raise InputError(
            f"{function!r} is stacked over {function.count} nodes, but the graph has {placement.total}"
        )
    whole = len(placement.nodes) == placement.total
    return [term if whole and term.count else term.take(placement.nodes) for term in function.terms]
