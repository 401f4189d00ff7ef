"""The master problem of 5.2.1 as one Pyomo model, in the user's units and names.

    flow, cost, ...        as in the study
    polytope               f = Δh, Γᵀh = d, h >= 0 over the known routes; `demand` is mutable
    goals                  the study's goals under their own names, each less its elastic slack
    multiplier, penalty    β and ρ, mutable, by the goal's name
    augmented_lagrangian   the objective; see `models/lagrangian.py`

The study's own model is read and never changed.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from tollset.errors import InputError, ModelError
from tollset.models import lagrangian
from tollset.models.base import (
    Model,
    active,
    attach,
    flow_model,
    lineage,
    stated_costs,
)
from tollset.models.copying import Copier, Statements
from tollset.models.declarations import Optimum
from tollset.models.flows import add_columns, route_polytope
from tollset.models.potentials import diagonalised_area, fixed_costs, link_areas
from tollset.models.sites import load_term, name_of, namesake, periods_of
from tollset.network.arrays import Floats
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.steps import with_trips
from tollset.solvers.problem.components import Variables, blaming, require_known_components
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.reading import FlowProblem, goal_name, goal_rows, read_flow_problem
from tollset.solvers.problem.tolerances import TOLL_UNIT

# An interior-point solver leaves less than this share of a pair's demand on a route that is unused.
TRACE = 1e-8


class EquilibriumModel:
    """`names` are the goals, in the order of the problem that was last read."""

    def __init__(self, variables: Variables, problem: FlowProblem) -> None:
        source = variables.model
        self.model = m = flow_model(problem.costs.supernetwork)
        m.name = "equilibrium"
        self._source = variables
        self._relaxed = Statements()
        self._optima: list[ObjectiveData] = []
        self._held: dict[int, Hashable] = {}
        # New goals, whose penalties are yet to be sized.
        self.unpenalised: set[str] = set()
        lagrangian.augmented_lagrangian(m)
        self._constraint_polytope()
        self.copier = Copier(m, self._stand_in)
        self._copy_costs(source)
        self._copy_goals(source, problem)

    def _constraint_polytope(self) -> None:
        m = self.model
        s = m.supernetwork
        self.loads = [load_term(m, j) for j in range(s.index.choices.start)]
        labels = map(s.index.label, range(s.index.choices.start))
        keys = ([*filter(None, (period, c and c.name)), site] for period, c, site in labels)
        names: list[Hashable] = [tuple(key) if len(key) > 1 else key[0] for key in keys]
        self._choices = np.setdiff1d(np.r_[s.index.choices], np.r_[s.index.routes])
        numbers = (self._choices - s.index.choices.start + 1).tolist()
        choices = {}
        if numbers:
            m.choice_flow = pyo.Var(numbers, within=pyo.NonNegativeReals)
            choices = dict(zip(self._choices.tolist(), m.choice_flow.values(), strict=True))
        if s.routes is not None:
            units = zip(
                s.index.route_number.tolist(), s.pairs.unit[s.routes.pair].tolist(), strict=True
            )
            choices |= enumerate((u * m.route_flow[r] for r, u in units), s.index.routes.start)
        self.loads += [choices[j] for j in sorted(choices)]
        names += [("choice", i + 1) for i in range(len(s.index.choice_pair))]
        pairs = s.pair_names()
        m.polytope = block = route_polytope(dict(enumerate(self.loads)), names, pairs)
        trips = dict(zip(pairs, s.pairs.trips.tolist(), strict=True))
        block.demand = pyo.Param(
            pairs, initialize=trips, mutable=True, within=pyo.NonNegativeReals, doc="d"
        )
        block.route_links = pyo.Param(
            pyo.Any, mutable=True, within=pyo.Any, doc="The links of each h"
        )
        # Classes load their car equivalents, and elastic demand has more travellers than trips.
        factors = (s.graph.demand / s.pairs.trips).tolist()
        self._demand = [
            factor * d for factor, d in zip(factors, block.demand.values(), strict=True)
        ]
        self._routes = Routes.of(s.graph, np.zeros(0, int), np.zeros(1, int), np.zeros(0, int))
        self._columns: dict[tuple[int, int], VarData] = {}
        m.held_flow = pyo.Param(
            pyo.Any, mutable=True, within=pyo.Reals, doc="Where own costs are diagonalised"
        )
        m.extra_cost = pyo.Param(
            pyo.Any, mutable=True, within=pyo.Reals, doc="How classes feel β differently"
        )
        self._load_names = names

    def _stand_in(self, node: Any) -> Any:
        """Flows and costs are this model's own. Other variables get twins."""
        source = self._source
        is_member = hasattr(node, "parent_component") and any(
            node.parent_block() is block for block in (source.model, *periods_of(source.model))
        )
        if is_member and (
            node.parent_component().local_name in ("cost", "public_cost") or source.is_flow(node)
        ):
            return namesake(node, self.model)
        dormant = node.is_variable_type() and source.is_dormant(node)
        return float(pyo.value(node)) if dormant else None

    def _copy_costs(self, source: Model) -> None:
        for cost, _ in stated_costs(source).values():
            namesake(cost, self.model).expr = self.copier.expression(cost.expr)

    def _copy_goals(self, source: Model, problem: FlowProblem) -> None:
        m, twins = self.model, []
        for row, weight in zip(
            goal_rows(self._source, source.goals), problem.goals.weight.tolist(), strict=True
        ):
            with blaming(row.owner):
                if row.owner.ctype is pyo.Constraint:
                    twins.append(self.copier.constraint(row.owner))
                else:
                    twins.append(
                        self._bound_as_goal(self._stand_in(row.owner), row.lower, row.upper)
                    )
            if weight != 1:
                m.weight[twins[-1]] = weight
        for objective in active(source.goals, pyo.Objective):
            twin = self.copier.objective(objective)
            if not problem.pinned.all() and not any(isinstance(b, Optimum) for b in lineage(twin)):
                links = [a for a, pinned in zip(m.links, problem.pinned, strict=False) if pinned]
                m.goals.add_component(f"{twin.local_name}_on_links", block := Optimum(links))
                block.objective = pyo.Objective(expr=twin.expr, sense=twin.sense)
                twin.deactivate()
        self.names = [goal_name(twin) for twin in twins]
        self._adopt()

    def _bound_as_goal(self, flow: VarData, lower: float, upper: float) -> ConstraintData:
        m, name = self.model, f"{flow.parent_component().local_name}_bounds"
        name += f"_in_{period}" if (period := name_of(flow.parent_block())) else ""
        if m.goals.component(name) is None:
            m.goals.add_component(name, pyo.Constraint(pyo.Any))
        m.goals.component(name)[flow.index()] = lower, flow, upper
        return m.goals.component(name)[flow.index()]

    def _adopt(self) -> None:
        """Make a goal of each new constraint or bound, and an optimum of a new objective."""
        m = self.model
        require_known_components(m)
        rows = [*m.polytope.meets_demand.values(), *m.polytope.loads_link.values()]
        if (
            not m.polytope.active
            or len(active(m.polytope, pyo.Constraint)) != len(rows)
            or not all(row.active for row in rows)
        ):
            raise ModelError("the rows of polytope define the flows, and must stay as they are")
        for h in m.polytope.route_flow.values():
            if h.fixed or h.bounds != (0, None):
                raise ModelError(
                    f"{h} cannot be fixed or bounded: goals on routes need a route_choice"
                )
        for row in goal_rows(Variables(m), None):
            self._bound_as_goal(row.owner, row.lower, row.upper)
            row.owner.unfix()
            row.owner.bounds = None, None
        names = []
        for goal in active(m, pyo.Constraint):
            if goal.parent_block() is not m.polytope:
                names.append(name := goal_name(goal))
                if goal not in self._relaxed:
                    lagrangian.relax(m, goal, name)
                    self._relaxed.add(goal)
                if name not in m.multiplier:
                    m.multiplier[name], m.penalty[name] = 0, 1
                    self.unpenalised.add(name)
        lagrangian.penalise(m, names)
        for objective in active(m, pyo.Objective):
            if objective is not m.augmented_lagrangian:
                self._optima.append(objective)
                objective.deactivate()
        m.augmented_lagrangian.activate()

    @contextmanager
    def _as_stated(self) -> Iterator[None]:
        """Meanwhile the model holds its goals and costs as a study's would."""
        m, optima = self.model, [o for o in self._optima if o.parent_block() is not None]
        slacks = [(slack, slack.value) for slack in m.elastic_slack.values()]
        try:
            m.polytope.deactivate()
            m.augmented_lagrangian.deactivate()
            m.elastic_slack.fix(0)
            for objective in optima:
                objective.activate()
            yield
        finally:
            m.polytope.activate()
            m.augmented_lagrangian.activate()
            m.elastic_slack.unfix()
            for slack, value in slacks:
                slack.set_value(value)
            for objective in optima:
                objective.deactivate()

    def read(self) -> FlowProblem:
        """The problem as the model now states it, without demand curves."""
        m = self.model
        self._adopt()
        trips = np.array([pyo.value(d) for d in m.polytope.demand.values()], float)
        if not np.array_equal(trips, m.supernetwork.pairs.trips):
            if len(m.supernetwork.index.choice_pair) and not trips.all():
                raise InputError(
                    "where travellers make other choices than routes, demand must be positive"
                )
            attach(m, with_trips(m.supernetwork, trips))
            self._routes = replace(self._routes, graph=m.supernetwork.graph)
        with self._as_stated():
            problem = read_flow_problem(Variables(m), m)
        self.names = problem.goals.names
        return problem

    def state_potential(self, costs: TravelCosts) -> None:
        """The function whose gradient is the cost operator."""
        m, s = self.model, self.model.supernetwork
        with self._as_stated():
            optima = [int(o.sense) * o.expr for o in active(m, pyo.Objective)]
        if optima:
            terms = optima[:1]
        else:
            stated, variables = stated_costs(m), Variables(m)
            areas = zip(s.index.links.tolist(), link_areas(m), strict=True)
            terms = [area for j, area in areas if j not in stated]
            terms += fixed_costs(m)

            def held(flow: VarData) -> Any:
                if not flow.is_variable_type() or (load := variables.load(flow)) is None:
                    return None
                ((j, weight),) = load.items()
                self._held[j] = name = self._load_names[j]
                if name not in m.held_flow:
                    m.held_flow[name] = 0
                return weight * m.held_flow[name]

            terms += [
                diagonalised_area(cost, self.loads[j], held) for j, (_, cost) in stated.items()
            ]
        if costs.choices:
            terms += [
                costs.choices.area(i, flow, pyo.log)
                for i, flow in enumerate(self.loads[s.index.choices])
            ]
        if not s.toll_points.alike or s.toll_points.sizes_differ:
            for name, flow in zip(self._load_names, self.loads, strict=True):
                if name not in m.extra_cost:
                    m.extra_cost[name] = 0
                terms.append(m.extra_cost[name] * flow)
        m.potential.expr = pyo.quicksum(terms)

    def add_routes(self, routes: Routes) -> int:
        """Give each new route a column, and say how many there were."""
        block, s = self.model.polytope, self.model.supernetwork
        keys = list(zip(routes.pair.tolist(), routes.key.tolist(), strict=True))
        new = routes.select(np.array([key not in self._columns for key in keys], bool))
        ids = np.array(s.network.link_ids, object)
        for r, h in enumerate(add_columns(block, new, self._demand)):
            self._columns[int(new.pair[r]), int(new.key[r])], h.value = h, 0
            block.route_links[h.index()] = tuple(ids[s.arc_link[new[r][new[r] < len(s.arc_link)]]])
        self._routes = self._routes.merge(new, np.ones(len(self._routes), bool))
        return len(new)

    def _variables(self, routes: Routes) -> list[VarData]:
        return [
            self._columns[key]
            for key in zip(routes.pair.tolist(), routes.key.tolist(), strict=True)
        ]

    def routes(self) -> Routes:
        """The known routes with the model's flows, less the traces that a solver leaves."""
        routes = self._routes
        flow = np.array([h.value or 0 for h in self._variables(routes)], float)
        trace = 0 if self.model.supernetwork.entropy else TRACE * routes.graph.demand[routes.pair]
        return routes.carrying(np.where(flow > trace, flow, 0))

    def variables_of(self, problem: FlowProblem) -> list[VarData]:
        """This model's twins of the goals' own variables."""
        names = problem.goals.variables.names if problem.goals.variables else []
        twins = self.copier.twins
        return [twins[name] if name in twins else self.model.find_component(name) for name in names]

    def multipliers(self) -> Floats:
        return np.array([pyo.value(self.model.multiplier[name]) for name in self.names], float)

    def next_multipliers(self) -> Floats:
        """β + ρ s."""
        m = self.model
        steps = [pyo.value(m.penalty[k]) * (m.elastic_slack[k].value or 0) for k in self.names]
        return self.multipliers() + steps

    def set_multipliers(
        self, multipliers: Floats, penalties: Floats, extra_cost: Floats | None
    ) -> None:
        m = self.model
        for name, beta, rho in zip(
            self.names, multipliers.tolist(), penalties.tolist(), strict=True
        ):
            m.multiplier[name], m.penalty[name], m.elastic_slack[name].value = beta, rho, 0
        self.unpenalised.clear()
        if extra_cost is not None:
            m.extra_cost.store_values(
                dict(zip(self._load_names, extra_cost.tolist(), strict=False))
            )

    def set_flows(self, routes: Routes, costs: TravelCosts) -> None:
        """Start the next solve from these flows, and size the solver's units by them."""
        m, flow = self.model, routes.loads()
        self.add_routes(routes)
        for h in self._columns.values():
            h.value = 0
        for h, value in zip(self._variables(routes), routes.flow.tolist(), strict=True):
            h.set_value(value, skip_validation=True)
        variables = Variables(m)
        for variable in variables.flows():
            ((j, weight),) = (variables.load(variable) or {}).items()
            variable.set_value(weight * float(flow[j]), skip_validation=True)
        if m.component("choice_flow") is not None:
            m.choice_flow.set_values(
                dict(zip(m.choice_flow, flow[self._choices].tolist(), strict=True))
            )
        for j, name in self._held.items():
            m.held_flow[name] = float(flow[j])
        trips = m.supernetwork.pairs.loads
        if m.component("scaling_factor") is None:
            m.scaling_factor = pyo.Suffix(doc="One over the units in which tollset's solvers work")
        if trips.any():
            m.scaling_factor[m.polytope.route_flow] = 1 / float(trips.mean())
            m.scaling_factor[m.augmented_lagrangian] = len(trips) / (TOLL_UNIT * costs.total(flow))
