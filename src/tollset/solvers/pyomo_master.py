"""The Pyomo master: each Newton step is a quadratic program over the route form of F."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from tollset.errors import SolverError
from tollset.models.flows import add_routes, route_form
from tollset.models.toll_set import weighted_sums
from tollset.network.arrays import Floats, inner
from tollset.network.routes import Routes
from tollset.solvers.adapter import Adapter
from tollset.solvers.lagrangian import Quadratic
from tollset.solvers.monitor import Monitor
from tollset.solvers.newton import Step
from tollset.solvers.side_constraints import steepness

# Route flows are not unique. This share of a route's curvature makes the step so (5.2.1).
PROXIMAL = 1e-6


class Program(NamedTuple):
    """Flows are in multiples of `unit`, and the objective in multiples of `worth`."""

    model: Any
    columns: list[Any]
    unit: float
    worth: float


class PyomoMaster:
    """OD pairs that have one route have no choice, and stay out of the model."""

    def __init__(self, routes: Routes, solver: Adapter, monitor: Monitor) -> None:
        self._all, self._solver, self._monitor = routes, solver, monitor
        self._chosen = np.diff(routes.pair_start)[routes.pair] > 1
        self._routes = routes.select(self._chosen)
        self._proposal = np.zeros(len(self._routes))

    def _reduced_costs(self, price: Floats) -> Floats:
        cost = self._routes.costs(price)
        return cost - cost[self._routes.lowest(cost)[self._routes.pair]]

    def excess(self, price: Floats) -> float:
        return inner(self._reduced_costs(price), self._routes.flow)

    def propose(self, quadratic: Quadratic, multipliers: Floats, tolerance: float) -> Step:
        routes = self._routes
        self._proposal = np.zeros(len(routes))
        unmoved = Step(np.zeros(len(quadratic.cost)), quadratic.multipliers(0.0))
        if not len(routes):
            return unmoved
        model, columns, unit, worth = self.program(quadratic, multipliers, tolerance)
        outcome = self._solver.solve(model, self._monitor)
        if outcome.stopped:
            return Step(unmoved.flow_change, multipliers)
        if not outcome.has_solution:
            raise SolverError(f"{self._solver.name} failed on the master problem: {outcome.status}")
        change = unit * np.array([h.value for h in columns])
        flow = routes.flow + change
        # Interior-point solvers leave traces on unused routes, and every solver rounds the sums.
        flow[flow < np.minimum(1e-7 * unit, 1e-4 * routes.graph.demand[routes.pair])] = 0
        self._proposal = (
            flow
            * (routes.graph.demand / np.maximum(routes.carrying(flow).served(), 1e-300))[
                routes.pair
            ]
            - routes.flow
        )
        found = np.zeros(len(multipliers))
        for k, strain in model.strain.items():
            found[k] = (strain.value if abs(strain.value) > 1e-7 else 0) * np.sqrt(
                worth * quadratic.penalty[k]
            )
        limit = np.where(found > 0, quadratic.above, quadratic.below)
        return Step(
            routes.carrying(self._proposal).arc_flow(), np.where(np.isfinite(limit), found, 0)
        )

    def program(self, quadratic: Quadratic, multipliers: Floats, tolerance: float) -> Program:
        """The step's program, scaled so that the gain and the step that earns it are about 1."""
        routes, penalty = self._routes, quadratic.penalty
        price = quadratic.cost + multipliers @ quadratic.rows
        worth = max(self.excess(price), 20 * tolerance)
        flow = self._all.arc_flow()
        typical = (inner(abs(price), flow) or 1.0) / inner(flow, flow)
        unit = float(np.sqrt(worth / typical))
        links = range(len(price))

        m = pyo.ConcreteModel("master")
        m.change = pyo.Var(links)
        m.polytope = route_form(list(m.change.values()))
        columns = add_routes(m.polytope, routes, unit)

        # A goal's penalty is half its squared strain, which is its multiplier in other units.
        goals, steep = range(len(penalty)), steepness(quadratic.rows)
        effect = weighted_sums(quadratic.rows, list(m.change.values()))
        give = np.sqrt(worth / penalty) / unit
        m.strain = pyo.Var(goals)
        m.goal = pyo.Constraint(
            goals,
            rule=lambda _, k: (
                float(quadratic.below[k] / unit / steep[k]),
                (effect[k] - float(give[k]) * m.strain[k]) / float(steep[k]),
                float(quadratic.above[k] / unit / steep[k]),
            ),
        )
        rate = (self._reduced_costs(quadratic.cost) * unit / worth).tolist()
        bend = (quadratic.curvature / typical).tolist()
        m.objective = pyo.Objective(
            expr=pyo.quicksum(
                c * h + PROXIMAL / 2 * h * h for c, h in zip(rate, columns, strict=True)
            )
            + pyo.quicksum(bend[a] / 2 * m.change[a] * m.change[a] for a in links)
            + pyo.quicksum(0.5 * m.strain[k] * m.strain[k] for k in goals)
        )
        return Program(m, columns, unit, worth)

    def advance(self, length: float) -> None:
        flow = np.maximum(self._routes.flow + length * self._proposal, 0)
        self._routes = self._routes.carrying(flow)

    def routes(self) -> Routes:
        flow = self._all.flow.copy()
        flow[self._chosen] = self._routes.flow
        return self._all.carrying(flow)
