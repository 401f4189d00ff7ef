"""The interior-point method's linear systems, by preconditioned conjugate gradients.

The matrix is the costs' curvature, plus a diagonal barrier, plus the goal rows times their weights.
The preconditioner holds the stiff goal rows exactly, by Woodbury's identity, and the diagonal of
the rest. Penalties therefore do not slow the iterations.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from tollset.network.arrays import Floats, inner
from tollset.solvers.master.shifts import ShiftProblem, squared

MOST_STEPS = 150
# Rows that outweigh the diagonal by this factor are held exactly.
STIFF, MOST_EXACT_ROWS = 10, 3000
# Many shifts can stand in for each other, which makes the matrix nearly singular. It is damped
# more when solves take over SLOW steps between factorisations, and less when under QUICK.
QUICK, SLOW = 30, 100
# Up to this many shifts, factorising the whole matrix is as quick, and needs no damping.
MOST_FACTORISED = 150


def newton_system(problem: ShiftProblem, rows: sparse.csr_array) -> "NewtonSystem":
    return (DenseSystem if len(problem.lower) <= MOST_FACTORISED else NewtonSystem)(problem, rows)


class NewtonSystem:
    def __init__(self, problem: ShiftProblem, rows: sparse.csr_array) -> None:
        self.problem, self.rows = problem, rows
        self.columns, self.squares = rows.T.tocsr(), squared(rows)
        self._transposed = problem.matrix.T.tocsr()
        self.typical_stiffness = problem.diagonal + 0.1 * np.median(problem.diagonal) + 1e-300
        self._damping, self._steps = 1e-3, QUICK

    def curve(self, shift: Floats) -> Floats:
        """How the costs of all shifts respond to a shift."""
        change = self.problem.quadratic.curvature * (self._transposed @ shift)
        return np.asarray(self.problem.matrix @ change)

    def factorise(self, barrier: Floats, weight: Floats) -> None:
        factor = 4 if self._steps > SLOW else 0.25 if self._steps < QUICK else 1
        self._damping, self._steps = min(max(self._damping * factor, 1e-9), 0.1), 0
        self._barrier, self._weight = barrier + self._damping * self.typical_stiffness, weight
        self._inverse = 1 / (self._barrier + self.problem.diagonal)
        stiffness = weight * (self.squares @ self._inverse)
        exact = np.argsort(-stiffness, kind="stable")[
            : min((stiffness > STIFF).sum(), MOST_EXACT_ROWS)
        ]
        self._exact = self.rows[exact]
        entries = self._exact.data * self._inverse[self._exact.indices]
        pattern = self._exact.indices, self._exact.indptr
        self._scaled = sparse.csr_array((entries, *pattern), shape=self._exact.shape).T
        if len(exact):
            core = (self._exact @ self._scaled).toarray()
            core[np.diag_indices_from(core)] = core.diagonal() * (1 + 1e-13) + 1 / weight[exact]
            self._factor = lapack.dpotrf(core.T, lower=True, overwrite_a=True)[0]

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
        return np.asarray(self.curve(vector) + self._barrier * vector + goals)

    def _precondition(self, vector: Floats) -> Floats:
        plain = self._inverse * vector
        if self._exact.shape[0]:
            plain -= self._scaled @ lapack.dpotrs(self._factor, self._exact @ plain, lower=True)[0]
        return plain


class DenseSystem(NewtonSystem):
    """The same matrix as RᵀR, by a QR factorisation of its square root.

    Forming the matrix itself would lose the curvature in the rounding of the penalties.
    """

    def __init__(self, problem: ShiftProblem, rows: sparse.csr_array) -> None:
        super().__init__(problem, rows)
        root = self._transposed[np.diff(self._transposed.indptr) > 0].toarray()
        root *= np.sqrt(problem.quadratic.curvature[np.diff(self._transposed.indptr) > 0])[:, None]
        self._costs, self._goals = np.linalg.qr(root, mode="r"), rows.toarray()

    def factorise(self, barrier: Floats, weight: Floats) -> None:
        root = [self._goals * np.sqrt(weight)[:, None], self._costs, np.diag(np.sqrt(barrier))]
        self._factor = np.linalg.qr(np.vstack(root), mode="r")

    def solve(
        self, right: Floats, guess: Floats | None, exposure: Floats, accuracy: float
    ) -> Floats:
        return np.asarray(lapack.dpotrs(self._factor, right)[0])
