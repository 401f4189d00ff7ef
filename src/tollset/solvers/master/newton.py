"""The restricted master: Newton steps over the known routes, by any solver of quadratic programs.

Each step is the second-order expansion of the augmented Lagrangian at the present flows, over the
same route polytope. Masters differ only in who solves that quadratic program.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from tollset.errors import SolverError
from tollset.models.expressions import weighted_sums
from tollset.models.flows import add_columns, route_polytope
from tollset.network.arrays import Floats, inner, offsets
from tollset.network.paths.differences import KnownDifferences
from tollset.network.paths.routes import Routes
from tollset.solvers.backends.adapter import Adapter
from tollset.solvers.problem.costs import Lagrangian, Quadratic, underlying
from tollset.solvers.problem.side_constraints import row_norms
from tollset.solvers.problem.tolerances import BEST_GAP
from tollset.solvers.runtime import Monitor


@dataclass(frozen=True)
class Effort:
    """How hard a master tries.

    Attributes:
        steps: Newton's steps, of which `idle_steps` may fail to cut the excess cost.
        roughness: the share of the excess cost that a step may leave. Far from the solution, the
            model is too poor to be worth solving exactly.
        least_length: of a step along curved goals, whose penalties can cut good steps short (the
            Maratos effect).
    """

    steps: int
    idle_steps: int
    roughness: float
    least_length: float


# A logarithm near zero is far from its quadratic model, and rough steps go round in circles there.
QUICK, THOROUGH = Effort(6, 0, 0.02, 0), Effort(60, 8, 0, 0.5)
# A step undoes another if the cosine between them is below minus this.
REVERSED = 0.9
# A step repeats another if it is within this share of it. Its loads then curve this much at most.
REPEATED = 0.1


@dataclass(frozen=True)
class Step:
    flow_change: Floats
    multipliers: Floats


class Restriction(Protocol):
    """The flows that a fixed set of routes can carry, and a current point among them."""

    def excess(self, generalised_cost: Floats) -> float:
        """What travellers could save at these prices by changing among the known routes."""

    def propose(self, quadratic: Quadratic, multipliers: Floats, tolerance: float) -> Step:
        """Minimise the quadratic until the excess is within the tolerance."""

    def advance(self, length: float) -> None:
        """Move the current point by this share of the last proposal."""

    def routes(self) -> Routes: ...


Master = Callable[[Routes, Monitor, KnownDifferences], Restriction]


def minimise(
    restriction: Restriction,
    lagrangian: Lagrangian,
    flow: Floats,
    multipliers: Floats,
    tolerance: float,
    monitor: Monitor,
    effort: Effort = QUICK,
) -> Floats:
    """Move the restriction to the Lagrangian's minimum, and return the multipliers there."""
    functions, idle_steps = lagrangian.goals.functions, effort.idle_steps
    cost, before, last = lagrangian.costs.cost(flow), np.inf, None
    excess = restriction.excess(cost + multipliers @ functions.jacobian(flow))
    softening, force = np.ones(len(flow)), np.zeros(len(flow))
    may_drift = bool((costs := underlying(lagrangian.costs)) and len(costs.edited))
    for _ in range(effort.steps):
        model = lagrangian.quadratic(flow, cost, multipliers)
        model = replace(model, curvature=model.curvature / softening)
        step = restriction.propose(model, multipliers, max(tolerance, effort.roughness * excess))
        cost = lagrangian.costs.cost(np.maximum(flow + step.flow_change, 0))
        length = _step_length(lagrangian, model, flow, step.flow_change, cost, tolerance)
        length = min(length, _against_swing(last, step.flow_change, model.curvature))
        last = step.flow_change if length == 1 else None
        if functions.nonlinear.any():
            length = max(length, effort.least_length)
        restriction.advance(length)
        flow = np.maximum(flow + length * step.flow_change, 0)
        cost = cost if length == 1 else lagrangian.costs.cost(flow)
        # The program's own multipliers are exact where penalty times violation is mostly noise.
        multipliers = (1 - length) * multipliers + length * step.multipliers
        excess = restriction.excess(cost + multipliers @ functions.jacobian(flow))
        # Where a bus takes the room of cars, no cost changes, though the model has its own rise.
        # The same step then comes again and again, so the loads that drift are made softer.
        former, force = force, model.curvature * step.flow_change
        if may_drift and length == 1 and abs(force - former).max() < REPEATED * abs(force).max():
            softening[abs(force) > REPEATED * abs(force).max()] /= REPEATED
        elif length == 1 and excess > 0.7 * before:
            idle_steps -= 1
        before = excess
        at_rest = abs(step.flow_change).max(initial=0) <= BEST_GAP * flow.max(initial=0)
        done = length == 1 and (excess <= 2 * tolerance or at_rest)
        if done or idle_steps < 0 or not monitor.remaining:
            break
    return multipliers


def _against_swing(last: Floats | None, change: Floats, curvature: Floats) -> float:
    """The length to the middle of a step that undoes the last one, by Aitken's rule.

    Where costs interact, the model lacks a part of their rise, and whole steps can swing ever wider
    while they are still too small for the line search to see.
    """
    if last is None:
        return 1.0
    back, before = -inner(curvature * last, change), inner(curvature * last, last)
    is_reversed = back > REVERSED * np.sqrt(before * inner(curvature * change, change))
    return before / (before + back) if is_reversed and back > before / 2 else 1.0


def _step_length(
    lagrangian: Lagrangian,
    model: Quadratic,
    flow: Floats,
    change: Floats,
    cost_at_end: Floats,
    tolerance: float,
) -> float:
    """Roughly where the slope along the step turns positive. Needs no objective value."""
    linear, rise = inner(model.cost, change), inner(model.curvature * change, change)
    rates = model.rows @ change

    def foreseen(length: float) -> float:
        return linear + length * rise + inner(model.multipliers(length * rates), rates)

    def slope(length: float) -> float:
        reached = np.maximum(flow + length * change, 0)
        cost = cost_at_end if length == 1 else lagrangian.costs.cost(reached)
        # What the model itself foresees is the program's rounding, blown up by the penalties.
        found = lagrangian.slope(reached, cost, change) - max(foreseen(length), 0)
        return found if np.isfinite(found) else np.inf

    enough = max(0.3 * min(-foreseen(0), rise), tolerance)
    if slope(1) <= enough:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(30):
        middle = (low + high) / 2
        found = slope(middle)
        if abs(found) <= enough / 3:
            return middle
        low, high = (middle, high) if found < 0 else (low, middle)
        if high - low < 0.02 * high:
            break
    return low


# What a step may gain, in the program's units. Solvers' absolute tolerances are then harmless.
GAIN = 1e4
# In those units, what solvers leave as the slack of a goal that does not bind, and as the flow on
# an unused route. A flow above the last share of its pair's demand is never such a trace.
NO_SLACK, TRACE, TRACE_SHARE = 1e-7, 1e-6, 1e-4
# Links of constant cost get this share of the typical curvature, for strict convexity.
LEAST_CURVATURE = 1e-8


class Program(NamedTuple):
    """Flows are in multiples of `unit`, and the objective in multiples of `objective_scale`."""

    model: Any
    columns: list[Any]
    unit: float
    objective_scale: float


class PyomoMaster:
    """Pairs that have one route, and links that all of a pair's routes share, stay out of it."""

    def __init__(self, routes: Routes, monitor: Monitor, solver: Adapter) -> None:
        self._all, self._solver, self._monitor = routes, solver, monitor
        self._chosen = np.diff(routes.pair_start)[routes.pair] > 1
        self._routes = _without_shared_arcs(routes.select(self._chosen))
        self._proposal = np.zeros(len(self._routes))

    def excess(self, generalised_cost: Floats) -> float:
        return inner(self._routes.above_least(generalised_cost), self._routes.flow)

    def propose(self, quadratic: Quadratic, multipliers: Floats, tolerance: float) -> Step:
        routes, found = self._routes, quadratic.multipliers(0.0)
        self._proposal = np.zeros(len(routes))
        if len(routes):
            model, columns, unit, objective_scale = self.program(quadratic, multipliers, tolerance)
            outcome = self._solver.solve(model, self._monitor)
            if outcome.has_solution:
                self._proposal = self._tidied(unit * np.array([h.value for h in columns]), unit)
                for k, elastic_slack in model.elastic_slack.items():
                    scale = np.sqrt(objective_scale * quadratic.penalty[k])
                    slack = elastic_slack.value
                    limited = np.isfinite(quadratic.above[k] if slack > 0 else quadratic.below[k])
                    found[k] = slack * scale * (limited and abs(slack) > NO_SLACK)
            elif outcome.stopped:
                found = multipliers
            else:
                raise SolverError(
                    f"{self._solver.name} failed on the master problem ({outcome.status}): "
                    "try another solver, or the native master"
                )
        return Step(routes.carrying(self._proposal).loads(), found)

    def _tidied(self, change: Floats, unit: float) -> Floats:
        """Solvers leave traces on unused routes and round the sums; the basic route pays."""
        routes = self._routes
        trace = np.minimum(TRACE * unit, TRACE_SHARE * routes.graph.demand[routes.pair])
        change = np.where(routes.flow + change < trace, -routes.flow, change)
        basic = routes.lowest(-routes.flow - change)
        change[basic[basic >= 0]] -= routes.carrying(change).served()[basic >= 0]
        return change

    def program(self, quadratic: Quadratic, multipliers: Floats, tolerance: float) -> Program:
        """The step's program. Its variables are changes in flow, so that a solver spends its digits
        on those, and they are scaled so that they do not shrink as the error does.
        """
        generalised_cost = quadratic.cost + multipliers @ quadratic.rows
        objective_scale = max(self.excess(generalised_cost), 20 * tolerance) / GAIN
        links = np.unique(self._routes.incidence().indices).tolist()
        # Links without an alternative set no scale, since a jam on one would hide all the others.
        cost, flow = abs(generalised_cost[links]), self._all.loads()[links]
        typical = (inner(cost, flow) or 1.0) / (inner(flow, flow) or 1.0)
        unit = float(np.sqrt(objective_scale / typical))

        m = pyo.ConcreteModel("master")
        m.change = pyo.Var(links)
        m.polytope = route_polytope(m.change)
        columns = add_columns(m.polytope, self._routes, [0] * self._routes.graph.pair_count)
        for change, present in zip(columns, self._routes.flow.tolist(), strict=True):
            change.setlb(-present / unit)

        # A goal's penalty is half its squared elastic slack: its multiplier in other units.
        steep = row_norms(quadratic.rows)
        rows = sparse.csr_array(sparse.diags_array(1 / steep) @ quadratic.rows[:, links])
        effect = weighted_sums(rows, list(m.change.values()))
        below, above = (
            (side / unit / steep).tolist() for side in (quadratic.below, quadratic.above)
        )
        inverse_penalty = (np.sqrt(objective_scale / quadratic.penalty) / unit / steep).tolist()
        goals = np.flatnonzero(np.diff(rows.indptr)).tolist()
        m.elastic_slack = pyo.Var(goals)
        m.goal = pyo.Constraint(
            goals,
            rule=lambda _, k: (
                below[k],
                effect[k] - inverse_penalty[k] * m.elastic_slack[k],
                above[k],
            ),
        )
        reduced_cost = (self._routes.above_least(quadratic.cost) * unit / objective_scale).tolist()
        curvature = np.maximum(quadratic.curvature / typical, LEAST_CURVATURE).tolist()
        m.objective = pyo.Objective(
            expr=pyo.quicksum(cost * h for cost, h in zip(reduced_cost, columns, strict=True))
            + pyo.quicksum(curvature[a] / 2 * m.change[a] ** 2 for a in links)
            + pyo.quicksum(0.5 * m.elastic_slack[k] ** 2 for k in goals)
        )
        return Program(m, columns, unit, objective_scale)

    def advance(self, length: float) -> None:
        flow = np.maximum(self._routes.flow + length * self._proposal, 0)
        self._routes = self._routes.carrying(flow)

    def routes(self) -> Routes:
        flow = self._all.flow.copy()
        flow[self._chosen] = self._routes.flow
        return self._all.carrying(flow)


def _without_shared_arcs(routes: Routes) -> Routes:
    route = np.repeat(np.arange(len(routes)), np.diff(routes.start))
    use = routes.pair[route] * routes.graph.arc_count + routes.arcs
    _, same, count = np.unique(use, return_inverse=True, return_counts=True)
    own = count[same] < np.diff(routes.pair_start)[routes.pair[route]]
    start = offsets(np.bincount(route[own], minlength=len(routes)))
    return replace(routes, start=start, arcs=routes.arcs[own])
