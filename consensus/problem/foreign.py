"""Functions that users bring: any object with `__call__(x)`, and `prox(x, tau)` or `grad(x)`."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from consensus.arrays import EPSILON, Array, is_sparse, norms
from consensus.errors import InputError, blame
from consensus.problem import differences
from consensus.problem.terms import Term

SINGLE = float(np.finfo(np.float32).eps)
#: Rounding in the gradient moves the solution by up to this, at a condition number near 100.
SINGLE_ACCURACY = 1e-5
#: Factors of 4 each way from a step of 1, which cover scales from 1e-18 to 1e18.
PROBE_STEPS = 30
#: A step that is 4 times as long still adds much if it moves this many times as far. From the edge of a
#: barrier's domain it moves just under twice as far, however short it is.
GROWTH = 1.8
SMOOTH_IN_PYPROXIMAL = ("L2", "L2Convolve", "Quadratic", "Nonlinear", "Huber", "HuberCircular")
#: A solver's prox may be this many times as far off as the accuracy that it declares.
NOISE = 10


class Batch(NamedTuple):
    """One node's draw for a step of training."""

    rows: Array
    #: For whatever else is random in the step, such as dropout.
    seed: int
    #: What the node's module keeps beside its weights. The step updates it in place.
    buffers: Array


def is_function(candidate: object) -> bool:
    if isinstance(candidate, type):  # a class makes functions, and is none itself
        return False
    return hasattr(candidate, "prox") or _gradient_of(candidate) is not None


def _is_known_as_smooth(own: object) -> bool:
    classes = type(own).__mro__
    from_pyproximal = classes[0].__module__.startswith("pyproximal")
    return not from_pyproximal or any(kind.__name__ in SMOOTH_IN_PYPROXIMAL for kind in classes)


def _gradient_of(own: object) -> Any:
    # Without `hasgrad`, pyproximal's `grad` is that of the Moreau envelope.
    if not getattr(own, "hasgrad", True):
        return None
    # With it, `grad` may be a subgradient.
    if hasattr(own, "hasgrad") and hasattr(own, "prox") and not _is_known_as_smooth(own):
        return None
    return getattr(own, "grad", None) or getattr(own, "gradient", None)


class Foreign(Term):
    """Taken through its prox if it has one, and else through its gradient."""

    stored_as = "Foreign"

    def __init__(self, own: Any) -> None:
        super().__init__()
        self.objects = [own]
        self.labels: list[Hashable] | None = None
        self.has_gradient = _gradient_of(own) is not None
        self.role, self.constrains = ("other", True) if hasattr(own, "prox") else ("smooth", False)
        self.fields["weight"] = np.ones((1, 1))
        self.shape = as_shape(getattr(own, "dim", None))
        self.dim = math.prod(self.shape) if self.shape else None
        self._precision: Array | None = None
        self._tried = False

    @property
    def name(self) -> str:
        return type(self.objects[0]).__name__.lstrip("_")

    @property
    def smooth(self) -> bool:
        return self.has_gradient

    @property
    def takes_diagonal_steps(self) -> bool:
        return all(getattr(own, "_takes_diagonal_steps", False) for own in self.objects)

    def unit_weights(self) -> Array:
        if not self.takes_diagonal_steps:
            return super().unit_weights()
        logs = np.log([own._unit_weights for own in self.objects])
        return np.asarray(np.exp(logs - logs.mean(axis=1, keepdims=True)))

    def _excess(self) -> Array:
        """Return the factor by which mixed units inflate the norm of a force."""
        return np.asarray(np.sqrt((self.unit_weights() ** 2).mean(axis=1)))

    def tightness(self, sizes: Array) -> Array:
        weights = self.unit_weights()
        return np.asarray(weights * super().tightness(weights * sizes))

    def check(self, dim: int) -> None:
        super().check(dim)
        if self.role == "other" and self.has_gradient and not self._tried:
            self._tried, self.has_gradient = True, not self._shows_a_kink(dim)

    def _shows_a_kink(self, dim: int) -> bool:
        """A long prox step lands on a kink if there is one, where a subgradient does not explain it."""
        v = np.tile(np.random.default_rng(0).standard_normal(dim), (len(self.objects), 1))
        with suppress(Exception), np.errstate(all="ignore"):  # a real call will report what is wrong
            slopes = norms(self.gradients(v))
            tau = (10 * norms(v) / np.where(slopes > 0, slopes, 1))[:, None]
            point = self.proxes(v, tau)
            return bool((norms(self.gradients(point) - (v - point) / tau) > 1e-2 * slopes).any())
        return False

    def kind(self) -> Hashable:
        return Foreign, self.shape, self.role, self.has_gradient

    def take(self, nodes: Array) -> Self:
        objects = [self.objects[node if self.count else 0] for node in nodes]
        labels = self.labels and [self.labels[node] for node in nodes]
        precision = None if self._precision is None else self._precision[nodes if self.count else 0 * nodes]
        return super().take(nodes)._with(len(nodes), objects=objects, labels=labels, _precision=precision)

    def stacked(self, terms: Sequence[Self]) -> Self:
        objects = [term.objects[0] for term in terms]
        return super().stacked(terms)._with(len(terms), objects=objects, _precision=None)

    def by_gradient(self) -> Self:
        return self._with(self.count, role="smooth", constrains=False)

    def declared(self, attribute: str) -> Array:
        """Each object's own figure, such as its `modulus`; NaN where it gives none."""
        figures = [getattr(own, attribute, None) for own in self.objects]
        known = np.array([float(figure) if isinstance(figure, Real) else np.nan for figure in figures])
        return np.asarray(known * self.fields["weight"][:, 0])

    def values(self, x: Array) -> Array:
        def value(own: Any, row: int) -> object:
            found = np.asarray(own(self._shaped(x[row])))
            return (0.0 if found.all() else np.inf) if found.dtype == bool else found

        return np.asarray((self.fields["weight"] * self._each("__call__", value, 1))[:, 0])

    def proxes(self, v: Array, tau: Array | float) -> Array:
        steps = tau * np.broadcast_to(self.fields["weight"], (len(v), 1))
        steps = steps[:, 0].tolist() if steps.shape[1] == 1 else steps
        return self._each("prox", lambda own, row: own.prox(self._shaped(v[row]), steps[row]), v.shape[1])

    def gradients(self, x: Array) -> Array:
        found = self._each("grad", lambda own, row: _gradient_of(own)(self._shaped(x[row])), x.shape[1])
        return np.asarray(self.fields["weight"] * found)

    @property
    def counts(self) -> Array:
        """The rows of each object that can give the gradient of some of them, as a `TorchModel` can."""
        return np.array([own.rows if hasattr(own, "sampled_grad") else 0 for own in self.objects])

    def sampled_gradients(self, x: Array, rows: Array, batches: Sequence[Batch]) -> Array:
        """Return the gradients at these `rows` of x.

        A module may write into its row, as it would in PyTorch.
        """

        def gradient(own: Any, node: int) -> object:
            batch, point = batches[node], x[rows[node]]
            if not len(batch.rows):
                return _gradient_of(own)(self._shaped(point))
            return (
                own.train(point, batch)
                if hasattr(own, "first_buffers")
                else own.sampled_grad(point, batch.rows)
            )

        found = self._each("grad", gradient, x.shape[1])
        return found if (self.fields["weight"] == 1).all() else self.fields["weight"] * found

    def row_gradients(self, x: Array, picks: Sequence[Any]) -> list[Array]:
        """Return, for each node, what each of the picked rows adds to its gradient."""
        weights = np.broadcast_to(self.fields["weight"][:, 0], len(x))
        return [
            np.reshape([own.sampled_grad(point, np.array([row])) for row in rows], (len(rows), len(point)))
            * (weight / max(1, getattr(own, "rows", 1)))
            for own, point, rows, weight in zip(self.objects, x, picks, weights, strict=True)
        ]

    def hessians(self, x: Array, full: bool) -> Array:
        precision, dim = self.precision(x), x.shape[1]

        def hessian(own: Any, row: int) -> object:
            given = getattr(own, "hessian", None)
            if callable(given) and (full or dim <= differences.MOST_COORDINATES):
                found = given(self._shaped(x[row]))
                found = np.asarray(found.toarray() if is_sparse(found) else found)
                return found if full or found.size != dim * dim else np.diagonal(found.reshape(dim, dim))

            def gradient(point: Array) -> Array:
                return np.asarray(_gradient_of(own)(self._shaped(point)), dtype=float).ravel()

            with np.errstate(all="ignore"):
                return differences.hessian(gradient, x[row], precision[row], full)

        found = self.fields["weight"] * self._each("hessian", hessian, dim * dim if full else dim)
        return np.asarray(found.reshape(-1, dim, dim) if full else found)

    def precision(self, x: Array) -> Array:
        """The rounding in each object's gradient. Single precision shows in the digits, even after a cast."""
        if self._precision is None:
            near = x + 1e-3 * np.random.default_rng(0).random(x.shape[1]) * np.where(x != 0, np.abs(x), 1)
            with np.errstate(all="ignore"):
                found = self.gradients(near) / self.fields["weight"]
                single = np.isclose(found, found.astype(np.float32), 4 * EPSILON, 0).all(axis=1)
                round_numbers = (np.ldexp(np.frexp(found)[0], 16) % 1 == 0).all(axis=1)
            self._precision = np.where(
                single & ~round_numbers & np.isfinite(found).all(axis=1), SINGLE, EPSILON
            )
        return self._precision

    def accuracy(self, x: Array) -> tuple[float, str]:
        if self.role == "smooth" and self.precision(x).max() > EPSILON:
            return SINGLE_ACCURACY, "a gradient is computed in float32 (use float64 for more)"
        coarsest = max(float(getattr(own, "prox_accuracy", 0.0)) for own in self.objects)
        return coarsest, f"the prox of {self.name} comes from a numerical solver"

    def forces(self, x: Array) -> Array:
        length, tau = self._probe(x)
        return np.asarray(self._excess() * length / tau)

    def lengths(self, x: Array) -> Array:
        return np.asarray(self._probe(x)[0] / self._excess())[:, None]

    def misses(self, x: Array) -> Array:
        """The function may be finite too, and then its prox moves x even at a tiny step, but ever less."""
        near, nearer = (x - self.proxes(x, tau) for tau in (1e-20, 1e-40))
        return np.asarray(nearer * (norms(nearer) > norms(near) / 2)[:, None])[:, None]

    def nearest(self, x: Array) -> Array:
        """Measure the distance in the variables' own units, where they are known."""
        if self.takes_diagonal_steps:
            return self.proxes(x, 1e-40 / self.unit_weights() ** 2)
        return super().nearest(x)

    def _probe(self, x: Array) -> tuple[Array, Array]:
        """How far the prox of x moves before a longer step adds little, and that step; infinite for a set."""
        if self.role != "other":
            return np.zeros(len(x)), np.ones(len(x))

        def moved(tau: Array) -> Array:
            distance = norms(weights * (self.proxes(x, tau[:, None] / weights**2) - x))
            return np.where(distance > noise, distance, 0)

        weights = self.unit_weights()
        noise = NOISE * np.array([getattr(own, "prox_accuracy", 0.0) for own in self.objects])
        tau = np.ones(len(x))
        upward, going = moved(2 * tau) > GROWTH * moved(tau / 2), np.ones(len(x), dtype=bool)
        for _ in range(PROBE_STEPS):
            tau = np.where(going, tau * np.where(upward, 4, 0.25), tau)
            going &= (moved(2 * tau) > GROWTH * moved(tau / 2)) == upward
            if not going.any():
                break
        return moved(tau) * ~(going & upward), np.where(going, np.inf, tau * np.where(upward, 0.5, 2))

    def _shaped(self, row: Array) -> Array:
        return row.reshape(self.shape or -1).copy()

    def _each(self, what: str, call: Callable[[Any, int], Any], size: int) -> Array:
        results = np.empty((len(self.objects), size))
        for row, own in enumerate(self.objects):
            try:
                result = call(own, row)
                if result is None or np.size(result) != size:
                    found = "None" if result is None else f"shape {np.shape(result)}"
                    raise InputError(f"{self.name}.{what} returned {found}: return {size} numbers")
                results[row] = np.ravel(result)
            except Exception as error:
                if self.labels is None:
                    raise
                raise blame(self.labels[row], error) from None
        return results


def as_shape(dim: object) -> tuple[int, ...] | None:
    """A length or a shape, as a shape; None for anything else."""
    sizes = tuple(dim) if isinstance(dim, tuple | list) else (dim,)
    usable = sizes and all(isinstance(size, int | np.integer) and size > 0 for size in sizes)
    return tuple(map(int, sizes)) if usable else None
