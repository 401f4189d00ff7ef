"""Read a modeller's Pyomo model. What cannot be honoured is an error, never ignored."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError
from tollset.models.base import Model, edited_costs
from tollset.network.arrays import Flags, Floats
from tollset.network.network import Network
from tollset.solvers.costs import LinkCosts
from tollset.solvers.functions import Column, Functions
from tollset.solvers.side_constraints import SideConstraints, steepness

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

    network: Network
    costs: LinkCosts
    goals: SideConstraints
    optimum: Functions | None
    pinned: Flags


def read_flow_problem(model: Model) -> FlowProblem:
    _require_known_components(model)
    network, flows = model.network, list(model.flow.values())
    column, edited = _flow_columns(flows), edited_costs(model)
    own = [model.cost[network.link_ids[a]] for a in edited]
    expressions = Functions(((cost, cost.expr) for cost in own), len(flows), column)
    costs = LinkCosts(network, np.array(edited, int), expressions)

    optimum, pinned = None, np.zeros(len(flows), bool)
    if objectives := active(model.goals, pyo.Objective):
        first, *others = objectives
        if others:
            raise ModelError(f"{first} and {others[0]} both choose the flows: deactivate one")
        optimum = Functions([(first, int(first.sense) * first.expr)], len(flows), column)
        links = getattr(first.parent_block(), "links", model.links)
        pinned[[network.position(a) for a in links]] = True
    return FlowProblem(network, costs, _read_goals(model, flows, column), optimum, pinned)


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
    if variable.fixed and lower is None:
        raise ModelError(f"{variable} is fixed but has no value")
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _lineage(component: Any) -> Iterator[Any]:
    while component is not None:
        yield component
        yield component.parent_component()
        component = component.parent_block()


def _require_known_components(model: Model) -> None:
    for component in model.component_objects(active=True):
        if component.ctype in PASSIVE:
            continue
        if component.ctype not in (pyo.Constraint, pyo.Objective):
            kind = component.ctype.__name__
            raise ModelError(f"{component} is a {kind}: restate it with ordinary constraints")
        homes = [b for b in _lineage(component) if b is model.goals or b is model.policy]
        if component.ctype is pyo.Constraint and not homes:
            raise ModelError(
                f"{component} stands outside both blocks: move it to model.goals if it limits "
                "flows, or to model.policy if it limits tolls"
            )


def _flow_columns(flows: list[Any]) -> Column:
    position = {id(flow): a for a, flow in enumerate(flows)}

    def column(variable: Any) -> int | None:
        if id(variable) not in position and not variable.fixed:
            raise ModelError(
                f"it uses the variable {variable}, but goals and costs may depend on flows alone; "
                "limits on tolls belong in model.policy"
            )
        return position.get(id(variable))

    return column


def _read_goals(model: Model, flows: list[Any], column: Column) -> SideConstraints:
    rows = [(goal, *limits(goal)) for goal in active(model.goals, pyo.Constraint)]
    for flow in flows:
        if not flow.is_continuous():
            raise ModelError(f"{flow} is not continuous, but equilibrium flows are")
        low, high = bounds(flow)
        if low > 0 or high < np.inf:
            rows.append((flow, low if low > 0 or low == high else -np.inf, flow, high))
    owners = [row[0] for row in rows]
    functions = Functions(((row[0], row[2]) for row in rows), len(flows), column)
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
        scale=goal_scale(model.network, functions, lower, upper),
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


def goal_scale(network: Network, functions: Functions, lower: Floats, upper: Floats) -> Floats:
    """The size of each limit. For a limit of about zero, the effect of a typical OD pair."""
    trips = network.demand.volume.mean() if len(network.demand) else 1.0
    idle = np.where(functions.nonlinear, 0, functions.values(np.zeros(functions.size)))
    size = np.minimum(abs(lower - idle), abs(upper - idle))
    typical = np.nan_to_num(trips * steepness(functions.jacobian(np.full(functions.size, trips))))
    return np.where(np.isfinite(size) & (size > 1e-4 * typical), size, typical)
