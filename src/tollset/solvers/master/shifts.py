"""The native master's quadratic program, its products on all cores, and coordinate descent.

A sweep moves one shift at a time to its own minimum. It is very cheap, but a high penalty would tie
the shifts together. So each goal takes part with a penalty about as stiff as its shifts, around a
centre that follows its multiplier. That is the proximal point method on the multipliers
(Rockafellar 1976), and ends where the high penalty would.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, inner, narrow, totals
from tollset.network.paths.kernels import in_parallel, kernel
from tollset.solvers.problem.costs import Quadratic
from tollset.solvers.problem.side_constraints import row_norms

# Fixed, so that sums are rounded alike on any number of cores.
SLICES = 2
Rows = tuple[Ints, Ints, Floats]
OVER_RELAXATION = 1.3
# At least one sweep in this many is complete.
BETWEEN = 8
# A goal's penalty is at most this multiple of its shifts' curvature. The centres move after so many
# sweeps, and progress is judged after so many.
STIFFER, RECENTRED, JUDGED = 3, 2, 32
# Multipliers of so many link costs come from goals that cannot be met. Their penalties then are the
# objective, and stay as they are.
UNATTAINABLE = 100
# The most sweeps without goals, and with them. The second take as long as an interior point would.
SWEEPS, SWEEPS_WITH_GOALS = 150, 400


def weighted_squares(matrix: sparse.csr_array, weight: Floats) -> Floats:
    """For each row, Σ weight × entry²."""
    found = np.empty(matrix.shape[0])
    in_parallel(_add_squares, len(found), matrix.nnz, unsigned(matrix), weight, found)
    return found


def times(matrix: sparse.csr_array, cost: Floats) -> Floats:
    """matrix @ cost."""
    rows, found = unsigned(matrix), np.empty(matrix.shape[0])
    in_parallel(_gather, SLICES, matrix.nnz, _cuts(rows), rows, cost, found)
    return found


def summed(shift: Floats, matrix: sparse.csr_array) -> Floats:
    """shift @ matrix."""
    rows, parts = unsigned(matrix), np.zeros((SLICES, matrix.shape[1]))
    in_parallel(_scatter, SLICES, matrix.nnz, _cuts(rows), rows, shift, parts)
    return np.asarray(parts.sum(axis=0))


def _cuts(rows: Rows) -> Ints:
    """Slices with equally many entries."""
    start = rows[0]
    middles = np.arange(1, SLICES) * int(start[-1]) // SLICES
    return np.array([0, *np.searchsorted(start, middles.astype(start.dtype)), len(start) - 1])


def unsigned(matrix: sparse.csr_array) -> Rows:
    """A matrix for a kernel. Unsigned indices spare the compiled code a test for negative ones."""
    start, index = (i.astype(np.int32, copy=False) for i in (matrix.indptr, matrix.indices))
    return start.view(np.uint32), index.view(np.uint32), matrix.data


@kernel
def _add_squares(first: int, last: int, rows: Rows, weight: Floats, found: Floats) -> None:
    start, index, entry = rows
    for row in range(first, last):
        total = 0.0
        for i in range(start[row], start[row + 1]):
            total += entry[i] ** 2 * weight[index[i]]
        found[row] = total


@kernel
def _scatter(first: int, last: int, cuts: Ints, rows: Rows, moved: Floats, parts: Floats) -> None:
    start, index, entry = rows
    for part in range(first, last):
        change = parts[part]
        for row in range(np.uint32(cuts[part]), np.uint32(cuts[part + 1])):
            amount = moved[row]
            for i in range(start[row], start[row + 1] if amount else start[row]):
                change[index[i]] += amount * entry[i]


@kernel
def _gather(first: int, last: int, cuts: Ints, rows: Rows, cost: Floats, response: Floats) -> None:
    start, index, entry = rows
    for row in range(np.uint32(cuts[first]), np.uint32(cuts[last])):
        total = 0.0
        for i in range(start[row], start[row + 1]):
            total += entry[i] * cost[index[i]]
        response[row] = total


@dataclass(frozen=True)
class ShiftProblem:
    """Minimise `quadratic` at the flow change `y @ matrix`, over `lower <= y <= upper`.

    The matrix may hold small integers, which `times` and `summed` multiply without a copy.
    """

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    quadratic: Quadratic
    is_choice: Flags

    @cached_property
    def diagonal(self) -> Floats:
        """The curvature of the costs along each shift."""
        return weighted_squares(self.matrix, self.quadratic.curvature)

    @cached_property
    def on_choices(self) -> Floats:
        """The part of that from choices other than the route, such as whether to travel."""
        curvature = self.quadratic.curvature * self.is_choice
        return weighted_squares(self.matrix, curvature) if curvature.any() else 0 * self.diagonal

    @cached_property
    def steady(self) -> Flags:
        """The shifts that a choice's own cost holds in place, whatever the others do."""
        return self.on_choices > self.diagonal / 2

    @cached_property
    def effect(self) -> sparse.csr_array:
        """What each shift does to each goal."""
        if not self.quadratic.rows.nnz:
            return sparse.csr_array((len(self.lower), len(self.quadratic.penalty)))
        # SciPy would copy the whole matrix to match the other's types.
        counted = np.flatnonzero(np.bincount(self.quadratic.rows.indices))
        return self.matrix[:, counted] @ narrow(self.quadratic.rows[:, counted].T.tocsr())

    @cached_property
    def typical_multiplier(self) -> Floats:
        """What a unit of violation may come to cost, for a goal whose multiplier is still small."""
        return np.asarray(abs(self.quadratic.cost).mean() / row_norms(self.quadratic.rows))

    def error(self, shift: Floats, multipliers: Floats) -> float:
        """What further shifts could still save, and what the goals' distance from theirs costs."""
        model = self.quadratic
        change = summed(shift, self.matrix) if shift.any() else np.zeros(len(model.cost))
        cost = model.cost + model.curvature * change + multipliers @ model.rows
        value = model.rows @ change - multipliers / model.penalty
        lower_or_near = np.where(multipliers < 0, model.below, value.clip(model.below, model.above))
        lag = abs(value - np.where(multipliers > 0, model.above, lower_or_near))
        excess = excess_of(times(self.matrix, cost), shift, self.lower, self.upper)
        return excess + inner(lag, abs(multipliers) + self.typical_multiplier)

    def around(self, shift: Floats, free: Ints) -> "ShiftProblem":
        """The problem in further changes to the `free` shifts, from the point `shift`."""
        old, change = self.quadratic, summed(shift, self.matrix)
        moved = old.rows @ change
        cost = old.cost + old.curvature * change
        quadratic = replace(old, cost=cost, below=old.below - moved, above=old.above - moved)
        lower, upper = (self.lower - shift)[free], (self.upper - shift)[free]
        return ShiftProblem(
            self.matrix[free].astype(float), lower, upper, quadratic, self.is_choice
        )


@kernel
def excess_of(reduced_cost: Floats, shift: Floats, lower: Floats, upper: Floats) -> float:
    """What the shifts would save by going all the way to their cheaper bound."""
    total = 0.0
    for j, cost in enumerate(reduced_cost):
        total += max(cost * (shift[j] - lower[j]), cost * (shift[j] - upper[j]))
    return total


def squared(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), shape=matrix.shape)


def shifted(start: Floats, step: Floats, lower: Floats, upper: Floats) -> Floats:
    """`start + step`, exactly on a bound where the step goes all the way."""
    return np.where(
        step <= lower - start, lower, np.where(step >= upper - start, upper, start + step)
    )


def descend(problem: ShiftProblem, guess: Floats, tolerance: float) -> tuple[Floats, Floats, bool]:
    """The shifts, the goals' multipliers, and whether a sweep found them good enough."""
    model, shift = problem.quadratic, np.zeros(len(problem.lower))
    penalty = model.penalty
    if (abs(guess) <= UNATTAINABLE * problem.typical_multiplier).all():
        penalty = np.minimum(penalty, STIFFER * _usual_stiffness(problem))
    give, centre = 1 / penalty - 1 / model.penalty, guess.copy()
    value = give * centre
    multipliers = penalty * (value - np.clip(value, model.below, model.above))
    converged = _sweep(
        unsigned(problem.matrix),
        unsigned(problem.effect),
        (problem.lower, problem.upper, problem.diagonal + 1e-300, shift),
        problem.steady,
        (model.curvature, model.cost.copy()),
        (model.below, model.above, penalty, value, multipliers),
        (give, centre, problem.typical_multiplier),
        tolerance,
        SWEEPS_WITH_GOALS if len(guess) else SWEEPS,
    )
    return shift, multipliers, converged


def _usual_stiffness(problem: ShiftProblem) -> Floats:
    """For each goal, the geometric mean of its shifts' curvature, in the goal's own units."""
    effect, count = problem.effect, len(problem.quadratic.penalty)
    own = np.repeat(problem.diagonal, np.diff(effect.indptr))
    curved = (own > 0) & (effect.data != 0)
    goal, logs = effect.indices[curved], np.log(own[curved] / effect.data[curved] ** 2)
    shifts = np.bincount(goal, minlength=count)
    return np.where(shifts, np.exp(totals(goal, logs, count) / np.maximum(shifts, 1)), np.inf)


@kernel
def _sweep(
    matrix: Rows,
    effects: Rows,
    shifts: tuple[Floats, Floats, Floats, Floats],
    steady: Flags,
    links: tuple[Floats, Floats],
    goals: tuple[Floats, Floats, Floats, Floats, Floats],
    proximal: tuple[Floats, Floats, Floats],
    tolerance: float,
    most: int,
) -> bool:
    start, link, sign = matrix
    goal_start, goal, effect = effects
    lower, upper, diagonal, shift = shifts
    curvature, cost = links
    below, above, penalty, value, multiplier = goals
    give, centre, typical = proximal
    active, count, complete = np.empty(len(shift), np.uint32), 0, True
    before, checked = np.inf, -JUDGED
    for sweep in range(most):
        # Between complete sweeps, steady shifts and those that rest on a bound are passed over.
        excess, kept = 0.0, 0
        for slot in range(len(shift) if complete else count):
            j = np.uint32(slot) if complete else active[slot]
            own = 0.0
            for i in range(start[j], start[j + 1]):
                own += sign[i] * cost[link[i]]
            reduced_cost, stiffness = own, diagonal[j]
            for i in range(goal_start[j], goal_start[j + 1]):
                reduced_cost += effect[i] * multiplier[goal[i]]
                stiffness += effect[i] ** 2 * penalty[goal[i]] * (multiplier[goal[i]] != 0)
            excess += max(
                reduced_cost * (shift[j] - lower[j]), reduced_cost * (shift[j] - upper[j])
            )
            moved = min(
                max(shift[j] - OVER_RELAXATION * reduced_cost / stiffness, lower[j]), upper[j]
            )
            change = moved - shift[j]
            if change == 0:
                continue
            # A step that runs into further limits is shortened to allow for their penalties.
            further = 0.0
            for i in range(goal_start[j], goal_start[j + 1]):
                k = goal[i]
                reached = value[k] + change * effect[i]
                met = (reached > above[k] >= value[k]) | (reached < below[k] <= value[k])
                further += effect[i] ** 2 * penalty[k] * met
            if further:
                reach = OVER_RELAXATION / (stiffness + further)
                moved = min(max(shift[j] - reduced_cost * reach, lower[j]), upper[j])
                change = moved - shift[j]
            shift[j], active[kept] = moved, j
            kept += not steady[j]
            for i in range(start[j], start[j + 1]):
                cost[link[i]] += change * sign[i] * curvature[link[i]]
            for i in range(goal_start[j], goal_start[j + 1]):
                k = goal[i]
                value[k] += change * effect[i]
                multiplier[k] = penalty[k] * (value[k] - min(max(value[k], below[k]), above[k]))
        for k in range(len(give)):
            lag = give[k] * (multiplier[k] - centre[k])
            excess += abs(lag) * (abs(multiplier[k]) + typical[k])
        if complete and excess <= tolerance:
            return True
        if complete and len(penalty) and sweep >= checked + JUDGED:
            # With goals another method takes over, so there is no use in sweeping on in vain.
            if excess * (excess / before) ** ((most - sweep) / (sweep - checked)) > tolerance:
                return False
            before, checked = excess, sweep
        for k in range(len(give) if (sweep + 1) % RECENTRED == 0 else 0):
            value[k] += give[k] * (multiplier[k] - centre[k])
            centre[k] = multiplier[k]
            multiplier[k] = penalty[k] * (value[k] - min(max(value[k], below[k]), above[k]))
        count, complete = kept, excess <= tolerance or (sweep + 1) % BETWEEN == 0
    return False
