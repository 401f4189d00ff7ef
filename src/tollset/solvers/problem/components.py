"""What a model may hold, and what its variables stand for among loads and toll points.

A component that cannot be honoured is refused by name, never ignored.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from tollset.errors import ModelError, TollsetError
from tollset.models.base import (
    Expression,
    Model,
    SiteKind,
    edited_costs,
    is_within,
    kinds,
    lineage,
    name_of,
    periods_of,
    route_model,
    sites_in_use,
)
from tollset.models.declarations import (
    CapacityFactor,
    CostCap,
    Expense,
    ExtraCost,
    GivenTolls,
    Optimum,
    PriceList,
    RouteSums,
    Sites,
    declared,
)
from tollset.models.expressions import is_number
from tollset.network.arrays import Flags, Floats
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.problem.functions import Column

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
    CostCap: "policy",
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
        is_right = found is not None and found.ctype is kind and whole
        if not is_right or (name in HOMES and found.is_indexed()):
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


class Variables:
    """Reads the variables of a model, and of `others` that state the same supernetwork.

    That is the model's own, or else one that extends it by tolls for each class or by further
    routes. The model has no variables for such routes, so they get a model of their own.
    """

    def __init__(
        self, model: Model, *others: Model, supernetwork: Supernetwork | None = None
    ) -> None:
        self.supernetwork = s = supernetwork or model.supernetwork
        known = len(model.supernetwork.index.route_number)
        self.added_routes = list(range(known + 1, len(s.index.route_number) + 1))
        if self.added_routes and not others:
            others = (route_model(s, self.added_routes),)
        self.model, self._models = model, (model, *others)
        index, listed = self.supernetwork.index, self.supernetwork.routes is not None
        # The kind of site of each component of flows and of tolls; None for routes. A modeller may
        # use the names of those that the study does not have.
        flows: dict[str, SiteKind | None] = {"route_flow": None} if listed else {}
        tolls: dict[str, SiteKind | None] = {"route_toll": None} if listed else {}
        for kind in kinds(model):
            flows |= {kind.flow: kind} | ({kind.class_flow: kind} if index.classes else {})
            tolls[kind.toll] = kind
        periods = [m for source in self._models for m in _with_flows(source)]
        self._flows, self._tolls = (
            ComponentMap(
                (component, (kind, name_of(block)))
                for block in periods
                for name, kind in names.items()
                if (component := block.component(name)) is not None and component.ctype is pyo.Var
            )
            for names in (flows, tolls)
        )

    def also(self, model: Model) -> "Variables":
        return Variables(*self._models, model, supernetwork=self.supernetwork)

    def on_added_routes(self, row: ConstraintData) -> Expression:
        """What the added routes add to a row that is a sum over all routes."""
        if not isinstance(family := row.parent_component(), RouteSums):
            return 0
        return family.route_terms(row.index(), self._models[1], self.added_routes)

    def flows(self) -> list[VarData]:
        """The model's flow variables that exist. Most are only made once they are used."""
        return [v for own in self._flows if own.model() is self.model for v in own.values()]

    def tolls(self) -> list[VarData]:
        return [v for own in self._tolls if own.model() is self.model for v in own.values()]

    def is_flow(self, component: Component) -> bool:
        return component.parent_component() in self._flows

    def knows(self, component: Component) -> bool:
        return any(component.model() is model for model in self._models)

    def is_own(self, variable: VarData) -> bool:
        """Whether the modeller declared it, so that it is neither a flow nor a toll."""
        return not self.is_flow(variable) and not self.is_toll(variable)

    def is_toll(self, component: Component) -> bool:
        return component.parent_component() in self._tolls

    def load(self, variable: VarData) -> dict[int, float] | None:
        """A flow variable as a weighted sum of loads."""
        if (component := variable.parent_component()) not in self._flows:
            return None
        s, index = self.supernetwork, self.supernetwork.index
        kind, period = self._flows[component]
        if kind is None:
            load = index.route_load(variable.index())
            pair = index.choice_pair[load - index.choices.start]
            return {load: 1 / float(s.pairs.unit[pair])}
        name, site = kind.labels(variable.index())
        if name is None:
            return {index.load(site, None, period): 1.0}
        return {index.load(site, k, period): 1 / index.layers[k].pce for k in index.names[name]}

    def point(self, variable: VarData) -> int | None:
        """A toll variable's place among the toll points."""
        if (component := variable.parent_component()) not in self._tolls:
            return None
        if self.is_of_all_periods(variable):
            raise ModelError(f"{variable} differs by period here: use period[name].{variable}")
        kind, period = self._tolls[component]
        if kind is None:
            return self.supernetwork.index.route_toll(variable.index())
        group, site = kind.labels(variable.index())
        return self.supernetwork.index.toll(site, group, period)

    def is_of_all_periods(self, variable: VarData) -> bool:
        """Whether it is a toll of a day's model, which stands for that of each period."""
        kind, period = self._tolls.get(variable.parent_component(), (None, None))
        return kind is not None and period is None and bool(self.supernetwork.parts)

    def value_at(self, variable: VarData, flow: Floats, toll: Floats) -> float | None:
        """A flow's or a toll's value; None for a variable of the modeller's own."""
        if (point := self.point(variable)) is not None:
            return float(toll[point])
        load = self.load(variable)
        return None if load is None else float(sum(weight * flow[j] for j, weight in load.items()))

    def points_at_sites(self) -> Flags:
        """The toll points at links, areas and the turns in use."""
        s = self.supernetwork
        used = [s.index.site_position[a] for a in sites_in_use(self.model)]
        return np.isin(s.toll_points.site, s.index.by_period(s.index.totals)[:, used])

    def columns(self, further: Sequence[VarData] = ()) -> Column:
        """For `Functions`: the loads, then these variables. Fixed and dormant ones are numbers."""
        position = {id(v): j for j, v in enumerate(further, self.supernetwork.graph.load_count)}

        def column(variable: VarData) -> Any:
            found = self.load(variable) or position.get(id(variable))
            if found is None and not variable.fixed and not self.is_dormant(variable):
                raise ModelError(
                    f"it uses the variable {variable}. Costs depend on flows and on the variables "
                    "of model.actions, and goals also on their own; limits on tolls belong in "
                    "model.policy"
                )
            return found

        return column

    def is_dormant(self, variable: VarData) -> bool:
        """Whether it is an action in a deactivated block. It then keeps its value."""
        blocks = lineage(variable.parent_block())
        return is_within(variable, self.model.component("actions")) and not all(
            block.active for block in blocks
        )

    def is_of_goals(self, variable: VarData) -> bool:
        """Whether goals may have it as a variable of their own."""
        elsewhere = (
            self.model.component(name) for name in ("policy", "actions", "queues", "polytope")
        )
        is_free = self.is_own(variable) and not variable.fixed
        return is_free and variable.model() is self.model and not is_within(variable, *elsewhere)


def _with_flows(model: Model) -> list[Model]:
    has_periods = model.supernetwork.parts and model.component("period") is not None
    return [model, *periods_of(model)] if has_periods else [model]
