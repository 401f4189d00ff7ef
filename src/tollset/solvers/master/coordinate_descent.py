"""The shift problem by coordinate descent: one shift at a time, each to its own minimum.

A sweep is very cheap, but a high penalty would tie the shifts together. So each goal takes part
with a penalty about as stiff as its shifts, around a centre that follows its multiplier. That is
the proximal point method on the multipliers (Rockafellar 1976), and ends where the high penalty
would.
"""

import numpy as np

from tollset.network.arrays import Flags, Floats, totals
from tollset.network.paths.kernels import kernel
from tollset.solvers.master.curvature import Rows, unsigned
from tollset.solvers.master.shifts import ShiftProblem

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
