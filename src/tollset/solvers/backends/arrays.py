"""Linear and quadratic programs that are stated as arrays, and not as Pyomo models."""

from typing import NamedTuple

import highspy
import numpy as np
import piqp
from scipy import sparse

from tollset.network.arrays import Flags, Floats, selection
from tollset.solvers.problem.tolerances import SOLVER

# An interior point that is this near to a bound is on it.
ON_BOUND = 100 * SOLVER


class LinearSolution(NamedTuple):
    """`x` is the best feasible point that was found, and `duals` are the rows' marginal costs."""

    status: highspy.HighsModelStatus
    x: Floats | None
    duals: Floats

    @property
    def is_optimal(self) -> bool:
        return bool(self.status == highspy.HighsModelStatus.kOptimal)


def linear_program(
    cost: Floats,
    rows: sparse.sparray,
    least: Floats | float,
    most: Floats | float,
    lower: Floats | float,
    upper: Floats | float,
    integer: Flags | None = None,
    **options: float,
) -> LinearSolution:
    """Minimise cost·x within least <= rows @ x <= most and lower <= x <= upper, by HiGHS."""
    rows, highs = sparse.csr_array(rows), highspy.Highs()
    (count, size), entries = rows.shape, (rows.indptr[:-1], rows.indices, rows.data)
    for option, setting in {"output_flag": False, **options}.items():
        highs.setOptionValue(option, setting)
    highs.addVars(size, np.full(size, lower, float), np.full(size, upper, float))
    highs.changeColsCost(size, np.arange(size), cost)
    highs.addRows(
        count, np.full(count, least, float), np.full(count, most, float), rows.nnz, *entries
    )
    if integer is not None:
        highs.changeColsIntegrality(size, np.arange(size), integer.astype(np.uint8))
    highs.run()
    solution = highs.getSolution()
    is_feasible = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    x = np.array(solution.col_value) if is_feasible else None
    return LinearSolution(highs.getModelStatus(), x, np.array(solution.row_dual))


def quadratic_program(
    hessian: sparse.sparray,
    gradient: Floats,
    rows: sparse.csr_array,
    least: Floats,
    most: Floats,
    lower: Floats,
    upper: Floats,
    integer: Flags | None = None,
) -> tuple[Floats, Floats] | None:
    """Minimise x·Hx / 2 + g·x within least <= rows @ x <= most and lower <= x <= upper.

    Returns x and the rows' multipliers, if it finds them. With `integer` variables, H is left out.
    """
    if integer is not None and integer.any():
        x = linear_program(gradient, rows, least, most, lower, upper, integer).x
        return None if x is None else (x, np.zeros(len(least)))
    solver = piqp_solver(hessian, gradient, rows, least, most, lower, upper)
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    result, equal, multipliers = solver.result, most - least <= SOLVER, np.zeros(len(least))
    multipliers[equal], multipliers[~equal] = result.y[: equal.sum()], result.z_u - result.z_l
    x = np.where(result.x <= lower + ON_BOUND, lower, result.x)
    return np.where(x >= upper - ON_BOUND, upper, x), multipliers


def piqp_solver(
    hessian: sparse.sparray,
    gradient: Floats,
    rows: sparse.csr_array,
    least: Floats,
    most: Floats,
    lower: Floats,
    upper: Floats,
) -> piqp.SparseSolver:
    """PIQP, set up for that program. It takes equalities and fixed variables apart."""
    equal, pinned, solver = most - least <= SOLVER, lower == upper, piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = SOLVER
    solver.settings.eps_rel, solver.settings.eps_duality_gap_rel = SOLVER / 1e3, SOLVER
    solver.setup(
        sparse.csc_matrix(hessian),
        gradient,
        sparse.csc_matrix(
            sparse.vstack([rows[equal], selection(np.flatnonzero(pinned), len(lower))])
        ),
        np.append((least[equal] + most[equal]) / 2, lower[pinned]),
        sparse.csc_matrix(rows[~equal]),
        least[~equal],
        most[~equal],
        np.where(pinned, -np.inf, lower),
        np.where(pinned, np.inf, upper),
    )
    return solver
