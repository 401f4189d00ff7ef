"""Convex quadratic programs by PIQP's proximal interior-point method (Schwan and others 2023).

HiGHS's active-set method fails on many toll problems of a city's size, whose rows are degenerate
and leave no interior. The proximal terms make PIQP indifferent to both.

Hildreth's method (1957) is coordinate ascent on the dual of a separable quadratic program:

    minimise Σ (curvature x² / 2 + cost x)  subject to  lower <= rows @ x <= upper

It soon has six or seven digits, and never all of them.
"""

import numpy as np
import piqp
from scipy import sparse

from tollset.models.base import Model
from tollset.network.arrays import Floats, Ints, inner
from tollset.network.paths.kernels import kernel
from tollset.solvers.backends.adapter import Outcome, Status
from tollset.solvers.backends.arrays import piqp_solver
from tollset.solvers.backends.highs import Highs
from tollset.solvers.problem.tolerances import SOLVER
from tollset.solvers.runtime import Monitor

SWEEPS, OVER_RELAXATION = 2500, 1.5
# Rows of T are widened by about this much, in scaled units, and an estimate cannot resolve less.
ESTIMATE_ERROR = 5e-7
# A program with fewer entries takes well under a second. One step factorises its matrix twice.
QUICK_SIZE, FACTORISED_AT_FIRST = 20_000, 2
# Rows that disagree by rounding keep the duality gap open. A second try widens them by as much as
# a simplex method would.
ROOMS = 0, SOLVER


def estimate(
    curvature: Floats,
    cost: Floats,
    rows: sparse.csr_array,
    lower: Floats,
    upper: Floats,
    dual: Floats,
) -> Floats:
    """A point near the optimum. The rows' `dual` values are the start, and are updated."""
    point, size = -(cost + dual @ rows) / curvature, rows.power(2) @ (1 / curvature)
    entries = rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data
    response = rows.data / curvature[rows.indices]
    _ascend(entries, response, size / OVER_RELAXATION, lower, upper, point, dual)
    return np.asarray(point)


@kernel
def _ascend(
    rows: tuple[Ints, Ints, Floats],
    response: Floats,
    size: Floats,
    lower: Floats,
    upper: Floats,
    point: Floats,
    dual: Floats,
) -> None:
    start, column, entry = rows
    for _ in range(SWEEPS):
        for row in range(len(dual)):
            value = dual[row] * size[row]
            for i in range(start[row], start[row + 1]):
                value += entry[i] * point[column[i]]
            excess = value - min(max(value, lower[row]), upper[row])
            change = excess / size[row] - dual[row] if size[row] else 0.0
            if change:
                dual[row] += change
                for i in range(start[row], start[row + 1]):
                    point[column[i]] -= change * response[i]


class HighsAndPiqp(Highs):
    """HiGHS holds the program, and solves it if it is linear or if PIQP does not.

    With `exact_zeros`, HiGHS has the first try: an active-set method leaves no traces of flow.
    """

    def __init__(self, exact_zeros: bool) -> None:
        super().__init__({})
        self._exact_zeros = exact_zeros
        self._duals: dict[int, float] = {}

    def estimate(self, model: Model) -> Outcome | None:
        """Load a point near the optimum, if the objective is a sum of squares.

        It is "optimal" if it is nearly feasible and meets its dual bound, and else "stopped".
        """
        self._pass(model)
        size = len(self._variables)
        if self._hessian is None or self._hessian.shape[0] < size:
            return None
        (lp, rows), curvature = self._matrix(), self._hessian.diagonal()
        if not np.count_nonzero(curvature) == size == self._hessian.nnz:
            return None
        sign, owners = int(lp.sense_.value), [*map(id, self._rows), *map(id, self._variables)]
        lower = np.append(lp.row_lower_, lp.col_lower_)
        upper = np.append(lp.row_upper_, lp.col_upper_)
        dual = np.array([self._duals.get(owner, 0.0) for owner in owners])
        rows = sparse.vstack([rows, sparse.eye_array(size)], format="csr")
        point = estimate(sign * curvature, sign * np.array(lp.col_cost_), rows, lower, upper, dual)
        self._duals = dict(zip(owners, dual.tolist(), strict=True))
        self._load(np.clip(point, lp.col_lower_, lp.col_upper_))
        values, limit = rows @ point, np.where(dual > 0, upper, np.where(dual < 0, lower, 0))
        squares, slackness = inner(curvature * point, point) / 2, inner(dual, limit - values)
        value = squares + inner(np.array(lp.col_cost_), point) + lp.offset_
        missed = abs(values - np.clip(values, lower, upper)).max()
        close = missed <= ESTIMATE_ERROR and abs(slackness) <= ESTIMATE_ERROR * abs(value)
        bound = (value - sign * slackness) * self._objective_unit
        return Outcome("optimal" if close else "stopped", close, bound)

    def _run(self, monitor: Monitor) -> tuple[Status, Floats | None]:
        if self._hessian is None:
            return super()._run(monitor)
        found = super()._run(monitor) if self._exact_zeros else None
        if found is not None and (found[1] is not None or found[0] == "stopped"):
            return found
        for room in ROOMS:
            if (point := self._by_interior_point(monitor, room)) is not None:
                return "optimal", point
            if not monitor.remaining:
                break
        return found or super()._run(monitor)

    def _by_interior_point(self, monitor: Monitor, room: float) -> Floats | None:
        assert self._hessian is not None
        (lp, rows), hessian = self._matrix(), self._hessian.copy()
        hessian.resize(lp.num_col_, lp.num_col_)
        sign, rows = int(lp.sense_.value), rows.tocsr()
        lower, upper = np.array(lp.row_lower_) - room, np.array(lp.row_upper_) + room
        least, most = np.array(lp.col_lower_), np.array(lp.col_upper_)
        gradient = sign * np.array(lp.col_cost_)
        solver = piqp_solver(sign * hessian, gradient, rows, lower, upper, least, most)
        if monitor.remaining < np.inf and rows.nnz > QUICK_SIZE:
            # PIQP has no clock, so a first step is timed.
            most_steps = solver.settings.max_iter
            solver.settings.max_iter = 1
            began = monitor.seconds
            solver.solve()
            affordable = int(monitor.remaining / (monitor.seconds - began) * FACTORISED_AT_FIRST)
            solver.settings.max_iter = min(max(affordable, 1), most_steps)
        return np.clip(solver.result.x, least, most) if solver.solve() == piqp.PIQP_SOLVED else None
