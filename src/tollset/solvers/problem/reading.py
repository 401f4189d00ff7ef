"""Read the first stage from a Pyomo model: its costs, its goals and any objective over flows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from scipy import sparse

from tollset.errors import ModelError
from tollset.models.base import Expression, Model, active, is_within, lineage, stated_costs
from tollset.models.declarations import Optimum, SystemOptimum, Target
from tollset.models.expressions import variables_in
from tollset.network.arrays import Flags, Floats, inner
from tollset.network.roads import LinkId
from tollset.solvers.problem.components import Variables, blaming, bounds, limits, restricted
from tollset.solvers.problem.costs import Costs, Marginal, Tolled, TravelCosts
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.side_constraints import GoalVariables, SideConstraints, goal_scales


class Row(NamedTuple):
    """lower <= body <= upper. The owner is a constraint, or a variable with bounds.

    One on the tolls of all periods has a row for each `period`.
    """

    owner: ConstraintData | VarData
    lower: float
    body: Expression
    upper: float
    period: str | None = None


@dataclass(frozen=True, eq=False)
class FlowProblem:
    """The costs and goals of a model at one moment. An `optimum` sets targets on `pinned` links.

    Like the goals' own functions, it takes the loads and then the goals' variables. `standing`
    tolls are paid beside those that the goals bring about.
    """

    costs: TravelCosts
    goals: SideConstraints
    optimum: Functions | None
    pinned: Flags
    standing: Floats | None = None

    @property
    def felt(self) -> Costs:
        """The costs with the standing tolls."""
        if self.standing is None:
            return self.costs
        s = self.costs.supernetwork
        charged = s.toll_points.charge @ self.standing
        return Tolled(self.costs, s.index.vector(s.index.traffic, charged))

    @property
    def cost_operator(self) -> Costs:
        """The costs whose equilibrium is wanted: marginal ones, if there is an optimum."""
        if self.optimum is None:
            return self.felt
        own = self.goals.variables
        return Marginal(
            self.optimum.with_last_fixed(own.value) if own else self.optimum, self.costs
        )

    @cached_property
    def pricing(self) -> sparse.csr_array | None:
        """What travellers pay for the goals' gradients, unless all feel them alike."""
        points = self.costs.supernetwork.toll_points
        if not len(self.goals) and not self.optimum:
            return None
        by_class = self.goals.functions.jacobian(None)[:, points.index.by_layer.ravel()].nnz
        if points.alike and not (by_class and points.sizes_differ):
            return None
        own = sparse.eye_array(points.index.auxiliary)
        return sparse.csr_array(sparse.block_diag([points.pricing, own]))

    def objective_slope(self, flow: Floats) -> tuple[Floats, float]:
        """The optimum's gradient, and the size against which to judge a rise in its objective."""
        gradient = self.cost_operator.cost(flow)
        return gradient, max(inner(abs(gradient), flow), self.costs.total(flow))


def read_flow_problem(variables: Variables, home: Model) -> FlowProblem:
    """The goals are the constraints in the block `home`, and the bounds on flows."""
    index = variables.supernetwork.index
    rows, objectives = goal_rows(variables, home), active(home, pyo.Objective)
    of_periods = (
        isinstance(b := o.parent_block(), SystemOptimum) and b.periods for o in objectives
    )
    # The optima of single periods share the day's total cost as their objective.
    if len(objectives) > 1 and not all(of_periods):
        raise ModelError(
            f"{objectives[0]} and {objectives[1]} both choose the flows: deactivate one"
        )
    own = goal_variables(variables, [row.body for row in rows] + [o.expr for o in objectives])
    goals = read_goals(variables, rows, own)
    optimum, pinned = None, np.zeros(len(index.links), bool)
    for objective in objectives:
        size = goals.functions.size + len(own)
        optimum = Functions(
            [(objective, int(objective.sense) * objective.expr)], size, variables.columns(own)
        )
        with blaming(objective):
            links, periods = pinned_links(objective)
            position = variables.model.network.position
            when = [index.periods.index(name) for name in periods or index.periods]
            index.by_period(pinned)[np.ix_(when, list(map(position, links)))] = True
    return FlowProblem(read_costs(variables), goals, optimum, pinned)


def require_steerable(problem: FlowProblem) -> None:
    goals, points = problem.goals, problem.costs.supernetwork.toll_points
    if (beyond := points.unsteerable(goals.functions.jacobian(None))).any():
        raise ModelError(
            f"goal {goals.names[beyond.argmax()]} is on a class's flow: it needs tolls by class"
        )


def pinned_links(objective: ObjectiveData) -> tuple[Iterable[LinkId], Sequence[str]]:
    """The links on which an objective over flows sets targets, and any periods that it names."""
    for block in lineage(objective.parent_block()):
        if isinstance(block, Optimum):
            return block.links, block.periods
    return objective.model().links, ()


def read_costs(variables: Variables, actions: Sequence[VarData] = ()) -> TravelCosts:
    s = variables.supernetwork
    stated = stated_costs(variables.model, s.index)
    functions = Functions(stated.values(), len(s.index) + len(actions), variables.columns(actions))
    return TravelCosts(s, np.array(list(stated), int), functions)


def constraint_rows(variables: Variables, block: Model | None) -> list[Row]:
    rows = [Row(row, *limits(row)) for row in active(block, pyo.Constraint)]
    if not variables.added_routes:
        return rows
    return [row._replace(body=row.body + variables.on_added_routes(row.owner)) for row in rows]


def goal_rows(variables: Variables, home: Model | None) -> list[Row]:
    rows = constraint_rows(variables, home)
    for flow in restricted(variables.flows(), pyo.Reals, pyo.NonNegativeReals):
        if not flow.is_continuous():
            raise ModelError(f"{flow} is not continuous, but equilibrium flows are")
        low, high = bounds(flow)
        if low > 0 or high < np.inf:
            rows.append(Row(flow, low if low > 0 or low == high else -np.inf, flow, high))
    return rows


def goal_variables(variables: Variables, bodies: Sequence[Expression]) -> list[VarData]:
    """The modeller's variables that the goals use."""
    declared = variables.model.component_objects(pyo.Var)
    if not any(len(c) for c in declared if c.is_reference() or variables.is_own(c)):
        return []
    own = ComponentSet(v for body in bodies for v in variables_in(body) if variables.is_of_goals(v))
    for variable in own:
        if not variable.is_continuous():
            raise ModelError(f"{variable} is not continuous, but a goal's variables must be")
        if not np.less_equal(*bounds(variable)):
            raise ModelError(f"{variable} has a lower bound above its upper one")
    return list(own)


def read_goals(
    variables: Variables, rows: Sequence[Row], own: Sequence[VarData] = ()
) -> SideConstraints:
    """The rows as functions of the loads, with the variables `own` at their initial values."""
    supernetwork, owners = variables.supernetwork, [row.owner for row in rows]
    size = supernetwork.graph.load_count + len(own)
    functions = Functions(((row.owner, row.body) for row in rows), size, variables.columns(own))
    lower = np.array([row.lower for row in rows], float)
    upper = np.array([row.upper for row in rows], float)
    if (crossed := np.flatnonzero(~(lower <= upper))).size:
        raise ModelError(f"{owners[crossed[0]]} has a lower limit that is not below its upper one")
    least, most = np.array([bounds(variable) for variable in own], float).reshape(-1, 2).T
    value = np.clip([variable.value or 0 for variable in own], least, most)
    scale, unit = goal_scales(supernetwork, functions, lower, upper, value)
    names = [variable.name for variable in own]
    # A target that a variable can move fixes no flow.
    targets = np.array([isinstance(owner.parent_component(), Target) for owner in owners], bool)
    if own:
        targets &= functions.jacobian(None)[:, -len(own) :].sum(axis=1) == 0
    return SideConstraints(
        names=[goal_name(owner) for owner in owners],
        functions=functions,
        lower=lower,
        upper=upper,
        weight=_weights(variables, owners),
        scale=scale,
        targets=targets,
        variables=GoalVariables(names, functions, least, most, value, unit) if own else None,
    ).at(value)


def read_queues(variables: Variables) -> SideConstraints:
    queues = read_goals(variables, constraint_rows(variables, variables.model.queues))
    if queues.functions.nonlinear.any() or np.isfinite(queues.lower).any():
        raise ModelError("queues enforce only linear upper limits on flows")
    return queues


def _weights(variables: Variables, owners: Sequence[ConstraintData | VarData]) -> Floats:
    """Each goal's own weight, or else that of the nearest component or block around it."""
    given, model = ComponentMap(), variables.model
    homes = (model.goals, model.component("queues"))
    for key, weight in model.weight.items():
        is_reference = key.is_component_type() and key.is_reference()
        for member in key.values() if is_reference else [key]:
            is_flow = member.ctype is pyo.Var and not variables.is_own(member)
            is_goal = member.ctype in (pyo.Constraint, pyo.Block) and (
                is_within(member, *homes) or model.component("policy") is None
            )
            if member.model() is model and not is_flow and not is_goal:
                raise ModelError(
                    f"{key} has a weight, but only goals and their blocks can have one"
                )
            with blaming(f"the weight of {key}"):
                number = float(pyo.value(weight))
            if not 0 < number < np.inf:
                raise ModelError(f"the weight of {key} must be a positive number")
            if not is_reference or member not in given:
                given[member] = number
    if not given:
        return np.ones(len(owners))
    return np.array([next((given[c] for c in lineage(o) if c in given), 1.0) for o in owners])


def goal_name(owner: ConstraintData | VarData | Model) -> str:
    """Pyomo's name without `goals.`, and without the quotes that it puts around odd characters."""
    component, block = owner.parent_component(), owner.parent_block()
    name = component.getname(fully_qualified=False)
    if component.is_indexed():
        index = owner.index()
        name += f"[{', '.join(map(str, index)) if isinstance(index, tuple) else index}]"
    outermost = block.parent_block() is None or block is owner.model().goals
    return name if outermost else f"{goal_name(block)}.{name}"
