"""Convex quadratic programs by PIQP's proximal interior-point method (Schwan and others 2023).

HiGHS's active-set method fails on many toll problems of a city's size, whose rows are degenerate
and leave no interior. The proximal terms make PIQP indifferent to both.
"""

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats
from tollset.solvers.backends.adapter import Status
from tollset.solvers.backends.highs import Highs
from tollset.solvers.monitor import Monitor
from tollset.solvers.tolerances import SOLVER


class HighsAndPiqp(Highs):
    """HiGHS holds the program, and solves it if it is linear or if PIQP does not.

    With `exact_zeros`, HiGHS has the first try: an active-set method leaves no traces of flow.
    """

    def __init__(self, exact_zeros: bool) -> None:
        super().__init__({})
        self._exact_zeros = exact_zeros

    def _run(self, monitor: Monitor) -> tuple[Status, Floats | None]:
        if self._hessian is None:
            return super()._run(monitor)
        found = super()._run(monitor) if self._exact_zeros else None
        if found is not None and (found[1] is not None or found[0] == "stopped"):
            return found
        if (point := self._by_interior_point()) is not None:
            return "optimal", point
        return found or super()._run(monitor)

    def _by_interior_point(self) -> Floats | None:
        import piqp

        assert self._hessian is not None
        (lp, rows), hessian = self._matrix(), self._hessian.copy()
        hessian.resize(lp.num_col_, lp.num_col_)
        sign, rows = int(lp.sense_.value), rows.tocsr()
        lower, upper = np.array(lp.row_lower_), np.array(lp.row_upper_)
        least, most = np.array(lp.col_lower_), np.array(lp.col_upper_)
        equal, pinned = upper - lower <= SOLVER, least == most
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = SOLVER
        solver.settings.eps_rel, solver.settings.eps_duality_gap_rel = SOLVER / 1e3, SOLVER
        solver.setup(
            sparse.csc_matrix(sign * hessian),
            sign * np.array(lp.col_cost_),
            sparse.csc_matrix(
                sparse.vstack([rows[equal], sparse.eye_array(len(least), format="csr")[pinned]])
            ),
            np.append((lower[equal] + upper[equal]) / 2, least[pinned]),
            sparse.csc_matrix(rows[~equal]),
            lower[~equal],
            upper[~equal],
            np.where(pinned, -np.inf, least),
            np.where(pinned, np.inf, most),
        )
        return np.clip(solver.result.x, least, most) if solver.solve() == piqp.PIQP_SOLVED else None
