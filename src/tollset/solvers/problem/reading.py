"""Read the first stage from a Pyomo model: its costs, its goals and any objective over flows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError
from tollset.models.base import Model, active, is_within, lineage, stated_costs
from tollset.models.declarations import Optimum, Target
from tollset.models.expressions import variables_in
from tollset.network.arrays import Flags, Floats, inner
from tollset.solvers.problem import released_names
from tollset.solvers.problem.components import blaming, bounds, limits
from tollset.solvers.problem.costs import Marginal, TravelCosts
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.goal_scales import goal_scales
from tollset.solvers.problem.lagrangian import Costs
from tollset.solvers.problem.side_constraints import GoalVariables, SideConstraints
from tollset.solvers.problem.variables import Variables


class Row(NamedTuple):
    """lower <= body <= upper. The owner is a constraint, or a variable with bounds."""

    owner: Any
    lower: float
    body: Any
    upper: float


@dataclass(frozen=True, eq=False)
class FlowProblem:
    """The costs and goals of a model at one moment. An `optimum` sets targets on `pinned` links.

    Like the goals' own functions, it takes the loads and then the goals' variables.
    """

    costs: TravelCosts
    goals: SideConstraints
    optimum: Functions | None
    pinned: Flags
    notes: tuple[str, ...] = ()

    @property
    def cost_operator(self) -> Costs:
        """The costs whose equilibrium is wanted: marginal ones, if there is an optimum."""
        if self.optimum is None:
            return self.costs
        own = self.goals.variables
        return Marginal(
            self.optimum.with_last_fixed(own.value) if own else self.optimum, self.costs
        )

    def objective_slope(self, flow: Floats) -> tuple[Floats, float]:
        """The optimum's gradient, and the size against which to judge a rise in its objective."""
        gradient = self.cost_operator.cost(flow)
        return gradient, max(inner(abs(gradient), flow), self.costs.total(flow))


def read_flow_problem(model: Model, home: Model) -> FlowProblem:
    """The goals are the constraints in the block `home`, and the bounds on flows."""
    variables, network, notes = Variables(model), model.network, list[str]()
    rows, objectives = goal_rows(model, home), active(home, pyo.Objective)
    if len(objectives) > 1:
        raise ModelError(
            f"{objectives[0]} and {objectives[1]} both choose the flows: deactivate one"
        )
    own = goal_variables(model, rows, objectives)
    goals = read_goals(model, rows, own)
    optimum, pinned = None, np.zeros(len(network.link_ids), bool)
    for objective in objectives:
        size = goals.functions.size + len(own)
        optimum = Functions(
            [(objective, int(objective.sense) * objective.expr)], size, variables.columns(own)
        )
        with blaming(objective):
            pinned[[network.position(a) for a in pinned_links(objective, notes)]] = True
    s, pattern = model.supernetwork, goals.functions.jacobian(None)
    slopes = (
        goals.functions.jacobian(np.ones(goals.functions.size)) if s.index.toll_groups else pattern
    )
    if (beyond := s.toll_points.unsteerable(pattern, slopes)).any():
        raise ModelError(
            f"goal {goals.names[beyond.argmax()]} is on a class's flow: it needs tolls by class"
        )
    return FlowProblem(read_costs(model), goals, optimum, pinned, tuple(notes))


def pinned_links(objective: Any, notes: list[str]) -> Any:
    """The links on which an objective over flows sets targets."""
    block, model = objective.parent_block(), objective.model()
    for above in lineage(block):
        if isinstance(above, Optimum):
            return above.links
    links = None if block is model else released_names.listed_links(block, notes)
    return model.links if links is None else links


def read_costs(model: Model, actions: Sequence[Any] = ()) -> TravelCosts:
    stated, size = stated_costs(model), model.supernetwork.graph.load_count + len(actions)
    functions = Functions(stated.values(), size, Variables(model).columns(actions))
    return TravelCosts(model.supernetwork, np.array(list(stated), int), functions)


def constraint_rows(block: Model | None) -> list[Row]:
    return [Row(row, *limits(row)) for row in active(block, pyo.Constraint)]


def goal_rows(model: Model, home: Model | None) -> list[Row]:
    rows = constraint_rows(home)
    for flow in Variables(model).flows():
        if not flow.is_continuous():
            raise ModelError(f"{flow} is not continuous, but equilibrium flows are")
        low, high = bounds(flow)
        if low > 0 or high < np.inf:
            rows.append(Row(flow, low if low > 0 or low == high else -np.inf, flow, high))
    return rows


def goal_variables(model: Model, rows: Sequence[Row], objectives: Sequence[Any] = ()) -> list[Any]:
    """The modeller's variables that the goals use."""
    variables = Variables(model)
    declared = (
        c for c in model.component_objects(pyo.Var) if c.is_reference() or variables.is_own(c)
    )
    if not any(len(component) for component in declared):
        return []
    bodies = [row.body for row in rows] + [objective.expr for objective in objectives]
    own = {id(v): v for body in bodies for v in variables_in(body) if variables.is_of_goals(v)}
    for variable in own.values():
        if not variable.is_continuous():
            raise ModelError(f"{variable} is not continuous, but a goal's variables must be")
        if not np.less_equal(*bounds(variable)):
            raise ModelError(f"{variable} has a lower bound above its upper one")
    return list(own.values())


def read_goals(model: Model, rows: Sequence[Row], own: Sequence[Any] = ()) -> SideConstraints:
    """The rows as functions of the loads, with the variables `own` at their initial values."""
    supernetwork, owners = model.supernetwork, [row.owner for row in rows]
    size = supernetwork.graph.load_count + len(own)
    functions = Functions(
        ((row.owner, row.body) for row in rows), size, Variables(model).columns(own)
    )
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
        weight=_weights(model, owners),
        scale=scale,
        targets=targets,
        variables=GoalVariables(names, functions, least, most, value, unit) if own else None,
    ).at(value)


def read_queues(model: Model) -> SideConstraints:
    queues = read_goals(model, constraint_rows(model.queues))
    if queues.functions.nonlinear.any() or np.isfinite(queues.lower).any():
        raise ModelError("queues enforce only linear upper limits on flows")
    return queues


def _weights(model: Model, owners: Sequence[Any]) -> Any:
    """Each goal's own weight, or else that of the nearest component or block around it."""
    given: dict[int, Any] = {}
    variables, homes = Variables(model), (model.goals, model.component("queues"))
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
            if not is_reference or id(member) not in given:
                given[id(member)] = number
    if not given:
        return np.ones(len(owners))
    return np.array(
        [next((given[id(c)] for c in lineage(o) if id(c) in given), 1.0) for o in owners]
    )


def goal_name(owner: Any) -> str:
    """Pyomo's name without `goals.`, and without the quotes that it puts around odd characters."""
    component, block = owner.parent_component(), owner.parent_block()
    name = component.getname(fully_qualified=False)
    if component.is_indexed():
        index = owner.index()
        name += f"[{', '.join(map(str, index)) if isinstance(index, tuple) else index}]"
    outermost = block.parent_block() is None or block is owner.model().goals
    return name if outermost else f"{goal_name(block)}.{name}"
