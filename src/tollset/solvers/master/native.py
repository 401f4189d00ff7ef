"""The native master: flow shifts along distinct route differences, in compiled code."""

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, inner, narrow, totals
from tollset.network.paths.differences import KnownDifferences, distinct, partners
from tollset.network.paths.routes import Routes
from tollset.solvers.master.choices import ChoiceShifts
from tollset.solvers.master.coordinate_descent import descend
from tollset.solvers.master.curvature import summed, times
from tollset.solvers.master.interior_point import solve_with_goals
from tollset.solvers.master.newton import Step
from tollset.solvers.master.newton_system import MOST_FACTORISED
from tollset.solvers.master.shifts import ShiftProblem, excess_of, shifted
from tollset.solvers.problem.lagrangian import Quadratic
from tollset.solvers.runtime.monitor import Monitor

# The interior-point method takes over where coordinate descent leaves this share of the error.
STALLED = 0.5
# The interior-point method takes this many shifts for each link, at most.
WORKING_SET = 2.5
# A shift is rigid if its whole range would change its cost by this many link costs.
RIGID = 1e5
# Up to so many shifts of choices cost less as rows of the matrix than as directions.
MANY_CHOICES = 20_000


class NativeMaster:
    """Each route trades flow with its pair's basic route, which it shares with its siblings.

    Routes that differ from their basic route in the same links make one shift, whatever their
    pair. The master is then a problem in a few thousand variables with nothing but bounds.
    """

    def __init__(self, routes: Routes, monitor: Monitor, known: KnownDifferences) -> None:
        self._routes, self._monitor = routes, monitor
        basic = partners(routes)
        route = np.flatnonzero(basic != np.arange(len(routes)))
        basic = basic[route]
        if (chooses := _is_choice_of_pair(routes, route, basic)).any():
            order = np.argsort(chooses, kind="stable")
            route, basic = route[order], basic[order]
        count = len(route) - np.count_nonzero(chooses)
        key = routes.key[route[:count]] - routes.key[basic[:count]]
        forward = key < -key
        first, shift = distinct(np.where(forward, key, -key))
        gains = np.where(forward[first], route[first], basic[first])
        self._matrix = known.between(routes, gains, route[first] + basic[first] - gains)
        apart = np.arange(len(route) - count)
        self._choices = (
            ChoiceShifts(routes, route[count:], basic[count:], self._matrix) if len(apart) else None
        )
        self._route, self._basic, self._shift = route, basic, np.append(shift, len(first) + apart)
        self._forward = forward = np.append(forward, np.ones(len(apart), bool))
        # A route's flow is shared equally among the shifts that can draw on it.
        draws = np.bincount(basic, minlength=len(routes))
        draws[route] += 1
        self._own, self._share = (routes.flow[r] / draws[r] for r in (route, basic))
        self._upper = totals(self._shift, np.where(forward, self._share, self._own))
        self._lower = -totals(self._shift, np.where(forward, self._own, self._share))
        self._moved = self._proposal = np.zeros(len(first) + len(apart))
        self._is_choice = routes.graph.is_choice

    def _room(self) -> tuple[Floats, Floats]:
        return self._lower - self._moved, self._upper - self._moved

    def excess(self, generalised_cost: Floats) -> float:
        reduced_cost = times(self._matrix, generalised_cost)
        if self._choices:
            reduced_cost = np.append(reduced_cost, self._choices.costs(generalised_cost))
        return excess_of(reduced_cost, self._moved, self._lower, self._upper)

    def propose(self, quadratic: Quadratic, multipliers: Floats, tolerance: float) -> Step:
        if not len(self._moved):
            return Step(np.zeros(len(quadratic.cost)), quadratic.multipliers(0.0))
        self._proposal, change, found = self._shifts(quadratic, multipliers, tolerance)
        return Step(change, found)

    def _shifts(
        self, quadratic: Quadratic, multipliers: Floats, tolerance: float
    ) -> tuple[Floats, Floats, Floats]:
        """With the change in the loads, and the multipliers."""
        (lower, upper), count = self._room(), self._matrix.shape[0]
        problem = ShiftProblem(
            self._matrix, lower[:count], upper[:count], quadratic, self._is_choice
        )
        if self._choices is None:
            shift, found = self._solve(problem, multipliers, tolerance)
            return shift, summed(shift, self._matrix), found
        if solved := self._choices.solve(
            problem, lower[count:], upper[count:], multipliers, tolerance, self._solve
        ):
            return solved
        self._matrix = narrow(sparse.vstack([self._matrix, self._choices.matrix()], format="csr"))
        self._choices = None
        return self._shifts(quadratic, multipliers, tolerance)

    def _solve(
        self, problem: ShiftProblem, multipliers: Floats, tolerance: float
    ) -> tuple[Floats, Floats]:
        shift, found, converged = descend(problem, multipliers, tolerance)
        if (converged and not len(multipliers)) or not self._monitor.remaining:
            return shift, found
        # A sweep adds up its error on the way, and multipliers that swing can hide a part of it.
        left = problem.error(shift, found)
        if left <= 2 * tolerance or left <= STALLED * problem.error(0 * shift, multipliers):
            return shift, found
        finished = _finish(problem, shift, multipliers, tolerance, self._monitor)
        # An interior point that was cut short is worse than where it started.
        return finished if finished and self._monitor.remaining else (shift, found)

    def advance(self, length: float) -> None:
        self._moved = shifted(self._moved, length * self._proposal, self._lower, self._upper)

    def routes(self) -> Routes:
        """Spread each shift over its routes, in proportion to what each has to give."""
        room = np.where(self._moved > 0, self._upper, self._lower)
        used = np.divide(self._moved, room, out=np.zeros(len(room)), where=room != 0)
        part = np.minimum(used, 1)[self._shift]
        gaining = (self._moved > 0)[self._shift] == self._forward
        gained = np.where(gaining, part * self._share, -part * self._own)
        flow = self._routes.flow.copy()
        flow[self._basic] = 0
        flow[self._route] = self._own + gained
        np.add.at(flow, self._basic, self._share - gained)
        return self._routes.carrying(flow)


def _is_choice_of_pair(routes: Routes, route: Ints, basic: Ints) -> Flags:
    """The shifts to solve apart: those of a mode, a period or a trip, once they are the bulk."""
    if routes.graph.exit_arc is None or routes.graph.nest is not None:
        return np.zeros(len(route), bool)
    found = routes.choice_arc[route] != routes.choice_arc[basic]
    if found.sum() > MANY_CHOICES:
        # A goal's own variable is a pair too, but takes no road and has no cost to hold it.
        drives = np.zeros(routes.graph.pair_count, bool)
        drives[routes.pair[np.diff(routes.start) > 1]] = True
        found &= drives[routes.pair[route]]
    return np.asarray(found & (found.sum() > MANY_CHOICES))


def _finish(
    problem: ShiftProblem, start: Floats, multipliers: Floats, tolerance: float, monitor: Monitor
) -> tuple[Floats, Floats] | None:
    """The interior-point method, on the shifts that matter most if there are too many.

    Most shifts are small sums of large ones. They stay where coordinate descent left them.
    """
    quadratic, width = problem.quadratic, problem.upper - problem.lower
    # A route that logit choice hardly uses is held in place by its own cost, far more firmly than
    # by any barrier. It follows afterwards.
    link_cost = (abs(quadratic.cost) + abs(multipliers @ quadratic.rows)).mean()
    rigid = (problem.diagonal * width > RIGID * link_cost) & (len(start) > MOST_FACTORISED)
    most = min(int(WORKING_SET * problem.matrix.shape[1]) + 500, (~rigid).sum())
    if not most:
        return None
    if most == len(start):
        return solve_with_goals(
            problem.around(0 * start, np.arange(most)), multipliers, tolerance, monitor
        )
    reduced_cost = times(problem.matrix, quadratic.cost + multipliers @ quadratic.rows)
    room = np.where(reduced_cost > 0, -problem.lower, problem.upper)
    usual = inner(abs(reduced_cost), room) / (room.sum() or 1) + 1e-300
    gain = room * (usual + abs(reduced_cost)) + (width - room) * usual / (
        1 + abs(reduced_cost) / usual
    )
    free = np.sort(np.argsort(np.where(rigid, np.inf, -gain), kind="stable")[:most])
    shift = np.where(rigid, 0, start)
    shift[free] = 0
    shift[free], found = solve_with_goals(
        problem.around(shift, free), multipliers, tolerance, monitor
    )
    if rigid.any():
        rest = problem.around(shift, np.flatnonzero(rigid))
        reduced_cost = rest.matrix @ (rest.quadratic.cost + found @ quadratic.rows)
        shift[rigid] = np.clip(-reduced_cost / rest.diagonal, rest.lower, rest.upper)
    return shift, found
