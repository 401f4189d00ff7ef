"""What a model may hold. A component that cannot be honoured is refused by name, never ignored."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from tollset.errors import ModelError, TollsetError
from tollset.models.base import Model, edited_costs, is_within
from tollset.models.declarations import (
    CapacityFactor,
    CostIncrease,
    Expense,
    ExtraCost,
    GivenTolls,
    Optimum,
    PriceList,
    Sites,
    declared,
)
from tollset.models.expressions import is_number
from tollset.models.sites import Expression, periods_of

# These mean nothing until a constraint or an objective uses them.
PASSIVE = (
    pyo.Block,
    pyo.BooleanVar,
    pyo.BuildAction,
    pyo.BuildCheck,
    pyo.Expression,
    pyo.ExternalFunction,
    pyo.Param,
    pyo.RangeSet,
    pyo.Set,
    pyo.SetOf,
    pyo.Suffix,
    pyo.Var,
)
HOMES = "goals", "policy", "actions", "queues"
OWN = {
    "links": pyo.Set,
    "flow": pyo.Var,
    "cost": pyo.Expression,
    "toll": pyo.Var,
}
DECLARATIONS = {
    CostIncrease: "policy",
    GivenTolls: "policy",
    PriceList: "policy",
    Sites: "policy",
    Optimum: "goals",
    Expense: "actions",
    CapacityFactor: "actions",
    ExtraCost: "actions",
}


@contextmanager
def blaming(component: Component) -> Iterator[None]:
    """Whatever Pyomo raises over a component becomes an error that names it."""
    try:
        yield
    except TollsetError:
        raise
    except (
        ValueError,
        TypeError,
        ArithmeticError,
        LookupError,
        AttributeError,
        RuntimeError,
    ) as error:
        raise ModelError(f"{component}: {error}") from error


def require_study_model(model: Model) -> None:
    """Each component stands in the block that gives it its meaning."""
    day = bool(model.supernetwork.parts)
    expected = [(model, name, pyo.Block) for name in HOMES] + [(model, "weight", pyo.Suffix)]
    expected += [(model, "toll", pyo.Var)] * day
    if day and getattr(model.component("period"), "ctype", None) is not pyo.Block:
        raise ModelError("model.period is not the Block that the study made")
    expected += [(block, *own) for block in periods_of(model) for own in OWN.items()]
    for block, name, kind in expected:
        found = block.component(name)
        sized = name in ("links", "flow", "cost")
        whole = not sized or len(found or ()) == len(block.network_costs)
        if (
            found is None
            or found.ctype is not kind
            or not whole
            or (name in HOMES and found.is_indexed())
        ):
            raise ModelError(
                f"model.{name} is not the {kind.__name__} that the study made. Edit its members, "
                "and do not replace or delete it"
            )
    if not model.active:
        raise ModelError("the whole model is deactivated")
    if idle := [block for block in periods_of(model) if not block.active]:
        raise ModelError(f"{idle[0]} is deactivated: make a study without that period instead")
    if day and model.component("cost") is not None:
        raise ModelError("each period has its own cost: use period[name].cost")
    require_known_components(model)
    homes = [model.component(name) for name in HOMES]
    for constraint in model.component_objects(pyo.Constraint, active=True):
        members = constraint.values() if constraint.is_reference() else [constraint]
        if not all(is_within(member, *homes) for member in members):
            raise ModelError(
                f"{constraint} stands outside both blocks: move it to model.goals if it limits "
                "flows, or to model.policy if it limits tolls"
            )
    for kind, home in DECLARATIONS.items():
        for found in declared(model, kind):
            if not is_within(found, model.component(home)):
                raise ModelError(f"{found} has no meaning where it stands: move it to model.{home}")


def require_known_kinds(block: Model) -> None:
    for component in block.component_objects(active=True):
        if component.ctype not in (*PASSIVE, pyo.Constraint, pyo.Objective):
            kind = component.ctype.__name__
            raise ModelError(f"{component} is a {kind}: restate it with ordinary constraints")


def require_known_components(model: Model) -> None:
    require_known_kinds(model)
    for suffix in model.component_objects(pyo.Suffix, active=True):
        if suffix.local_name == "weight" and suffix.parent_block() is not model:
            raise ModelError(f"{suffix} is not read: set weights in model.weight")
    _require_no_circular_definition(model)


def _require_no_circular_definition(model: Model) -> None:
    """`cost[a] = cost[a] + 2` makes an expression that holds itself, and no walk over it ends."""
    costs = ComponentSet(block.cost for block in periods_of(model))
    named = [
        e for c in model.component_objects(pyo.Expression) if c not in costs for e in c.values()
    ]
    own: set[int] = set()
    if all(cost.ctype is pyo.Expression for cost in costs):
        named += edited_costs(model).values()
        own = {id(cost) for block in periods_of(model) for cost in block.network_costs}
    finished, entered = own, set()

    def visit(node: Any) -> None:
        if is_number(node) or id(node) in finished or not node.is_expression_type():
            return
        if node.is_named_expression_type():
            if id(node) in entered:
                raise ModelError(
                    f"{node} is defined by itself: build on its old value, {node}.expr"
                )
            entered.add(id(node))
        for argument in node.args:
            visit(argument)
        finished.add(id(node))

    for expression in named:
        visit(expression)


def limits(constraint: ConstraintData) -> tuple[float, Expression, float]:
    """A constraint as lower limit, body and upper limit."""
    try:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    except (ValueError, TypeError, ArithmeticError) as error:
        raise ModelError(f"{constraint}: {error}") from error
    if lower != lower or upper != upper:
        raise ModelError(f"{constraint} has a limit that is not a number")
    return -np.inf if lower is None else lower, body, np.inf if upper is None else upper


def bounds(variable: VarData) -> tuple[float, float]:
    """A variable's bounds; both are its value if it is fixed."""
    try:
        lower, upper = variable.bounds
    except (ValueError, TypeError, ArithmeticError) as error:
        raise ModelError(f"the bounds of {variable}: {error}") from error
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if not variable.fixed:
        return lower, upper
    if variable.value is None:
        raise ModelError(f"{variable} is fixed but has no value")
    if not lower <= variable.value <= upper:
        raise ModelError(f"{variable} is fixed at {variable.value}, which its bounds rule out")
    return variable.value, variable.value


def restricted(variables: Iterable[VarData], *domains: Any) -> list[VarData]:
    """Without those that are free within one of these domains, which most of a city's are."""
    usual = set(map(id, domains))
    # The public bounds take ten times as long to read.
    lower, upper = attrgetter("_lb"), attrgetter("_ub")
    return [
        v
        for v in variables
        if v.fixed or id(v.domain) not in usual or lower(v) is not None or upper(v) is not None
    ]


def require_interval(variable: VarData) -> None:
    """Solvers take ranges of real or whole numbers, and would widen any other domain."""
    lower, _, step = variable.domain.get_interval()
    if not variable.fixed and not (step == 0 or (step == 1 and (lower or 0) % 1 == 0)):
        raise ModelError(
            f"the domain of {variable} is no range of real or whole numbers: choose among its "
            "values with binary variables"
        )
