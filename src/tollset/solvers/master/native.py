"""The native master: flow shifts along distinct route differences, in compiled code.

The shifts between a pair's modes, periods and staying at home are shared by no other pair.
They outnumber the detours a hundredfold, but their own costs hold them: at given link costs, each
pair's have a closed form. So they enter Newton's quadratic program only through a few directions,
each being all pairs' response to the link costs of the solution so far. That is the method of
conjugate gradients on the choices, with the detours and the goals solved exactly beside them
(sequential subspace optimisation; Narkiss and Zibulevsky 2005). Their rows are never formed.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, inner, narrow, totals
from tollset.network.paths.differences import (
    KnownDifferences,
    differences,
    distinct,
    partners,
    whole_spans,
)
from tollset.network.paths.kernels import kernel
from tollset.network.paths.routes import Routes
from tollset.solvers.master.interior_point import MOST_FACTORISED, solve_with_goals
from tollset.solvers.master.newton import Step
from tollset.solvers.master.shifts import (
    Rows,
    ShiftProblem,
    descend,
    excess_of,
    shifted,
    summed,
    times,
    unsigned,
    weighted_squares,
)
from tollset.solvers.problem.costs import Quadratic
from tollset.solvers.runtime import Monitor

# The directions end with the first count, or once the second in a row fail to halve the excess
# cost.
MOST_DIRECTIONS, IDLE = 12, 2
# They have failed if they leave both this share of it and this multiple of the tolerance.
LEFT, NEAR = 0.2, 30
# Gauss-Seidel sweeps over each pair's own shifts, which solve a pair with one shift exactly.
LOCAL_SWEEPS = 2
# A direction that keeps less than this share of its length beside the earlier ones is rounding.
NEW = 1e-6
# A direction's bounds make its excess cost so many times that of the shifts that it stands for.
WIDE = 4

# Given guesses at the multipliers and a tolerance, the shifts and the multipliers.
Solve = Callable[[ShiftProblem, Floats, float], tuple[Floats, Floats]]
# The interior-point method takes over where coordinate descent leaves this share of the error.
STALLED = 0.5
# The interior-point method takes this many shifts for each link, at most.
WORKING_SET = 2.5
# A shift is rigid if its whole range would change its cost by this many link costs.
RIGID = 1e5
# Up to so many shifts of choices cost less as rows of the matrix than as directions.
MANY_CHOICES = 20_000


class ChoiceShifts:
    """Each moves flow from a `basic` route to a `route` that ends on another choice arc.

    `detours` has the rows of all other shifts, which leave the choices' own loads as they are.
    """

    def __init__(self, routes: Routes, route: Ints, basic: Ints, detours: sparse.csr_array) -> None:
        self._routes, self._route, self._basic = routes, route, basic
        graph, arcs = routes.graph, np.empty(2 * len(route), np.int32)
        arcs[::2], arcs[1::2] = routes.choice_arc[route], routes.choice_arc[basic]
        sign = np.tile([1.0, -1.0], len(route)) * (arcs >= 0)
        entries = sign, np.maximum(arcs, 0), np.arange(0, len(arcs) + 1, 2, dtype=np.int32)
        own = sparse.csr_array(entries, (len(route), graph.arc_count))
        own.eliminate_zeros()
        self._own = narrow(graph.on_loads(own))
        self._last = np.zeros(0), np.zeros(0)
        self._is_own = np.bincount(self._own.indices, minlength=graph.load_count) > 0
        self._shared = np.flatnonzero(~self._is_own)
        self._beside = _WithDirections(detours[:, self._shared])
        self._sweeps = LOCAL_SWEEPS if (np.diff(routes.pair[route]) == 0).any() else 1

    def __len__(self) -> int:
        return len(self._route)

    def costs(self, generalised_cost: Floats) -> Floats:
        """A step starts at the costs by which the last one was judged, so those are kept."""
        if not np.array_equal(generalised_cost, self._last[0]):
            cost = self._routes.costs(generalised_cost)
            self._last = generalised_cost, _differences(cost, self._route, self._basic)
        return self._last[1]

    def loads(self, shift: Floats) -> Floats:
        flow = _moved(shift, self._route, self._basic, len(self._routes))
        return self._routes.carrying(flow).loads()

    def matrix(self) -> sparse.csr_array:
        routes = self._routes
        return differences(routes, routes, whole_spans(routes, self._route, routes, self._basic))

    def solve(
        self,
        detours: ShiftProblem,
        lower: Floats,
        upper: Floats,
        multipliers: Floats,
        tolerance: float,
        solve: Solve,
    ) -> tuple[Floats, Floats, Floats] | None:
        """The shifts of the detours and then these, the change in the loads, and the multipliers.

        None if the directions do not suffice, as where many goals bind the choices.
        """
        model, shared = detours.quadratic, self._shared
        own, rows = model.curvature * self._is_own, model.rows[:, shared]
        stiffness = weighted_squares(self._own, own) + 1e-300
        x, y, change = np.zeros(len(self)), np.zeros(len(detours.lower)), np.zeros(len(own))
        directions, on_loads = (np.empty((MOST_DIRECTIONS, len(v))) for v in (x, change))
        widths, excesses = list[float](), list[float]()
        for count in range(MOST_DIRECTIONS + 1):
            cost = model.cost + model.curvature * change
            reduced = self.costs(cost + multipliers @ model.rows)
            excesses.append(excess := excess_of(reduced, x, lower, upper))
            if count and excess <= 2 * tolerance:
                break
            if count == MOST_DIRECTIONS or (
                count > IDLE and min(excesses[-IDLE:]) > min(excesses[1:-IDLE]) / 2
            ):
                if excess > max(LEFT * max(excesses[:2]), NEAR * tolerance):
                    return None
                break
            step = np.zeros(len(self))
            is_inside = x > lower, x < upper
            _respond(unsigned(self._own), own, stiffness, reduced, *is_inside, self._sweeps, step)
            moved = self.loads(step)
            known, weighted = len(widths), own * moved
            whole, along = np.sqrt(inner(weighted, moved)), on_loads[:known] @ weighted
            moved -= along @ on_loads[:known]
            if (length := np.sqrt(inner(own * moved, moved))) > NEW * whole:
                directions[known] = (step - along @ directions[:known]) / length
                on_loads[known] = moved / length
                widths.append(WIDE * max(excess / whole, whole))
            # Each direction has a load of its own, whose curvature is 1.
            extra, met, width = len(widths), model.rows @ change, np.array(widths)
            quadratic = Quadratic(
                np.append(cost[shared], on_loads[:extra] @ (cost * self._is_own)),
                np.append(model.curvature[shared], np.ones(extra)),
                _widened(rows, extra),
                model.below - met,
                model.above - met,
                model.penalty,
            )
            both = self._beside.matrix(on_loads[:extra, shared])
            room = np.append(detours.lower - y, -width), np.append(detours.upper - y, width)
            problem = ShiftProblem(
                both, *room, quadratic, np.append(detours.is_choice[shared], np.zeros(extra, bool))
            )
            shift, multipliers = solve(problem, multipliers, tolerance)
            y = shifted(y, shift[: len(y)], detours.lower, detours.upper)
            x += shift[len(y) :] @ directions[:extra]
            change += shift[len(y) :] @ on_loads[:extra]
            change += summed(shift[: len(y)], detours.matrix)
            if (x < lower).any() or (x > upper).any():
                within = np.clip(x, lower, upper)
                x, change = within, change - self.loads(x - within)
        return np.append(y, x), change, multipliers


class _WithDirections:
    """The detours' rows, with room below for the directions', so that they are copied only once."""

    def __init__(self, detours: sparse.csr_array) -> None:
        self._start, self._filled = detours.indptr, detours.nnz
        room = detours.nnz + MOST_DIRECTIONS * (detours.shape[1] + 1)
        self._entry, self._index = np.empty(room), np.empty(room, np.int32)
        self._entry[: self._filled], self._index[: self._filled] = detours.data, detours.indices

    def matrix(self, directions: Floats) -> sparse.csr_array:
        """Each direction also moves a load of its own. Good until the next call."""
        new = sparse.csr_array(np.hstack([directions, np.eye(len(directions))]))
        start = np.append(self._start, self._filled + new.indptr[1:]).astype(np.int32)
        entry, index = self._entry[: start[-1]], self._index[: start[-1]]
        entry[self._filled :], index[self._filled :] = new.data, new.indices
        return sparse.csr_array((entry, index, start), (len(start) - 1, new.shape[1]))


def _widened(matrix: sparse.csr_array, columns: int) -> sparse.csr_array:
    shape = matrix.shape[0], matrix.shape[1] + columns
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape)


@kernel
def _differences(cost: Floats, route: Ints, basic: Ints) -> Floats:
    found = np.empty(len(route))
    for j in range(len(route)):
        found[j] = cost[route[j]] - cost[basic[j]]
    return found


@kernel
def _moved(shift: Floats, route: Ints, basic: Ints, count: int) -> Floats:
    flow = np.zeros(count)
    for j in range(len(route)):
        flow[route[j]] += shift[j]
        flow[basic[j]] -= shift[j]
    return flow


@kernel
def _respond(
    rows: Rows,
    curvature: Floats,
    stiffness: Floats,
    reduced: Floats,
    may_fall: Flags,
    may_rise: Flags,
    sweeps: int,
    step: Floats,
) -> None:
    """The least of reduced·step and the choices' own curvature, where only present bounds hold."""
    start, load, sign = rows
    rise = np.zeros(len(curvature))
    for _ in range(sweeps):
        for j in range(len(step)):
            slope = reduced[j]
            for i in range(start[j], start[j + 1]):
                slope += sign[i] * rise[load[i]]
            moved = step[j] - slope / stiffness[j]
            if (moved < 0 and not may_fall[j]) or (moved > 0 and not may_rise[j]):
                moved = 0.0
            for i in range(start[j], start[j + 1]):
                rise[load[i]] += (moved - step[j]) * sign[i] * curvature[load[i]]
            step[j] = moved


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
