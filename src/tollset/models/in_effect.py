"""A model's costs as they are in effect: in one case, and under the leader's actions."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from pyomo.common.collections import ComponentMap

from tollset.errors import ModelError
from tollset.models.base import LinkValues, link_costs, link_values
from tollset.models.declarations import acted_costs
from tollset.models.sites import Model, periods_of
from tollset.network.network import Network
from tollset.network.supernetwork.supernetwork import Supernetwork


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
