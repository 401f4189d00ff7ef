"""The shifts between a pair's modes, periods and staying at home, which no other pair shares.

They outnumber the detours a hundredfold, but their own costs hold them: at given link costs, each
pair's have a closed form. So they enter Newton's quadratic program only through a few directions,
each being all pairs' response to the link costs of the solution so far. That is the method of
conjugate gradients on the choices, with the detours and the goals solved exactly beside them
(sequential subspace optimisation; Narkiss and Zibulevsky 2005). Their rows are never formed.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, inner, narrow
from tollset.network.paths.differences import differences, whole_spans
from tollset.network.paths.kernels import kernel
from tollset.network.paths.routes import Routes
from tollset.solvers.master.curvature import Rows, summed, unsigned, weighted_squares
from tollset.solvers.master.shifts import ShiftProblem, excess_of, shifted
from tollset.solvers.problem.lagrangian import Quadratic

# The directions end with the first count, or once the second in a row fail to halve the excess
# cost.
MOST_DIRECTIONS, IDLE = 12, 2
# They have failed if they leave both this share of it and this multiple of the tolerance.
STALLED, NEAR = 0.2, 30
# Gauss-Seidel sweeps over each pair's own shifts, which solve a pair with one shift exactly.
LOCAL_SWEEPS = 2
# A direction that keeps less than this share of its length beside the earlier ones is rounding.
NEW = 1e-6
# A direction's bounds make its excess cost so many times that of the shifts that it stands for.
WIDE = 4

# Given guesses at the multipliers and a tolerance, the shifts and the multipliers.
Solve = Callable[[ShiftProblem, Floats, float], tuple[Floats, Floats]]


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
                if excess > max(STALLED * max(excesses[:2]), NEAR * tolerance):
                    return None
                break
            step = np.zeros(len(self))
            _respond(
                unsigned(self._own),
                own,
                stiffness,
                reduced,
                x > lower,
                x < upper,
                self._sweeps,
                step,
            )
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
