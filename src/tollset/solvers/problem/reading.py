"""Read a modeller's Pyomo model. What cannot be honoured is an error, never ignored."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError
from tollset.models.base import Model, edited_costs
from tollset.models.potentials import passenger_cost
from tollset.network.arrays import Flags, Floats
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.problem.costs import Marginal, TravelCosts
from tollset.solvers.problem.functions import Column, Functions
from tollset.solvers.problem.lagrangian import Costs
from tollset.solvers.problem.side_constraints import SideConstraints, row_norms
from tollset.solvers.problem.variables import FLOWS, Variables

PASSIVE = (
    pyo.Block,
    pyo.Set,
    pyo.RangeSet,
    pyo.SetOf,
    pyo.Param,
    pyo.Var,
    pyo.Expression,
    pyo.Suffix,
)


@dataclass(frozen=True, eq=False)
class FlowProblem:
    """The costs and goals of a model at one moment. An `optimum` sets targets on `pinned` links."""

    costs: TravelCosts
    goals: SideConstraints
    optimum: Functions | None
    pinned: Flags

    @property
    def cost_operator(self) -> Costs:
        """The costs whose equilibrium is wanted: marginal ones, if there is an optimum."""
        return self.costs if self.optimum is None else Marginal(self.optimum, self.costs)


def read_flow_problem(model: Model) -> FlowProblem:
    require_known_components(model)
    variables, network = Variables(model), model.network
    size, column = model.supernetwork.graph.load_count, variables.load_or_constant
    optimum, pinned = None, np.zeros(len(network.link_ids), bool)
    if objectives := active(model.goals, pyo.Objective):
        first, *others = objectives
        if others:
            raise ModelError(f"{first} and {others[0]} both choose the flows: deactivate one")
        optimum = Functions([(first, int(first.sense) * first.expr)], size, column)
        links = getattr(first.parent_block(), "links", model.links)
        pinned[[network.position(a) for a in links]] = True
    goals, travellers = read_goals(model, model.goals), model.supernetwork.travellers
    on_classes = goals.functions.jacobian(None)[:, len(pinned) :].sum(axis=1) > 0
    if travellers.classes and not travellers.tolls_by_class and on_classes.any():
        raise ModelError(
            f"goal {goals.names[on_classes.argmax()]} is on a class's flow: it needs tolls by class"
        )
    return FlowProblem(read_costs(model, size, column), goals, optimum, pinned)


def read_costs(model: Model, size: int, column: Column) -> TravelCosts:
    supernetwork, ids, edited = model.supernetwork, model.network.link_ids, edited_costs(model)
    rows = [(model.cost[ids[a]], model.cost[ids[a]].expr) for a in edited]
    if supernetwork.travellers.modes:
        edited += np.r_[supernetwork.class_loads(1)].tolist()
        rows += [(model.public_cost[a], passenger_cost(model, a)) for a in ids]
    return TravelCosts(supernetwork, np.array(edited, int), Functions(rows, size, column))


def active(block: Model, kind: Any) -> list[Any]:
    return list(block.component_data_objects(kind, active=True)) if block.active else []


def limits(constraint: Any) -> tuple[float, Any, float]:
    """A constraint as lower limit, body and upper limit."""
    try:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    except ValueError as error:
        raise ModelError(f"{constraint}: {error}") from error
    return -np.inf if lower is None else lower, body, np.inf if upper is None else upper


def bounds(variable: Any) -> tuple[float, float]:
    lower, upper = (variable.value,) * 2 if variable.fixed else variable.bounds
    if lower is None and variable.fixed:
        raise ModelError(f"{variable} is fixed but has no value")
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _lineage(component: Any) -> Iterator[Any]:
    while component is not None:
        yield component
        yield component.parent_component()
        component = component.parent_block()


def require_known_components(model: Model) -> None:
    for component in model.component_objects(active=True):
        if component.ctype in PASSIVE:
            continue
        if component.ctype not in (pyo.Constraint, pyo.Objective):
            kind = component.ctype.__name__
            raise ModelError(f"{component} is a {kind}: restate it with ordinary constraints")
        homes = [
            b
            for b in _lineage(component)
            if any(b is home for home in (model.goals, model.policy, model.queues, model.actions))
        ]
        if component.ctype is pyo.Constraint and not homes:
            raise ModelError(
                f"{component} stands outside both blocks: move it to model.goals if it limits "
                "flows, or to model.policy if it limits tolls"
            )


def read_goals(model: Model, block: Model) -> SideConstraints:
    """A block's constraints. Bounds on flow variables count among those of `model.goals`."""
    variables, size = Variables(model), model.supernetwork.graph.load_count
    rows = [(goal, *limits(goal)) for goal in active(block, pyo.Constraint)]
    for flow in variables.declared(FLOWS) if block is model.goals else ():
        if not flow.is_continuous():
            raise ModelError(f"{flow} is not continuous, but equilibrium flows are")
        low, high = bounds(flow)
        if low > 0 or high < np.inf:
            rows.append((flow, low if low > 0 or low == high else -np.inf, flow, high))
    owners = [row[0] for row in rows]
    functions = Functions(((row[0], row[2]) for row in rows), size, variables.load_or_constant)
    lower, upper = (np.array([row[side] for row in rows], float) for side in (1, 3))
    if (crossed := np.flatnonzero(~(lower <= upper))).size:
        raise ModelError(f"{owners[crossed[0]]} has a lower limit that is not below its upper one")

    def inherited(suffix: Any, default: Any) -> list[Any]:
        if not suffix:
            return [default] * len(owners)
        return [next((suffix[c] for c in _lineage(o) if c in suffix), default) for o in owners]

    weight = np.array([pyo.value(w) for w in inherited(model.weight, 1)], float)
    if (faulty := np.flatnonzero(~(np.isfinite(weight) & (weight > 0)))).size:
        raise ModelError(f"the weight of {owners[faulty[0]]} must be a positive number")
    return SideConstraints(
        names=[_goal_name(owner) for owner in owners],
        functions=functions,
        lower=lower,
        upper=upper,
        weight=weight,
        scale=goal_scale(model.supernetwork, functions, lower, upper),
        targets=np.array(inherited(model.is_target, False), bool),
    )


def _goal_name(owner: Any) -> str:
    """Pyomo's name without `goals.`, and without the quotes that it puts around odd characters."""
    component, block = owner.parent_component(), owner.parent_block()
    index = owner.index() if component.is_indexed() else None
    name = component._name + (
        ""
        if index is None
        else f"[{', '.join(map(str, index)) if isinstance(index, tuple) else index}]"
    )
    outermost = block.parent_block() is None or block is owner.model().goals
    return name if outermost else f"{_goal_name(block)}.{name}"


def goal_scale(
    supernetwork: Supernetwork, functions: Functions, lower: Floats, upper: Floats
) -> Floats:
    """The size of each limit. For a limit of about zero, the effect of a typical OD pair."""
    trips = supernetwork.pairs.trips.mean() if len(supernetwork.pairs.trips) else 1.0
    idle = np.where(functions.nonlinear, 0, functions.values(np.zeros(functions.size)))
    size = np.minimum(abs(lower - idle), abs(upper - idle))
    typical = np.nan_to_num(trips * row_norms(functions.jacobian(np.full(functions.size, trips))))
    return np.where(np.isfinite(size) & (size > 1e-4 * typical), size, typical)
