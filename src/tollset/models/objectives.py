"""Secondary goals φ(p) (Example 5.1).

An objective is a function that takes a model with `links`, `flow` and `toll`, and returns a block
with an `objective`. Pass the function, or its name in NAMED, to `Study.solve`. A block with
variables of its own offers `complete()`, which fits them to the current tolls.
"""

from collections.abc import Callable, Mapping
from typing import Any

import pyomo.core as pyo

from tollset.errors import InputError
from tollset.models.base import Model, PerLink, per_link

Objective = Callable[[Model], Model]


def minimise(expression: Any) -> Model:
    block = pyo.Block(concrete=True)
    block.objective = pyo.Objective(expr=expression)
    return block


def _revenue(model: Model) -> Any:
    return pyo.quicksum(model.flow[a] * model.toll[a] for a in model.links)


def min_revenue(model: Model) -> Model:
    """Least p·f*."""
    return minimise(_revenue(model))


def max_revenue(model: Model) -> Model:
    """Greatest p·f*."""
    block = min_revenue(model)
    block.objective.sense = pyo.maximize
    return block


def min_max_toll(model: Model) -> Model:
    """The smallest largest toll; subsidies count as no toll."""
    block = pyo.Block(concrete=True)
    block.largest = largest = pyo.Var(within=pyo.NonNegativeReals)
    block.covers = pyo.Constraint(list(model.links), rule=lambda _, a: model.toll[a] <= largest)
    block.objective = pyo.Objective(expr=largest)
    block.complete = lambda: largest.set_value(max([0, *(p.value for p in model.toll.values())]))
    return block


def nearest(existing: PerLink) -> Objective:
    """Least Σ |p_a - existing_a|. Links that are not named have no toll today."""

    def nearest_tolls(model: Model) -> Model:
        given = per_link(model, existing)
        block = nearest_to({i: given.get(model.link_of[i], 0) for i in model.links}, model)
        tollable = set(model.link_of.values())
        block.objective.expr += sum(abs(toll) for a, toll in given.items() if a not in tollable)
        return block

    return nearest_tolls


def nearest_to(today: Mapping[Any, float], model: Model) -> Model:
    links = list(model.links)
    block = pyo.Block(concrete=True)
    block.rise = rise = pyo.Var(links, within=pyo.NonNegativeReals)
    block.fall = fall = pyo.Var(links, within=pyo.NonNegativeReals)
    block.change = pyo.Constraint(
        links, rule=lambda _, a: model.toll[a] - rise[a] + fall[a] == today[a]
    )
    block.objective = pyo.Objective(expr=pyo.quicksum(rise[a] + fall[a] for a in links))

    def complete() -> None:
        for a in links:
            change = model.toll[a].value - today[a]
            rise[a].value, fall[a].value = max(change, 0), max(-change, 0)

    block.complete = complete
    return block


def booth_cost(cost: PerLink, default: float = 1) -> Objective:
    """Least Σ cost_a over the links with a toll or subsidy. Needs finite bounds on `toll`."""

    def booths(model: Model) -> Model:
        price, toll, links = per_link(model, cost), model.toll, list(model.links)
        if min(default, *price.values(), 0) < 0:
            raise InputError("the cost of a booth cannot be negative")
        block = pyo.Block(concrete=True)
        block.booth = booth = pyo.Var(links, within=pyo.Binary)
        block.charges = pyo.Constraint(links, rule=lambda _, a: toll[a] <= toll[a].ub * booth[a])
        block.pays = pyo.Constraint(links, rule=lambda _, a: toll[a] >= toll[a].lb * booth[a])
        block.booth_price = {a: price.get(model.link_of[a], default) for a in links}
        block.objective = pyo.Objective(expr=sum(block.booth_price[a] * booth[a] for a in links))
        block.complete = lambda: booth.set_values({a: int(toll[a].value != 0) for a in links})
        return block

    booths.needs_bounds = True  # type: ignore[attr-defined]
    return booths


min_booths = booth_cost(1)

NAMED: dict[str, Objective] = {
    "min_revenue": min_revenue,
    "max_revenue": max_revenue,
    "min_max_toll": min_max_toll,
    "min_booths": min_booths,
}
