"""Several losses, each with a factor, as one loss over all their rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from consensus.arrays import Array, stack_rows
from consensus.problem.row_loss import RowLoss
from consensus.problem.terms import Term


class Mixture(RowLoss):
    """Each part is padded to its most rows, so it fills the same columns of predictions at every node."""

    def __init__(self, parts: Sequence[RowLoss], count: int) -> None:
        Term.__init__(self)
        widths = [max(1, int(part.counts.max())) for part in parts]
        ends, zero_row, first = np.cumsum(widths), sum(len(part.targets) for part in parts), 0
        self._parts = [
            (part, slice(end - width, end)) for part, width, end in zip(parts, widths, ends, strict=True)
        ]
        source = np.full((count, ends[-1]), zero_row)
        for (part, columns), width in zip(self._parts, widths, strict=True):
            source[:, columns][np.arange(width) < part.counts[:, None]] = first + np.arange(len(part.targets))
            first += len(part.targets)
        self.count, self.dim, self.counts = count, parts[0].dim, np.full(count, ends[-1])
        blank = np.zeros((1, parts[0].matrix.shape[1]))
        self.matrix = stack_rows([*(part.matrix for part in parts), blank])[source.ravel()]
        self.targets = np.concatenate([*(part.targets for part in parts), [0]])[source.ravel()]
        self.kinked = any(part.kinked for part in parts)
        #: Whether some part has derivatives.
        self.partly_smooth = not all(part.kinked for part in parts)
        self.constrains = all(part.constrains for part in parts)
        self.bends = "always" if any(part.bends == "always" for part in parts) else "rarely"

    def _joined_rows(self, measure: Callable[[RowLoss, slice], Array | float], like: Array) -> Array:
        result = np.empty(like.shape)
        for part, columns in self._parts:
            result[:, columns] = measure(part, columns) * part.fields.get("factor", 1.0)
        return result

    def losses(self, t: Array, b: Array) -> Array:
        return self._joined_rows(lambda part, own: part.losses(t[:, own], b[:, own]), t)

    def derivatives(self, t: Array, b: Array) -> tuple[Array, Array]:
        slopes, weights = np.zeros((2, *t.shape))
        for part, own in self._parts:
            if not part.kinked:
                factor, (first, second) = (
                    part.fields.get("factor", 1.0),
                    part.derivatives(t[:, own], b[:, own]),
                )
                slopes[:, own], weights[:, own] = factor * first, factor * second
        return slopes, weights

    def curvatures(self, t: Array, b: Array) -> Array:
        return self._joined_rows(lambda part, own: part.curvatures(t[:, own], b[:, own]), t)

    def curvatures_after(self, t: Array, b: Array, earlier: Array) -> Array:
        return self._joined_rows(
            lambda part, own: part.curvatures_after(t[:, own], b[:, own], earlier[:, own]), t
        )

    def table(self, b: Array) -> Array:
        tables = [part.table(b[:, own]) for part, own in self._parts]
        nodes = max(map(len, tables))
        return np.concatenate([np.broadcast_to(own, (nodes, *own.shape[1:])) for own in tables], axis=2)

    def ceilings(self, t: Array, b: Array) -> Array:
        return self._joined_rows(lambda part, own: part.ceilings(t[:, own], b[:, own]), t)

    def slope_range(self, b: Array) -> tuple[Array, Array]:
        """Of the kinked parts alone."""

        def end(side: int) -> Array:
            return self._joined_rows(
                lambda part, own: part.slope_range(b[:, own])[side] if part.kinked else 0, b
            )

        return end(0), end(1)
