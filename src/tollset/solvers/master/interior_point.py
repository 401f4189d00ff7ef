"""The shift problem with goals: a primal-dual interior-point method.

High penalties make single shifts zigzag, so all shifts move at once. The work does not grow with
the penalties, and the multiplier loop can raise them until it converges in a few updates.

Conjugate gradients solve with the costs' curvature, plus a barrier, plus the weighted goal rows.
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
from tollset.solvers.master.shifts import ShiftProblem, squared, summed, times
from tollset.solvers.runtime import Monitor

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
MOST_ITERATIONS = 50
# A slack is rounded to zero when its own Newton step would overshoot by this factor.
CLEARLY = 100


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


def solve_with_goals(
    problem: ShiftProblem, multipliers: Floats, tolerance: float, monitor: Monitor
) -> tuple[Floats, Floats]:
    """The shifts and the goals' multipliers, from a guess at the multipliers."""
    path = _CentralPath(problem, multipliers, tolerance)
    best, least_error, idle = path.point(rounded=False), np.inf, 0
    for _ in range(MOST_ITERATIONS):
        if (slackness := path.slackness()) <= 5 * tolerance:
            point = path.point(rounded=True)
            error = path.error(*point)
            idle = 0 if error < 0.7 * least_error else idle + 1
            if error < least_error:
                best, least_error = point, error
            if error <= tolerance or idle >= 4:
                break
        if not monitor.remaining or not path.step(
            0.1 * max(slackness, tolerance), 1e-4 * tolerance
        ):
            break
    if least_error > 10 * tolerance and path.error(*path.point(rounded=False)) < least_error:
        best = path.point(rounded=False)
    return best[0], path.by_goal(best[1])


class _CentralPath:
    """Pairs with `slack * dual = 0` stand in one array: lower bounds, upper bounds, goal limits.

    Each finite limit of a goal is a row `rows @ y - limit - give * dual + slack = 0`, where give is
    one over the penalty. An equality is one row with no slack and a `free` multiplier.
    """

    def __init__(self, problem: ShiftProblem, multipliers: Floats, tolerance: float) -> None:
        self.problem, self.count = problem, len(problem.lower)
        self.width = problem.upper - problem.lower
        self.base = problem.matrix @ problem.quadratic.cost
        self._choose_rows()
        self.system = newton_system(problem, self.rows)
        # Flat directions need some curvature, but so little that it cannot show in the excess.
        self.proximal = 1e-3 * tolerance / self.count / self.width**2
        self._start(self.sign * multipliers[self.goal], tolerance)

    def _choose_rows(self) -> None:
        """Limits that no shift can reach are left out, and goals that none can move are settled."""
        problem, goals, effect = self.problem, self.problem.quadratic, self.problem.effect.T.tocsr()
        middle, span = effect @ (problem.lower + self.width / 2), abs(effect) @ (self.width / 2)
        equal = (goals.below == goals.above) & (span > 0)
        high = np.flatnonzero((middle + span > goals.above) & (span > 0) & ~equal)
        low = np.flatnonzero((middle - span < goals.below) & (span > 0) & ~equal)
        self.settled = np.where(span > 0, 0, goals.multipliers(0.0))
        self.goal = np.concatenate([high, low, np.flatnonzero(equal)])
        self.sided = len(high) + len(low)
        self.sign = np.ones(len(self.goal))
        self.sign[len(high) : self.sided] = -1
        self.rows = sparse.csr_array(sparse.diags_array(self.sign) @ effect[self.goal])
        self.limit = np.where(self.sign > 0, goals.above[self.goal], -goals.below[self.goal])
        self.inverse_penalty = 1 / goals.penalty[self.goal]
        self.typical_multiplier = problem.typical_multiplier[self.goal]

    def _start(self, guess: Floats, tolerance: float) -> None:
        """Near the current flows, as far inside as their distance from the solution warrants."""
        problem, sided = self.problem, self.sided
        guess[:sided] = np.maximum(guess[:sided], 0)
        reduced_cost = self.base + guess @ self.rows
        room = self.limit + self.inverse_penalty * guess
        missed = np.where((guess != 0) | (room < 0), abs(room), 0)
        missed[sided:] = abs(room[sided:])
        error = inner(
            missed, abs(guess) + np.minimum(missed / self.inverse_penalty, self.typical_multiplier)
        )
        error += np.maximum(-reduced_cost * problem.lower, -reduced_cost * problem.upper).sum()
        barrier = max(error, tolerance) / (self.count + sided)
        stiffness = problem.diagonal + self.proximal
        inset = np.minimum(
            self.width / 4, barrier / (abs(reduced_cost) + np.sqrt(barrier * stiffness))
        )
        self.shift = np.clip(0, problem.lower + inset, problem.upper - inset)
        compliance = (
            self.system.squares @ (1 / (stiffness + barrier / inset**2)) + self.inverse_penalty
        )[:sided]
        goal_inset = barrier / (guess[:sided] + np.sqrt(barrier / compliance))
        of_rows = room - self.rows @ self.shift
        slacks = self.shift - problem.lower, problem.upper - self.shift, of_rows
        self.slack = np.maximum(
            np.concatenate(slacks)[: 2 * self.count + sided],
            np.concatenate([inset, inset, goal_inset]),
        )
        self.dual, self.free = barrier / self.slack, guess[sided:]
        self.dual[2 * self.count :] = np.maximum(self.dual[2 * self.count :], guess[:sided])

    def slackness(self) -> float:
        return inner(self.slack, self.dual)

    def _residuals(self, shift: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        """The cost of each shift, and how far each row lies past its limit."""
        reduced_cost = (
            self.base + self.system.rise_in_costs(shift) + self.system.columns @ multipliers
        )
        return reduced_cost, self.rows @ shift - self.limit - self.inverse_penalty * multipliers

    def error(self, shift: Floats, multipliers: Floats) -> float:
        """The distance from the solution, in the same terms as the excess cost."""
        reduced_cost, past = self._residuals(shift, multipliers)
        excess = np.maximum(
            reduced_cost * (shift - self.problem.lower), reduced_cost * (shift - self.problem.upper)
        )
        over = np.append(np.maximum(past[: self.sided], 0), abs(past[self.sided :]))
        of_routes = float(excess.sum()) + inner(abs(past), abs(multipliers))
        return of_routes + inner(over, self.typical_multiplier)

    def step(self, accuracy: float, least_slackness: float) -> bool:
        """One step of Mehrotra's predictor and corrector. False if the arithmetic gives out."""
        n, sided, slack, dual = self.count, self.sided, self.slack, self.dual
        reduced_cost, past = self._residuals(*self.point(rounded=False))
        reduced_cost += self.proximal * self.shift
        ratio = dual / slack
        weight = 1 / (self.inverse_penalty + np.append(1 / ratio[2 * n :], 0 * self.free))
        self.system.factorise(self.proximal + ratio[:n] + ratio[n : 2 * n], weight)
        # A residual in the rate of a shift costs about this much flow times that residual.
        exposure = np.minimum(slack[:n], slack[n : 2 * n])

        def direction(aim: Floats, guess: Floats | None, accuracy: float) -> tuple[Floats, ...]:
            """The step after which `slack * dual` would be `aim`."""
            pull = aim / slack
            pushed = past + np.append(aim[2 * n :] / dual[2 * n :], 0 * self.free)
            right = (
                pull[:n] - pull[n : 2 * n] - reduced_cost - self.system.columns @ (weight * pushed)
            )
            step = self.system.solve(right, guess, exposure, accuracy)
            goal_step = weight * (self.rows @ step + pushed)
            goal_slack = (pull[2 * n :] - dual[2 * n :] - goal_step[:sided]) / ratio[2 * n :]
            slack_step = np.concatenate([step, -step, goal_slack])
            return step, slack_step, pull - dual - ratio * slack_step, goal_step[sided:]

        def longest(slack_step: Floats, dual_step: Floats) -> float:
            return float(-1 / min((slack_step / slack).min(), (dual_step / dual).min(), -1e-9))

        step, slack_step, dual_step, _ = direction(np.zeros(len(slack)), None, 10 * accuracy)
        length, now = min(1, longest(slack_step, dual_step)), self.slackness()
        reached = inner(slack + length * slack_step, dual + length * dual_step)
        barrier = max(reached**2 / now, 0.03 * now, least_slackness) / len(slack)
        aim = barrier - length * slack_step * dual_step
        step, slack_step, dual_step, free_step = direction(aim, step, accuracy)
        if not (np.isfinite(slack_step).all() and np.isfinite(dual_step).all()):
            return False
        length = min(1, 0.995 * longest(slack_step, dual_step))
        self.shift, self.free = self.shift + length * step, self.free + length * free_step
        self.slack, self.dual = slack + length * slack_step, dual + length * dual_step
        return True

    def point(self, rounded: bool) -> tuple[Floats, Floats]:
        """Shifts and multipliers; if `rounded`, what is clearly headed for a bound is put on it."""
        n, problem = self.count, self.problem
        shift, found = np.clip(self.shift, problem.lower, problem.upper), self.dual[2 * n :]
        if rounded:
            slack, dual = self.slack[: 2 * n].reshape(2, n), self.dual[: 2 * n].reshape(2, n)
            stiffness = self.system.typical_stiffness
            resting = (CLEARLY * slack * stiffness < dual) & (slack < 0.01 * self.width)
            shift = np.where(resting[0], problem.lower, np.where(resting[1], problem.upper, shift))
            compliance = self.system.squares @ (1 / (stiffness + (dual / slack).sum(axis=0)))
            idle = (
                CLEARLY * found * (compliance + self.inverse_penalty)[: self.sided]
                < self.slack[2 * n :]
            )
            found = np.where(
                idle & (found < 1e-3 * self.typical_multiplier[: self.sided]), 0, found
            )
        return shift, np.append(found, self.free)

    def by_goal(self, multipliers: Floats) -> Floats:
        return self.settled + np.bincount(self.goal, self.sign * multipliers, len(self.settled))
