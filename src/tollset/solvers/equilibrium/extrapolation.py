"""Anderson's extrapolation of a fixed-point iteration (Walker and Ni 2011)."""

import numpy as np

from tollset.network.arrays import Floats, inner

# Up to so many earlier steps are combined, and no more than there are unknowns.
MEMORY = 5
# A step is known only to a few per cent. Steps that differ by less say nothing new, and no guess
# may lie further ahead than this many steps.
NOISE, FARTHEST = 0.02, 10


class Extrapolation:
    """Guesses at the point where a step is zero, from the steps that earlier guesses had."""

    def __init__(self) -> None:
        self._points, self._steps, self._trust = list[Floats](), list[Floats](), 1.0

    def after(self, point: Floats, step: Floats, stretch: Floats, unit: Floats) -> Floats:
        """The step is thought too short by the factor `stretch`. Errors count times `unit`."""
        size, kept = np.linalg.norm(step * unit), 0
        if self._steps and size:
            last = self._steps[-1] * unit
            if size < np.linalg.norm(last):
                kept = min(MEMORY, int(np.count_nonzero(step)))
            elif inner(step * unit, last) < 0:
                kept, self._trust = 1, self._trust / 2
        # Other steps come from a problem that is itself still changing.
        self._points = [*self._points[::-1][:kept][::-1], point]
        self._steps = [*self._steps[::-1][:kept][::-1], step]
        stretch = np.maximum(self._trust * stretch, 1)
        plain = point + stretch * step
        if not kept:
            return plain
        moves, changes = np.diff(self._points, axis=0), np.diff(self._steps, axis=0)
        ridge = np.diag(NOISE * np.linalg.norm(self._steps[:-1] * unit, axis=1))
        rows = changes * unit
        weights = np.linalg.solve(rows @ rows.T + ridge**2, rows @ (step * unit))
        ahead = -weights @ (moves + stretch * changes)
        most = FARTHEST * np.linalg.norm(stretch * step * unit)
        return np.asarray(plain + ahead / max(np.linalg.norm(ahead * unit) / most, 1))
