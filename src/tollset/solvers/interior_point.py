"""The shift problem with goals: a primal-dual interior-point method.

High penalties make single shifts zigzag, so all shifts move at once. Each Newton system is solved
by conjugate gradients, with a preconditioner that holds the goal rows exactly. The work then does
not grow with the penalties, and the multiplier loop can raise them until it converges in a few
updates.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from tollset.network.arrays import Floats, inner
from tollset.solvers.shifts import ShiftProblem, squared

MOST_ITERATIONS = 40
MOST_CG_STEPS = 150
MOST_EXACT_ROWS = 2000
STATS = [0, 0, 0]
I = dict(r1=1e-3, r2=0.1, hi=100, lo=30, snap=1e-4)


def solve_with_goals(
    problem: ShiftProblem, multipliers: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """The shifts and the goals' multipliers, from a guess at the multipliers."""
    path = _CentralPath(problem, multipliers, tolerance)
    STATS[0] += 1
    for _ in range(MOST_ITERATIONS):
        STATS[1] += 1
        if path.iterate(tolerance):
            break
    return path.solution()


class _CentralPath:
    """Pairs `slack * dual = 0` stand in one array: lower bounds, upper bounds, then goal limits.

    Each finite limit of a goal is a row `rows @ y - limit - dual / penalty + slack = 0`. An equality
    is one row with no slack and a free multiplier.
    """

    def __init__(self, problem: ShiftProblem, multipliers: Floats, tolerance: float) -> None:
        self.problem, quadratic = problem, problem.quadratic
        self.count = n = len(problem.lower)
        self.width = problem.upper - problem.lower
        self.transposed = problem.matrix.T.tocsr()
        rows = problem.effect.T.tocsr()
        # Goals that no shift can bring to a limit, or move at all, keep their multipliers.
        middle, span = rows @ (problem.lower + self.width / 2), abs(rows) @ (self.width / 2)
        equal = (quadratic.below == quadratic.above) & (span > 0)
        high = np.flatnonzero((middle + span > quadratic.above) & (span > 0) & ~equal)
        low = np.flatnonzero((middle - span < quadratic.below) & (span > 0) & ~equal)
        self.resting = np.where(span > 0, 0, quadratic.multipliers(0.0))
        self.goal = np.concatenate([high, low, np.flatnonzero(equal)])
        self.sided = sided = len(high) + len(low)
        self.sign = np.ones(len(self.goal))
        self.sign[len(high) : sided] = -1
        self.rows = sparse.csr_array(sparse.diags_array(self.sign) @ rows[self.goal])
        self.columns, self.squares = self.rows.T.tocsr(), squared(self.rows)
        self.limit = np.where(
            self.sign > 0, quadratic.above[self.goal], -quadratic.below[self.goal]
        )
        self.give = 1 / quadratic.penalty[self.goal]

        # Start near the current flows, as far inside as their distance from the solution warrants.
        guess = self.sign * multipliers[self.goal]
        guess[:sided] = np.maximum(guess[:sided], 0)
        self.base = problem.matrix @ quadratic.cost
        rate = self.base + self.columns @ guess
        room = self.limit + self.give * guess
        missed = np.where((guess != 0) | (room < 0), abs(room), 0)
        missed[sided:] = abs(room[sided:])
        price = abs(guess) + np.minimum(missed / self.give, abs(quadratic.cost).mean())
        excess = np.maximum(-rate * problem.lower, -rate * problem.upper).sum()
        level = max(excess + inner(missed, price), tolerance) / (n + sided)
        self.proximal = 1e-6 * problem.diagonal + 1e-3 * tolerance / n / self.width**2
        stiffness = problem.diagonal + self.proximal
        inset = np.minimum(self.width / 4, level / (abs(rate) + np.sqrt(level * stiffness)))
        self.shift = np.clip(0, problem.lower + inset, problem.upper - inset)
        compliance = (self.squares @ (1 / (stiffness + level / inset**2)) + self.give)[:sided]
        floor = level / (guess[:sided] + np.sqrt(level / compliance))
        goal_slack = np.maximum((room - self.rows @ self.shift)[:sided], floor)
        self.slack = np.concatenate(
            [
                np.maximum(self.shift - problem.lower, inset),
                np.maximum(problem.upper - self.shift, inset),
                goal_slack,
            ]
        )
        self.dual = level / self.slack
        self.dual[2 * n :] = np.maximum(self.dual[2 * n :], guess[:sided])
        self.free = guess[sided:]
        self.damping, self.damped = (
            I["r1"],
            problem.diagonal + I["r2"] * np.median(problem.diagonal),
        )
        self.effort = 0

    def _multipliers(self) -> Floats:
        return np.concatenate([self.dual[2 * self.count :], self.free])

    def _curve(self, shift: Floats) -> Floats:
        change = self.problem.quadratic.curvature * (self.transposed @ shift)
        return np.asarray(self.problem.matrix @ change)

    def iterate(self, tolerance: float) -> bool:
        """One predictor-corrector step. True if the point was already good enough."""
        n, sided, slack, dual = self.count, self.sided, self.slack, self.dual
        multipliers = self._multipliers()
        rate = self.base + self._curve(self.shift) + self.proximal * self.shift
        rate += self.columns @ multipliers
        residual = self.rows @ self.shift - self.limit - self.give * multipliers
        residual[:sided] += slack[2 * n :]
        products = slack * dual
        excess = np.maximum(rate * slack[:n], -rate * slack[n : 2 * n]).sum()
        price = abs(multipliers) + abs(self.problem.quadratic.cost).mean() * 0
        error = excess + products[2 * n :].sum() + inner(abs(residual), price)
        if error <= tolerance:
            return True

        if self.effort:
            self.damping = max(
                self.damping
                * (4 if self.effort > I["hi"] else 0.25 if self.effort < I["lo"] else 1),
                1e-9,
            )
        self.effort = 0
        ratio = dual / slack
        barrier = self.proximal + self.damping * self.damped + ratio[:n] + ratio[n : 2 * n]
        weight = self.give.copy()
        weight[:sided] += 1 / ratio[2 * n :]
        weight = 1 / weight
        solve = self._newton_system(barrier, weight)
        accuracy = 0.1 * max(products.sum(), tolerance)

        def direction(aim: Floats, guess: Floats | None, accuracy: float) -> tuple[Floats, ...]:
            """The step after which `slack * dual` would be `aim`."""
            pull = aim / slack
            shifted = residual.copy()
            shifted[:sided] += aim[2 * n :] / dual[2 * n :] - slack[2 * n :]
            right = pull[:n] - pull[n : 2 * n] - rate - self.columns @ (weight * shifted)
            step = solve(right, guess, accuracy)
            goal_step = weight * (self.rows @ step + shifted)
            goal_slack = (aim - products)[2 * n :] - slack[2 * n :] * goal_step[:sided]
            slack_step = np.concatenate([step, -step, goal_slack / dual[2 * n :]])
            return step, slack_step, pull - dual - ratio * slack_step, goal_step[sided:]

        def longest(slack_step: Floats, dual_step: Floats) -> float:
            return float(-1 / min((slack_step / slack).min(), (dual_step / dual).min(), -1e-9))

        step, slack_step, dual_step, _ = direction(np.zeros(len(slack)), None, 10 * accuracy)
        length = min(1, longest(slack_step, dual_step))
        reached = inner(slack + length * slack_step, dual + length * dual_step)
        level = max((reached / products.sum()) ** 2 * products.sum(), 0.2 * tolerance) / len(slack)
        aim = level - length * slack_step * dual_step
        step, slack_step, dual_step, free_step = direction(aim, step, accuracy)
        length = min(1, 0.995 * longest(slack_step, dual_step))
        if not np.isfinite(step).all():
            return True
        self.shift = self.shift + length * step
        self.slack, self.dual = slack + length * slack_step, dual + length * dual_step
        self.free = self.free + length * free_step
        return False

    def _newton_system(
        self, barrier: Floats, weight: Floats
    ) -> Callable[[Floats, Floats | None, float], Floats]:
        inverse = 1 / (barrier + self.problem.diagonal)
        stiffness = weight * (self.squares @ inverse)
        exact = np.argsort(-stiffness)[: min(int((stiffness > 0.5).sum()), MOST_EXACT_ROWS)]
        rows = self.rows[exact]
        scaled = sparse.csr_array(rows.multiply(inverse)).T
        core = (rows @ scaled).toarray()
        core[np.diag_indices_from(core)] = core.diagonal() * (1 + 1e-13) + 1 / weight[exact]
        factor = lapack.dpotrf(core.T, lower=True, overwrite_a=True)[0] if len(exact) else core

        def precondition(vector: Floats) -> Floats:
            plain = inverse * vector
            if len(exact):
                plain -= scaled @ lapack.dpotrs(factor, rows @ plain, lower=True)[0]
            return plain

        def product(vector: Floats) -> Floats:
            goals = self.columns @ (weight * (self.rows @ vector))
            return np.asarray(self._curve(vector) + barrier * vector + goals)

        # A residual in the rate of a shift costs at most this much flow times that residual.
        exposure = np.minimum(self.slack[: self.count], self.slack[self.count : 2 * self.count])

        def solve(right: Floats, guess: Floats | None, accuracy: float) -> Floats:
            step = np.zeros(len(right)) if guess is None else guess.copy()
            residual = right.copy() if guess is None else right - product(step)
            search, size = np.zeros(len(right)), 1.0
            for _ in range(MOST_CG_STEPS):
                STATS[2] += 1
                self.effort += 1
                improved = precondition(residual)
                size, previous = inner(residual, improved), size
                if size <= 0:
                    break
                search = improved + size / previous * search
                image = product(search)
                length = size / inner(search, image)
                step += length * search
                residual -= length * image
                if inner(abs(residual), exposure) <= accuracy:
                    break
            return step

        return solve

    def solution(self) -> tuple[Floats, Floats]:
        """The last point, with whatever is clearly headed for a bound put on it."""
        n, problem = self.count, self.problem
        stiffness = np.tile(problem.diagonal + self.proximal, 2)
        slack, dual = self.slack[: 2 * n], self.dual[: 2 * n]
        resting = (slack * stiffness < I["snap"] * dual) & (slack < 0.01 * np.tile(self.width, 2))
        shift = np.where(resting[n:], problem.upper, self.shift)
        shift = np.clip(np.where(resting[:n], problem.lower, shift), problem.lower, problem.upper)
        found = self._multipliers()
        compliance = self.squares @ (1 / (stiffness[:n] + (dual / slack).reshape(2, n).sum(axis=0)))
        idle = (found * (compliance + self.give))[: self.sided] < 0.01 * self.slack[2 * n :]
        found[: self.sided][idle] = 0
        return shift, self.resting + np.bincount(self.goal, self.sign * found, len(self.resting))
