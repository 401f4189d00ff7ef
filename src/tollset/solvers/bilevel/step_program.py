"""The quadratic program of one trust-region step, scaled so that a solver sees numbers near 1."""

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, inner
from tollset.solvers.backends.arrays import ON_BOUND, quadratic_program
from tollset.solvers.bilevel.response import Auxiliary
from tollset.solvers.problem.side_constraints import row_norms

# The weight of a step's own length, which picks the shortest among equally good ones.
DAMPING = 1e-6

# The change in the prices, what the model gains by it, and the multipliers of the rows that hold.
Solved = tuple[Floats, float, Floats]


class Program:
    """Its variables are the change in the prices, and then that in any auxiliary variables."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self._count, self._lower, self._upper = len(lower), lower, upper
        self._radius = float(np.maximum(-lower, upper).max()) or 1.0
        # What each variable changes by, if the prices change by 1.
        self._unit, self._integer = np.ones(len(lower)), np.zeros(len(lower), bool)
        self._rows: list[tuple[sparse.csr_array, Floats, Floats]] = []

    def hold(self, rows: Floats | sparse.csr_array, least: Floats, most: Floats) -> None:
        """Rows that are a little off already may stay so, and so doing nothing is feasible."""
        self._rows.append((sparse.csr_array(rows), np.minimum(least, 0), np.maximum(most, 0)))

    def with_auxiliary(
        self, gradient: Floats, own: Auxiliary | None, matrix: sparse.csr_array
    ) -> Floats:
        """Adds an objective's own variables and rows, and returns its gradient by all variables."""
        gradient = np.append(gradient, np.zeros(len(self._unit) - self._count))
        if own is None:
            return gradient
        by_prices = sparse.csr_array(own.by_decision @ matrix)
        unit = (abs(by_prices.data).max(initial=0) or 1) / row_norms(sparse.csr_array(own.by_own.T))
        by_prices.resize(len(own.lower), len(self._unit))
        self.hold(sparse.hstack([by_prices, own.by_own], format="csr"), own.lower, own.upper)
        self._lower = np.append(self._lower, own.least)
        self._upper = np.append(self._upper, own.most)
        self._unit = np.append(self._unit, unit)
        self._integer = np.append(self._integer, own.integer)
        return np.append(gradient, own.gradient)

    def least(self, gradient: Floats, curvature: Floats | float) -> Solved | None:
        """Minimise g·d + d·Bd / 2."""
        scale, count = self._scale(self._radius), self._count
        if not (size := abs(gradient * scale).max()):
            return None
        dense = not isinstance(curvature, float)
        bend = sparse.csr_array(curvature) if dense else curvature * sparse.eye_array(count)
        hessian = sparse.csr_array(
            bend * (self._radius**2 / size) + DAMPING * sparse.eye_array(count)
        )
        if (found := self._solve(hessian, gradient * scale / size, scale)) is None:
            return None
        change, multipliers = found
        step = change[:count]
        return step, -inner(gradient, change) - inner(step, bend @ step) / 2, multipliers * size

    def least_excess(self, rows: Floats, least: Floats, most: Floats) -> Solved | None:
        """Minimise the norm of what rows @ d has beyond its limits."""
        off, slope = abs(np.clip(0, least, most)), abs(rows).max(axis=1, initial=0)
        if not (moves := (off > 0) & (slope > 0)).any():
            return None
        norm = float(np.linalg.norm(off))
        length = min((off[moves] / slope[moves]).max(), self._radius)
        count, others, excesses = self._count, len(self._unit) - self._count, len(off)
        scale = np.append(self._scale(length), np.full(excesses, norm))
        free = np.full(excesses, np.inf)
        self._lower, self._upper = np.append(self._lower, -free), np.append(self._upper, free)
        self._integer = np.zeros(len(scale), bool)
        parts = [
            sparse.csr_array(rows),
            sparse.csr_array((excesses, others)),
            -sparse.eye_array(excesses),
        ]
        self._rows.append((sparse.hstack(parts, format="csr"), least, most))
        bend = np.repeat([DAMPING, 0, 1], [count, others, excesses])
        if (found := self._solve(sparse.diags_array(bend).tocsr(), 0 * bend, scale)) is None:
            return None
        values = rows @ (step := found[0][:count])
        return (
            step,
            norm - float(np.linalg.norm(values - np.clip(values, least, most))),
            0 * found[1],
        )

    def _scale(self, length: float) -> Floats:
        return np.where(self._integer, 1, length * self._unit)

    def _solve(
        self, hessian: sparse.csr_array, gradient: Floats, scale: Floats
    ) -> tuple[Floats, Floats] | None:
        hessian.resize(len(scale), len(scale))
        for rows, *_ in self._rows:
            rows.resize(rows.shape[0], len(scale))
        rows = sparse.vstack([own[0] for own in self._rows], format="csr") @ sparse.diags_array(
            scale
        )
        norm, lower, upper = row_norms(rows), self._lower / scale, self._upper / scale
        least, most = (np.concatenate([own[side] for own in self._rows]) / norm for side in (1, 2))
        rows = sparse.csr_array(sparse.diags_array(1 / norm) @ rows)
        # Sides that are out of reach would only spoil the scaling.
        reach = abs(rows) @ np.maximum(-lower, upper)
        least, most = np.where(least < -reach, -np.inf, least), np.where(most > reach, np.inf, most)
        kept = (reach > 0) & (np.isfinite(least) | np.isfinite(most))
        limits = rows[kept], least[kept], most[kept], lower, upper
        if (found := quadratic_program(hessian, gradient, *limits, self._integer)) is None:
            return None
        multipliers = np.zeros(len(kept))
        multipliers[kept] = np.where(abs(found[1]) > ON_BOUND, found[1], 0)
        return found[0] * scale, multipliers / norm
