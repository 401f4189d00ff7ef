"""Anderson's extrapolation of a fixed-point iteration (Walker and Ni 2011)."""

import numpy as np

from tollset.network.arrays import Floats

# So many earlier steps are combined.
MEMORY = 5
# The map is known only to a few per cent. Steps that differ by less say nothing new, and no guess
# may lie further ahead than this many steps.
NOISE, FARTHEST = 0.02, 10


class Extrapolation:
    """Guesses at x = g(x), from the values that g has had at the earlier guesses."""

    def __init__(self) -> None:
        self._guess: Floats | None = None
        self._values, self._steps = list[Floats](), list[Floats]()

    def after(self, value: Floats, unit: Floats) -> Floats:
        """The next guess, where g of the last one is `value`. Errors count times their `unit`."""
        last, self._guess = self._guess, value
        if last is None:
            return value
        step = (value - last) * unit
        size = np.linalg.norm(step)
        # Steps that do not shrink come from a map that is itself still changing.
        keep = MEMORY if self._steps and 0 < size < np.linalg.norm(self._steps[-1]) else 0
        self._values = [*self._values[::-1][:keep][::-1], value]
        self._steps = [*self._steps[::-1][:keep][::-1], step]
        if keep:
            changes = np.diff(self._steps, axis=0)
            ridge = np.diag(NOISE * np.linalg.norm(self._steps[:-1], axis=1))
            weights = np.linalg.solve(changes @ changes.T + ridge**2, changes @ step)
            ahead = -weights @ np.diff(self._values, axis=0)
            self._guess = value + ahead / max(np.linalg.norm(ahead * unit) / (FARTHEST * size), 1)
        return self._guess
