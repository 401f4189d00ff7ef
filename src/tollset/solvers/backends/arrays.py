"""Small programs that are stated as arrays, for the steps of a search."""

import numpy as np
import piqp
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from tollset.network.arrays import Flags, Floats, narrow, selection
from tollset.solvers.problem.tolerances import SOLVER
from tollset.solvers.runtime.console import MIP_CHATTER, without_lines

# An interior point that is this near to a bound is on it.
ON_BOUND = 100 * SOLVER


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
        limits = LinearConstraint(narrow(rows), least, most)
        with without_lines(MIP_CHATTER):
            found = milp(
                gradient, constraints=limits, integrality=integer, bounds=Bounds(lower, upper)
            )
        return None if found.x is None else (found.x, np.zeros(len(least)))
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
