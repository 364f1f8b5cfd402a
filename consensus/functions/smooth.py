"""Smooth functions that users write, by hand or for automatic differentiation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array
from consensus.errors import InputError, import_extra
from consensus.functions.base import Sum
from consensus.problem.foreign import Foreign, as_shape

#: Points this share of x away stand in for one where a derivative is NaN. float32 still holds their squares.
NEARBY = 1e-9
Shape = int | tuple[int, ...] | None


class _Smooth:
    def __init__(self, value: Callable[[Array], object], grad: object, hessian: object, dim: Shape) -> None:
        self._value, self.grad, self.hessian, self.dim = value, grad, hessian, dim

    def __call__(self, x: Array) -> object:
        return self._value(x)


class Smooth(Sum):
    """A convex function, from its value and its gradient. It needs no Lipschitz constant.

    Without `hessian`, curvature is taken from differences of gradients. `dim` is the length of x, or its
    shape if it is a matrix; the three functions then get x in that shape.

    A gradient in float32 allows an accuracy of about 1e-5. The run stops there, with a note.

    >>> f = Smooth(lambda x: np.cosh(x - 2).sum(), lambda x: np.sinh(x - 2), dim=1)
    >>> consensus.solve("ring:3", f).x.round(6)
    array([2.])
    """

    def __init__(
        self,
        value: Callable[[Array], object],
        grad: Callable[[Array], ArrayLike],
        hessian: Callable[[Array], ArrayLike] | None = None,
        dim: Shape = None,
    ) -> None:
        if not callable(value) or not callable(grad) or not (hessian is None or callable(hessian)):
            raise InputError("Smooth takes functions of x: value, grad and, if you have it, hessian")
        if dim is not None and as_shape(dim) is None:
            raise InputError(f"dim must be a whole number above 0, or a tuple of them, not {dim!r}")
        super().__init__(Foreign(_Smooth(value, grad, hessian, dim)))


def _by_continuity(derivative: Callable[[Array], Array], name: str) -> Callable[[Array], Array]:
    """Automatic differentiation gives NaN where a smooth function is written through a kink, as in ‖x‖².

    There the derivative is the mean of its values close by, if those draw together.
    """

    def call(x: Array) -> Array:
        found = derivative(x)
        if not np.isnan(found).any() or not np.isfinite(x).all():
            return found
        step = NEARBY * (np.abs(x).max() or 1.0) * (1 + np.random.default_rng(0).random(x.shape))
        near, far = ([derivative(x + side * reach * step) for side in (1, -1)] for reach in (1, 1e3))
        if not np.isfinite([*near, *far]).all():
            return found
        jump = np.abs(near[0] - near[1]).max()
        if name == "gradient" and jump > max(np.abs(far[0] - far[1]).max() / 2, 1e-4 * np.abs(near).max()):
            raise InputError(
                "its gradient is NaN at a kink, so the function is not smooth: "
                "write that term with consensus.functions, such as Distance or L1"
            )
        return np.asarray(np.mean(near, axis=0))

    return call


class FromJax(Smooth):
    """A convex function written in JAX. It is compiled, and called in double precision.

    A `jax.jit` function that has already run in 32 bits may keep its constants so. It is then called in 32.
    `dim` is as in `Smooth`. Needs the `jax` extra.

    >>> FromJax(lambda x: (x**4).sum(), dim=1).grad([2])
    array([32.])
    """

    def __init__(self, f: Callable[[Any], Any], dim: Shape = None) -> None:
        jax = import_extra("jax", "jax", "FromJax")
        double = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
        wide = [True]

        def compiled(function: Callable[[Any], Any]) -> Callable[[Array], Array]:
            fast = jax.jit(function)

            def call(x: Array) -> Array:
                try:
                    with double(wide[0]):
                        return np.asarray(fast(x))
                except TypeError as error:
                    if not wide[0] or "float32" not in str(error):
                        raise
                    wide[0] = False
                    return call(x)

            return call

        gradient = _by_continuity(compiled(jax.grad(f)), "gradient")
        super().__init__(compiled(f), gradient, _by_continuity(compiled(jax.hessian(f)), "Hessian"), dim)


class FromTorch(Smooth):
    """A convex function of a PyTorch tensor. It gets float64, or float32 if its own tensors demand that.

    `dim` is as in `Smooth`. Needs the `torch` extra.

    >>> FromTorch(lambda x: (x**4).sum(), dim=1).grad([2])
    array([32.])
    """

    def __init__(self, f: Callable[[Any], Any], dim: Shape = None) -> None:
        torch = import_extra("torch", "torch", "FromTorch")
        types = [torch.float64, torch.float32]

        def gradient(x: Any) -> Any:
            with torch.enable_grad():
                return torch.autograd.grad(f(x.requires_grad_()), x)[0]

        def on_arrays(function: Callable[[Any], Any]) -> Callable[[Array], Array]:
            def call(x: Array) -> Array:
                try:
                    return np.asarray(function(torch.tensor(x, dtype=types[0])).detach().numpy())
                except RuntimeError as error:
                    if len(types) == 1 or "double" not in str(error).lower():
                        raise
                    del types[0]
                    return call(x)

            return call

        hessian = on_arrays(lambda x: torch.autograd.functional.hessian(f, x))
        super().__init__(
            on_arrays(f),
            _by_continuity(on_arrays(gradient), "gradient"),
            _by_continuity(hessian, "Hessian"),
            dim,
        )
