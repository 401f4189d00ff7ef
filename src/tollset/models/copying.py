"""A modeller's components, copied into the model that is solved or put into effect for a while."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData

from tollset.errors import ModelError
from tollset.models.base import Expression, LinkValues, Model, link_costs, link_values, periods_of
from tollset.models.declarations import CostCap, Optimum, Target, acted_costs
from tollset.models.expressions import rebuilt
from tollset.network.network import Network
from tollset.network.supernetwork.supernetwork import Supernetwork

ROAD_BLOCKS = "actions", "queues"


class Copier:
    """Makes each component's twin in `target` when it is first needed, with the blocks above it.

    `stand_in(component)` gives what takes a variable's or named expression's place, or None for a
    twin. Twins are known by name, so originals may come from several models.
    """

    def __init__(self, target: Model, stand_in: Callable[[Any], Any]) -> None:
        self._target, self._stand_in = target, stand_in
        self.twins: dict[str, Component] = {}
        self._containers: dict[str, Component] = {}
        self._known: dict[int, tuple[Any, Any]] = {}

    def expression(self, expression: Expression) -> Expression:
        return rebuilt(expression, self._replacement)

    def constraint(self, original: Component, body: Expression = None) -> ConstraintData:
        """The twin of a constraint; with `body`, that stands between its limits instead."""
        lower, own, upper = original.to_bounded_expression()
        body = self.expression(own) if body is None else body
        container = self._container(original)
        if original.equality:
            container[original.index()] = body, self.expression(upper)
        else:
            container[original.index()] = self.expression(lower), body, self.expression(upper)
        return container[original.index()]

    def objective(self, original: Component) -> ObjectiveData:
        container = self._container(original)
        container[original.index()] = self.expression(original.expr)
        (twin := container[original.index()]).sense = original.sense
        return twin

    def block(self, original: Component) -> Model:
        if original.parent_block() is None:
            return self._target
        return self._container(original)[original.index()]

    def twin(self, original: Component) -> Component:
        """The twin of a variable or a mutable parameter, with its value, domain and bounds."""
        if (name := original.name) in self.twins:
            return self.twins[name]
        container, index = self._container(original), original.index()
        if original.is_parameter_type():
            container[index] = pyo.value(original)
        twin = self.twins[name] = container[index]
        if original.is_parameter_type():
            return twin
        twin.domain = original.domain
        twin.lower, twin.upper = (self.expression(s) for s in (original.lower, original.upper))
        twin.set_value(original.value, skip_validation=True)
        twin.fixed = original.fixed
        return twin

    def _replacement(self, node: Any) -> Any:
        if id(node) not in self._known:
            found = self._stand_in(node)
            if found is None and not node.is_expression_type():
                lasting = node.is_variable_type() or not node.is_constant()
                found = self.twin(node) if lasting else pyo.value(node)
            # The node is kept, so that its id stays its own.
            self._known[id(node)] = node, found
        return self._known[id(node)][1]

    def _container(self, original: Component) -> Component:
        component = original.parent_component()
        if id(component) in self._known and component is not original:
            return self._known[id(component)][1]
        if (name := component.name) not in self._containers:
            parent, label = self.block(component.parent_block()), component.local_name
            found = parent.component(label)
            shared = parent is self._target and label in ("goals", "policy")
            if not shared or found is None:
                while hasattr(parent, label):
                    label += "_"
                parent.add_component(label, found := self._empty(component))
            self._containers[name] = found
        if component is not original:
            self._known[id(component)] = component, self._containers[name]
        return self._containers[name]

    def _empty(self, component: Component) -> Component:
        index = (pyo.Any,) * component.is_indexed()
        if isinstance(component, CostCap):
            return type(component)(*component.terms)
        if isinstance(component, Optimum):
            return type(component)(component.links, component.periods)
        if component.ctype is pyo.Var:
            return pyo.Var(*index, dense=not index)
        if component.ctype is pyo.Param:
            return pyo.Param(*index, mutable=True, within=pyo.Reals)
        return (Target if isinstance(component, Target) else component.ctype)(*index)


@dataclass(frozen=True)
class BaseStudy:
    """What a variant's model holds of its base. Pyomo would take a bare model for a block."""

    model: Model


def carry_over(source: Model, target: Model) -> None:
    """Copy what a model says of its roads: costs written by hand, actions and queues."""
    of_blocks = ((own, name) for own in periods_of(source) for name in ("cost", "public_cost"))
    edited = [(own, name, *edit) for own, name in of_blocks for edit in _edited(own, name)]
    if not edited and not any(source.component(name).component_map() for name in ROAD_BLOCKS):
        return
    twins = _namesakes(source, target)
    for name in ROAD_BLOCKS:
        target.del_component(name)
        target.add_component(name, source.component(name).clone(twins))

    def twin(node: Any) -> Any:
        is_number = node.is_parameter_type() and id(node) not in twins
        return pyo.value(node) if is_number else twins.get(id(node))

    for block, name, a, original in edited:
        cost = block.component(name)[a]
        if (new := twins.get(id(cost))) is not None:
            if name == "cost" and str(new.expr) != str(original):
                raise ModelError(f"{cost} is written by hand, so a variant cannot change its link")
            new.expr = rebuilt(cost.expr, twin)


def _edited(block: Model, name: str) -> Iterator[tuple[Hashable, Expression]]:
    originals = zip(block.links, getattr(block, f"network_{name}s", ()), strict=False)
    return ((a, own) for a, own in originals if block.component(name)[a].expr is not own)


def _namesakes(source: Model, target: Model) -> dict[int, Any]:
    """By the id of each flow, cost and toll of one study's model, that of another's."""
    found: dict[int, Any] = {}
    blocks = zip([source, *periods_of(source)], [target, *periods_of(target)], strict=True)
    for ours, theirs in blocks:
        for new in theirs.component_objects((pyo.Var, pyo.Expression), descend_into=False):
            old = ours.component(new.local_name) or {}
            found |= {id(own): new[key] for key, own in old.items() if key in new.index_set()}
    return found


class Statements:
    """Constraints as they once stood. One that has been restated since is no longer among them."""

    def __init__(self, rows: Iterable[ConstraintData] = ()) -> None:
        self._stated = ComponentMap((row, row.expr) for row in rows)

    def add(self, row: ConstraintData) -> None:
        self._stated[row] = row.expr

    def __contains__(self, row: ConstraintData) -> bool:
        return self._stated.get(row) is row.expr


@contextmanager
def in_effect(model: Model, s: Supernetwork | None = None, at_best: bool = False) -> Iterator[bool]:
    """Meanwhile `cost[a]` is t(f, p) on the roads of `s`, wherever it is used.

    Says whether that differs from what the model states. Afterwards the model is as it was.
    """
    with ExitStack() as stack:
        changed = False
        for block, part in zip(periods_of(model), s.parts or [s], strict=True) if s else ():
            if isinstance(values := block.component("link_value"), LinkValues):
                stack.callback(values.store_values, values.extract_values())
                own = link_values(part.network)
                values.store_values({(k, a): own[k][block.network.position(a)] for k, a in values})
                changed |= stack.enter_context(_replaced(_costs_on(block, part.network)))
        changed |= stack.enter_context(_replaced(acted_costs(model, at_best)))
        yield changed


def _costs_on(block: Model, network: Network) -> ComponentMap:
    """For each `cost[a]` that is another on this network, that other."""
    stated, found = block.network, ComponentMap()
    differs = stated.fixed_cost != network.fixed_cost
    for share in 0, 0.3, 1, 3:
        flow = share * stated.delay.capacity
        differs |= stated.delay.time(flow) != network.delay.time(flow)
    costs = link_costs(block, network) if differs.any() else []
    for position in np.flatnonzero(differs).tolist():
        cost = block.cost[stated.link_ids[position]]
        if cost.expr is not block.network_costs[position]:
            raise ModelError(f"{cost} is written by hand, so a case's network cannot change it")
        found[cost] = costs[position]
    return found


@contextmanager
def _replaced(costs: ComponentMap) -> Iterator[bool]:
    own = [(cost, cost.expr) for cost in costs]
    try:
        for cost, expression in costs.items():
            cost.expr = expression
        yield bool(own)
    finally:
        for cost, expression in own:
            cost.expr = expression
