"""The search for a method's best steps and settings."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import product

from consensus.driver.result import Status
from consensus.experiments.outcome import Outcome

#: Values for some steps and settings, by name.
Choice = dict[str, float]
STEPS = ("tau", "lam")
#: tau's search first covers this many doublings on each side of the default, and never more than the second.
GRID, WIDEST_GRID = 3, 24
#: Then each value is multiplied and divided by these in turn, for as long as that helps ...
FACTORS = (2.0, 1.3, 1.07)
#: ... by at least this share of the rounds, or of the error where no run reaches the accuracy.
LEAST_GAIN, LEAST_ERROR_GAIN = 0.01, 0.5


def _merit(outcome: Outcome) -> tuple[bool, float]:
    if outcome.reached:
        return False, outcome.overall_rounds or outcome.iterations
    return True, math.inf if outcome.status in (Status.DIVERGED, "refused") else outcome.error


class _Search:
    def __init__(
        self, attempt: Callable[[Choice, int | None], Outcome], default: Outcome, cap: int | None
    ) -> None:
        self._attempt, self._cap = attempt, cap
        self.best, self.chosen = default, Choice()
        self._tried: list[Choice] = []

    def improves(self, changes: Choice, *, clearly: bool) -> bool:
        """A run stops once it has used more iterations than the best so far."""
        choice, best = self.chosen | changes, self.best
        if best.status == Status.INTERRUPTED or choice in self._tried:
            return False
        self._tried.append(choice)
        outcome, (short, cost) = (
            self._attempt(choice, best.iterations if best.reached else self._cap),
            _merit(best),
        )
        margin = clearly * (LEAST_ERROR_GAIN if short else LEAST_GAIN)
        better = outcome.status == Status.INTERRUPTED or _merit(outcome) < (short, cost * (1 - margin))
        if better:
            self.best, self.chosen = outcome, choice
        return better

    def over_doublings(self, tau: float) -> None:
        """A grid around the default, widened while the best lies near its edge."""
        best, done = 0, {0}
        while True:
            wanted = [best + 1, best - 1, *range(-GRID, GRID + 1), best + 2, best - 2]
            wanted += [min(done) - 1] * math.isinf(_merit(self.best)[1])
            power = next((p for p in wanted if p not in done and abs(p) <= WIDEST_GRID), None)
            if power is None:
                return
            done.add(power)
            best = power if self.improves({"tau": tau * 2.0**power}, clearly=False) else best

    def over_neighbours(self, values: Choice, factor: float) -> bool:
        """One pass of a pattern search. Whole numbers stay whole."""
        moved = False
        for name, direction in product(values, (1, -1)):
            while True:
                value = self.chosen.get(name, values[name])
                new = value * factor**direction
                if isinstance(value, int):
                    new = math.ceil(new) if direction > 0 else max(1, math.floor(new))
                if new == value or not self.improves({name: new}, clearly=True):
                    break
                moved = True
        return moved


def tune(
    attempt: Callable[[Choice, int | None], Outcome],
    default: Outcome,
    fixed: Collection[str],
    cap: int | None,
    from_zero: Mapping[str, Sequence[float]],
) -> tuple[Outcome, Choice]:
    """Return the best run found, and its choice of tau, lam and the settings that are positive numbers.

    The `fixed` ones stay. A setting that is 0 is tried at its values in `from_zero`.
    """
    given = {"tau": default.tau, "lam": default.lam, **default.settings}
    values: Choice = {
        name: float(value) if name in STEPS else value
        for name, value in given.items()
        if name not in fixed and isinstance(value, int | float) and not isinstance(value, bool) and value > 0
    }
    search = _Search(attempt, default, cap)
    if "tau" in values:
        search.over_doublings(values["tau"])
    for name in (name for name in from_zero if name not in fixed and not given[name]):
        # A step that shrinks may begin longer.
        for value, longer in product(from_zero[name], (1, 2) if "tau" in values else (1,)):
            steps = {"tau": longer * search.chosen.get("tau", values["tau"])} if "tau" in values else {}
            if search.improves({name: value, **steps}, clearly=False):
                values[name] = value
    for factor in FACTORS:
        while search.over_neighbours(values, factor):
            pass
        if not search.best.reached:  # finer steps would not make up for that
            break
    return search.best, search.chosen
