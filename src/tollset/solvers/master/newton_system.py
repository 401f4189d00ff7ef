"""The interior-point method's linear systems, by preconditioned conjugate gradients.

The matrix is the costs' curvature, plus a diagonal barrier, plus the goal rows times their weights.
The preconditioner holds the stiff goal rows exactly, by Woodbury's identity, and the diagonal of
the rest. Penalties therefore do not slow the iterations.

With elastic demand or modes nearly all shifts are steady, and their diagonal serves them well. The
few others then cause the iterations, so their links are held exactly too.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from tollset.network.arrays import Floats, inner
from tollset.solvers.master.curvature import summed, times
from tollset.solvers.master.shifts import ShiftProblem, squared

MOST_STEPS = 150
# Rows that outweigh the diagonal by this factor are held exactly.
STIFF, MOST_EXACT_ROWS = 10, 3000
# Where steady shifts make up this share of the matrix, a step costs so much that more rows are.
MOSTLY_STEADY, BARELY_STIFF = 0.7, 0.3
# With this share of its entries, a matrix fills in so far that a dense factorisation is quicker.
DENSE = 0.05
# Many shifts can stand in for each other, which makes the matrix nearly singular. It is damped
# more when solves take over SLOW steps between factorisations, and less when under QUICK.
QUICK, SLOW = 30, 100
LEAST_DAMPING, FIRST_DAMPING, MOST_DAMPING = 1e-9, 1e-3, 0.1
# A shift over links of constant cost counts as having this share of the median curvature.
FLAT = 0.1
# This share of the diagonal keeps rounding from making a factorised matrix indefinite.
RIDGE = 1e-13
# Up to this many shifts, factorising the whole matrix is as quick, and needs no damping.
MOST_FACTORISED = 150


def newton_system(problem: ShiftProblem, rows: sparse.csr_array) -> "NewtonSystem":
    if len(problem.lower) <= MOST_FACTORISED:
        return DenseSystem(problem, rows)
    mostly_steady = (
        np.diff(problem.matrix.indptr) @ problem.steady > MOSTLY_STEADY * problem.matrix.nnz
    )
    return (SteadySystem if mostly_steady else NewtonSystem)(problem, rows)


class NewtonSystem:
    def __init__(self, problem: ShiftProblem, rows: sparse.csr_array) -> None:
        self.problem, self.rows, self.squares = problem, rows, squared(rows)
        self.columns = rows.T
        on_roads = np.maximum(problem.diagonal - problem.on_choices, 0)
        floor = FLAT * np.median(on_roads) + 1e-300
        self.typical_stiffness, self._damped = problem.diagonal + floor, on_roads + floor
        self._damping, self._steps = FIRST_DAMPING, QUICK

    def factorise(self, barrier: Floats, weight: Floats) -> None:
        factor = 4 if self._steps > SLOW else 0.25 if self._steps < QUICK else 1
        self._damping = min(max(self._damping * factor, LEAST_DAMPING), MOST_DAMPING)
        self._steps = 0
        self._barrier, self._weight = barrier + self._damping * self._damped, weight
        self._inverse, self._exact, exact_weight = self._split()
        if len(exact_weight):
            entries = self._exact.data * self._inverse[self._exact.indices]
            pattern = self._exact.indices, self._exact.indptr
            self._scaled = sparse.csr_array((entries, *pattern), shape=self._exact.shape).T
            core = self._exact @ self._scaled
            self._solve_core = self._factorised(core, RIDGE * core.diagonal() + 1 / exact_weight)

    def _split(self) -> tuple[Floats, sparse.csr_array, Floats]:
        """The preconditioner: one over its diagonal, and its exact rows with their weights."""
        inverse = 1 / (self._barrier + self.problem.diagonal)
        stiffness = self._weight * (self.squares @ inverse)
        count = min((stiffness > STIFF).sum(), MOST_EXACT_ROWS)
        exact = np.argsort(-stiffness, kind="stable")[:count]
        return inverse, self.rows[exact], self._weight[exact]

    def _factorised(self, core: sparse.csr_array, diagonal: Floats) -> Callable[[Floats], Floats]:
        dense = core.toarray()
        dense[np.diag_indices_from(dense)] += diagonal
        factor = lapack.dpotrf(dense.T, lower=True, overwrite_a=True)[0]
        # For one vector, this is several times as quick as `dpotrs`.
        return lambda right: blas.dtrsv(
            factor, blas.dtrsv(factor, right, lower=1), lower=1, trans=1
        )

    def solve(
        self, right: Floats, guess: Floats | None, exposure: Floats, accuracy: float
    ) -> Floats:
        """Iterate until the residual, weighted by `exposure`, is within the accuracy."""
        step = np.zeros(len(right)) if guess is None else guess.copy()
        residual = right.copy() if guess is None else right - self._times(step)
        search, size = np.zeros(len(right)), 1.0
        for _ in range(MOST_STEPS):
            self._steps += 1
            improved = self._precondition(residual)
            size, previous = inner(residual, improved), size
            if not size > 0:
                break
            search = improved + size / previous * search
            image = self._times(search)
            if not (curvature := inner(search, image)) > 0:
                break
            step += size / curvature * search
            residual -= size / curvature * image
            if inner(abs(residual), exposure) <= accuracy:
                break
        return step

    def _times(self, vector: Floats) -> Floats:
        goals = self.columns @ (self._weight * (self.rows @ vector))
        return np.asarray(self.rise_in_costs(vector) + self._barrier * vector + goals)

    def rise_in_costs(self, shift: Floats) -> Floats:
        """A C Aᵀ shift, where C is the curvature of the loads' costs."""
        matrix = self.problem.matrix
        return times(matrix, self.problem.quadratic.curvature * summed(shift, matrix))

    def _precondition(self, vector: Floats) -> Floats:
        plain = self._inverse * vector
        if self._exact.shape[0]:
            plain -= self._scaled @ self._solve_core(self._exact @ plain)
        return plain


class SteadySystem(NewtonSystem):
    """Each link is a row too, over the shifts that are not steady, with its curvature as weight."""

    def __init__(self, problem: ShiftProblem, rows: sparse.csr_array) -> None:
        super().__init__(problem, rows)
        links = sparse.csr_array((sparse.diags_array(1.0 * ~problem.steady) @ problem.matrix).T)
        moved = (np.diff(links.indptr) > 0) & (problem.quadratic.curvature > 0)
        self._held = sparse.vstack([rows, links[moved]], format="csr")
        self._held_squares, self._slopes = squared(self._held), problem.quadratic.curvature[moved]

    def _split(self) -> tuple[Floats, sparse.csr_array, Floats]:
        inverse = 1 / (self._barrier + self.problem.diagonal * self.problem.steady)
        weight = np.append(self._weight, self._slopes)
        exact = np.flatnonzero(weight * (self._held_squares @ inverse) > BARELY_STIFF)
        return inverse, self._held[exact], weight[exact]

    def _factorised(self, core: sparse.csr_array, diagonal: Floats) -> Callable[[Floats], Floats]:
        if core.nnz > DENSE * len(diagonal) ** 2:
            return super()._factorised(core, diagonal)
        matrix = sparse.csc_array(core + sparse.diags_array(diagonal))
        symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        solve: Callable[[Floats], Floats] = splu(matrix, "MMD_AT_PLUS_A", **symmetric).solve
        return solve


class DenseSystem(NewtonSystem):
    """The same matrix as RᵀR, by a QR factorisation of its square root.

    Forming the matrix itself would lose the curvature in the rounding of the penalties.
    """

    def __init__(self, problem: ShiftProblem, rows: sparse.csr_array) -> None:
        super().__init__(problem, rows)
        moved = np.unique(problem.matrix.indices)
        root = (problem.matrix[:, moved].toarray() * np.sqrt(problem.quadratic.curvature[moved])).T
        self._costs, self._goals = np.linalg.qr(root, mode="r"), rows.toarray()

    def factorise(self, barrier: Floats, weight: Floats) -> None:
        root = [self._goals * np.sqrt(weight)[:, None], self._costs, np.diag(np.sqrt(barrier))]
        self._factor = np.linalg.qr(np.vstack(root), mode="r")

    def solve(
        self, right: Floats, guess: Floats | None, exposure: Floats, accuracy: float
    ) -> Floats:
        return np.asarray(lapack.dpotrs(self._factor, right)[0])
