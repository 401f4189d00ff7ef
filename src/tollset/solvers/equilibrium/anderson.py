"""Anderson's acceleration of a fixed-point iteration (Walker and Ni 2011, SIAM J. Numer. Anal.)."""

import numpy as np

from tollset.network.arrays import Floats

MEMORY = 4
# An extrapolated step is at most this many plain ones long.
REACH = 10
# A residual that changes by less than this share shows a plateau: the tolls move no one yet.
PLATEAU = 0.05


class Anderson:
    def __init__(self) -> None:
        self._steps: list[tuple[Floats, Floats]] = []
        self._stride = 1.0

    def after(self, point: Floats, image: Floats) -> Floats:
        """The next point to try, given where the map took this one."""
        residual = image - point
        if self._steps and np.linalg.norm(residual - self._steps[-1][1]) < PLATEAU * np.linalg.norm(
            residual
        ):
            # There is nothing to extrapolate from, so cross it in doubling strides.
            self._steps, self._stride = [(image, residual)], 2 * self._stride
            return point + self._stride * residual
        self._stride = 1.0
        if self._steps and np.linalg.norm(residual) > 2 * np.linalg.norm(self._steps[-1][1]):
            self._steps.clear()
        self._steps = [*self._steps[-MEMORY:], (image, residual)]
        if len(self._steps) == 1:
            return image
        images, residuals = (np.diff(side, axis=0).T for side in zip(*self._steps, strict=True))
        leap = images @ np.linalg.lstsq(residuals, residual, rcond=1e-3)[0]
        room = REACH * np.linalg.norm(residual)
        return np.asarray(image - leap * min(1, room / (np.linalg.norm(leap) + 1e-300)))
