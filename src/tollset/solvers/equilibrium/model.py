"""The first stage as a Pyomo model: to solve step by step, or to hand to another program.

    flow, cost, ...        as in the study
    polytope               f = Δh, Γᵀh = d, h >= 0 over the known routes; `demand` is mutable
    goals                  the study's goals under their own names, each less its elastic slack
    multiplier, penalty    β and ρ, mutable, by the goal's name
    augmented_lagrangian   the objective; see `models/stages.py`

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
from tollset.models import stages
from tollset.models.base import (
    Model,
    active,
    attach,
    flow_model,
    lineage,
    load_term,
    name_of,
    namesake,
    periods_of,
    stated_costs,
)
from tollset.models.copying import Copier, Statements
from tollset.models.declarations import Optimum
from tollset.models.flows import add_columns, node_form, route_polytope
from tollset.models.potentials import beckmann, diagonalised_area, fixed_costs, link_areas
from tollset.network.arrays import Floats
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.steps import with_trips
from tollset.notes import Stop
from tollset.solvers.backends.factory import adapter
from tollset.solvers.equilibrium.adjustment import Outcome
from tollset.solvers.equilibrium.assignment import Assigner, anchored
from tollset.solvers.equilibrium.multipliers import Ending, Iterate, StoppingRule
from tollset.solvers.equilibrium.side_constrained import (
    FirstStage,
    held_by_tolls,
    solve_equilibrium,
)
from tollset.solvers.master.newton import PyomoMaster
from tollset.solvers.problem.components import Variables, blaming, require_known_components
from tollset.solvers.problem.costs import Anchor, Lagrangian, Tolled, TravelCosts
from tollset.solvers.problem.reading import (
    FlowProblem,
    goal_name,
    goal_rows,
    read_flow_problem,
    require_steerable,
)
from tollset.solvers.problem.solution import SideConstrainedEquilibrium, Start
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
        stages.augmented_lagrangian(m)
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
        is_whole = m.polytope.active and len(active(m.polytope, pyo.Constraint)) == len(rows)
        if not is_whole or not all(row.active for row in rows):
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
                    stages.relax(m, goal, name)
                    self._relaxed.add(goal)
                if name not in m.multiplier:
                    m.multiplier[name], m.penalty[name] = 0, 1
                    self.unpenalised.add(name)
        stages.penalise(m, names)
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


class OpenFirstStage:
    """The model holds the whole state: routes, flows, multipliers and penalties.

    Each step reads it afresh, takes that step of `MultiplierMethod`, and writes the outcome back.
    """

    def __init__(
        self, source: Variables, problem: FlowProblem, assigner: Assigner, start: Start | None
    ) -> None:
        self.stated, self._standing = EquilibriumModel(source, problem), problem.standing
        self._anchor = problem.costs.anchor
        problem, anchor = self._read(assigner)
        require_steerable(problem)
        stage = FirstStage(problem, assigner, start or anchor)
        self._penalty_parameter = stage.method.penalty_parameter = 1.0
        self._write(stage, stage.method.iterate())

    def _read(self, assigner: Assigner) -> tuple[FlowProblem, Start | None]:
        problem = self.stated.read()
        # Calibration takes an equilibrium, so it is kept until the base's costs or demand change.
        if not self._anchor.base and self._anchor.mark != problem.costs.mark:
            self._anchor = Anchor(problem.costs.mark)
        costs, today = anchored(replace(problem.costs, anchor=self._anchor), assigner)
        self._anchor = costs.anchor
        self.stated.state_potential(costs)
        return replace(
            problem, costs=costs, standing=self._standing
        ), today.start if today else None

    def _start(self, multipliers: Floats) -> Start:
        known = dict(zip(self.stated.names, multipliers.tolist(), strict=True))
        return Start(self.stated.model.supernetwork, self.stated.routes(), known)

    def _stage(self, assigner: Assigner, updated: bool = False) -> FirstStage:
        problem, stated = self._read(assigner)[0], self.stated
        multipliers = stated.next_multipliers() if updated else stated.multipliers()
        stage = FirstStage(problem, assigner, self._start(multipliers))
        stage.method.penalty_parameter = self._penalty_parameter
        return stage

    def _write(self, stage: FirstStage, at: Iterate, growth: float = 1.0) -> None:
        """A modeller's own penalties stay, but grow like the others."""
        stated, method, auxiliary = self.stated, stage.method, stage.auxiliary
        stated.set_flows(auxiliary.parted(at.routes), auxiliary.stated.costs)
        own = [
            np.nan if k in stated.unpenalised else stated.model.penalty[k].value
            for k in stated.names
        ]
        gradient = at.multipliers @ at.jacobian
        extra_cost = None if at.problem.pricing is None else at.problem.paid(gradient) - gradient
        if isinstance(at.problem.costs, Tolled):
            standing = at.problem.costs.toll_cost
            extra_cost = standing if extra_cost is None else standing + extra_cost
        penalties = growth * np.array(own, float)
        if np.isnan(penalties).any() and at.traffic.any():
            penalties = np.where(np.isnan(penalties), method.penalty(at), penalties)
        stated.set_multipliers(at.multipliers, np.nan_to_num(penalties, nan=1), extra_cost)
        for variable, value in zip(
            stated.variables_of(auxiliary.stated), auxiliary.values(at.flow).tolist(), strict=True
        ):
            variable.set_value(value, skip_validation=True)

    def add_routes(self, assigner: Assigner) -> int:
        stage = self._stage(assigner)
        at = stage.method.iterate()
        gap = at.excess / at.travel_total
        assigner.monitor.record(
            "equilibrium", gap=gap, violation=at.violation, routes=len(at.routes)
        )
        if self.stated.unpenalised:
            self._write(stage, at)
        stage.method.add_routes(at)
        return self.stated.add_routes(stage.auxiliary.parted(stage.method.decomposition.routes))

    def update_multipliers(self, assigner: Assigner) -> None:
        stage = self._stage(assigner, updated=True)
        method, before = stage.method, self._penalty_parameter
        at = method.iterate()
        if at.traffic.any() and self._rule(stage).accepted(at) is None:
            method.grow_penalties(at)
        self._penalty_parameter = method.penalty_parameter
        self._write(stage, at, method.penalty_parameter / before)

    def _rule(self, stage: FirstStage) -> StoppingRule:
        method = stage.method
        return StoppingRule(
            method.accuracy, method.promised, method.monitor, method.stage, method.for_tolls, True
        )

    def converged(self, assigner: Assigner) -> bool:
        stage = self._stage(assigner)
        return self._rule(stage).accepted(stage.method.iterate()) is not None

    def present(self, assigner: Assigner) -> SideConstrainedEquilibrium:
        """The model's flows and multipliers as they stand."""
        stage = self._stage(assigner)
        if (at := self._rule(stage).accepted(stage.method.iterate())) is None:
            found = stage.solution(Outcome.of(stage.method, Ending.STOPPED))
            return replace(found, state=replace(found.state, stop=Stop.OPEN))
        outcome = Outcome.of(replace(stage.method, multipliers=at.multipliers), Ending.CONVERGED)
        return stage.solution(held_by_tolls(outcome, stage.problem))

    def solve(self, assigner: Assigner) -> SideConstrainedEquilibrium:
        """From where the model stands."""
        problem, stated = self._read(assigner)[0], self.stated
        penalties = {name: stated.model.penalty[name].value for name in stated.names}
        unpenalised = set(stated.unpenalised)
        found = solve_equilibrium(problem, assigner, self._start(stated.multipliers()))
        stated.model.penalty.store_values(penalties)
        stated.unpenalised = unpenalised
        known = dict(zip(stated.names, found.multipliers.tolist(), strict=True))
        stage = FirstStage(found.problem, assigner, replace(found.state.start, multipliers=known))
        stage.method.penalty_parameter = self._penalty_parameter
        self._write(stage, stage.method.iterate())
        return found


def equilibrium_model(model: Model) -> Model:
    """The first stage in one piece: node conservation, the goals and a nonlinear objective."""
    if model.supernetwork.parts:
        raise ModelError("the first stage of a study with periods has no node form")
    whole = model.clone(memo={id(shared): shared for shared in (model.network, model.supernetwork)})
    whole.policy.deactivate()
    for objective in whole.component_data_objects(pyo.Objective, descend_into=False):
        objective.deactivate()
    whole.conservation = node_form(whole)
    if not active(whole.goals, pyo.Objective):
        whole.beckmann = beckmann(whole)
    return whole


def master_model(solution: SideConstrainedEquilibrium, assigner: Assigner) -> Model:
    """The quadratic master at f*, over the routes that it knows."""
    stage = FirstStage(solution.problem, assigner, solution.state.start)
    method, goals = stage.method, stage.problem.goals.adjusted(solution.adjustment)
    iterate = method.iterate()
    lagrangian = Lagrangian(
        method.problem.costs, goals, solution.multipliers, method.penalty(iterate)
    )
    quadratic = lagrangian.quadratic(iterate.flow, iterate.cost, solution.multipliers)
    master = PyomoMaster(iterate.routes, assigner.monitor, adapter(None))
    return master.program(
        quadratic, solution.multipliers, solution.accuracy.gap * iterate.cost_size
    ).model
