"""The leader's problem [MPEC] (3.3): minimise φ(p, f) over actions in P, with f an equilibrium.

Declare actions as variables in `model.actions`, and state P there or in `model.policy`. Say what
they do to costs with a `CapacityFactor` or an `ExtraCost`, or use them in `cost[a]` itself. An
`Expense` is added to the named objectives. The blocks here do all that; assign each to an attribute
of `model.actions`. Building one changes nothing else, and a deactivated one has no effect.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.component import Component

from tollset.errors import InputError
from tollset.models.arguments import Links, PerLink, Value, checked, constant, link_ids, per_link
from tollset.models.base import Expression, Model, congested_costs, hours_of, name_of, periods_of
from tollset.models.declarations import CapacityFactor, Closure, Expense, ExtraCost, acted_costs
from tollset.models.flows import node_form
from tollset.typed import Amount, Positive, require, typed

__all__ = [
    "CapacityFactor",
    "Expense",
    "ExtraCost",
    "candidates",
    "complementarity_form",
    "investment",
    "minimise",
    "signal",
]

NAMED = "min_total_cost", "max_welfare", "min_goal_violation", "max_operator_revenue"
# A link that is not built costs this many times the dearest congested trip.
CLOSED = 100


@dataclass(frozen=True, eq=False)
class LeaderObjective:
    expression: Any


def minimise(expression: Any) -> LeaderObjective:
    """φ(p, f) as any smooth expression in actions, tolls and flows, for `Study.solve`.

    Args:
        expression: φ, in the variables of the study's model.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.policy.only = tollset.policies.tollable(m, [4])
    >>> result = study.solve(tollset.leader.minimise((m.flow[4] - 1) ** 2))
    >>> round(result.summary["max_toll"], 2)
    6.5
    """
    require("expression", expression, Value)
    if getattr(expression, "sense", pyo.minimize) != pyo.minimize:
        raise InputError(f"{expression} is maximised: give minimise its negated expression")
    return LeaderObjective(expression)


@typed
def investment(
    model: Model,
    most: PerLink,
    links: Links = None,
    unit_cost: PerLink = 0,
    budget: Value | None = None,
) -> Model:
    """Add y_a to capacities (Example 3.4): 0 <= y_a <= u_a and Σ y_a <= B.

    The cost becomes t_a(f_a c_a / (c_a + y_a)), and the expense is Σ k_a y_a.

    Args:
        model: the study's model.
        most: u_a, in the unit of capacity. One value for all links, or a mapping by link.
        links: ids or (from, to) pairs; by default all, or the keys of a mapping.
        unit_cost: k_a, in the unit of the objective for each unit of capacity.
        budget: B, in the unit of capacity.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.actions.widen = tollset.leader.investment(m, 10, [(5, 7)], budget=4)
    >>> round(study.solve().summary["variables"]["actions.widen.added[6]"], 6)
    4.0
    """
    room, price = per_link(model, most, links), per_link(model, unit_cost)
    block, limits = pyo.Block(concrete=True), {a: (0, constant(room[a])) for a in room}
    block.added = y = pyo.Var(list(room), bounds=limits, initialize=0)
    block.expense = Expense(expr=sum(price.get(a, 0) * y[a] for a in room))
    if budget is not None:
        block.budget = pyo.Constraint(expr=sum(y.values()) <= checked(budget))

    def factor(m: Model, a: Hashable) -> Expression:
        return 1 + y[a] * hours_of(m) / float(m.network.delay.capacity[m.network.position(a)])

    block.widening = _on_links(CapacityFactor, model, room, factor)
    return block


def _on_links(
    kind: type, model: Model, links: Iterable[Hashable], term: Callable[[Model, Any], Expression]
) -> Component:
    """A change by link, and by period where the study has any."""
    terms = {
        (name_of(m), a) if name_of(m) else a: term(m, a) for m in periods_of(model) for a in links
    }
    return kind(list(terms), initialize=terms)


@typed
def candidates(model: Model, costs: PerLink, budget: Value | None = None) -> Model:
    """Links that are open only if built: Σ c_a x_a <= B, with x_a binary.

    The links must be in the network. One that is not built carries nothing, and its `cost` in a
    result is the prohibitive one that closes it.

    Args:
        model: the study's model.
        costs: c_a, by link.
        budget: B. Without one, the costs are added to the objective, and must be in its unit.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> study.model.actions.build = tollset.leader.candidates(study.model, {4: 1}, budget=1)
    >>> study.solve().summary["variables"]
    {'actions.build.built[4]': 0.0}
    """
    price = per_link(model, costs)
    if not price or min(pyo.value(constant(cost)) for cost in price.values()) < 0:
        raise InputError("candidates need links, each with a cost from 0")
    block = pyo.Block(concrete=True)
    block.built = x = pyo.Var(list(price), within=pyo.Binary, initialize=0)
    spent = sum(price[a] * x[a] for a in price)
    if budget is None:
        block.expense = Expense(expr=spent)
    else:
        block.budget = pyo.Constraint(expr=spent + 0 * x[next(iter(price))] <= checked(budget))
    prohibitive = CLOSED * float(congested_costs(model).max(initial=0) or 1)
    block.closed = _on_links(Closure, model, price, lambda _, a: prohibitive * (1 - x[a]))
    return block


@typed
def signal(
    model: Model,
    phases: Sequence[Links],
    min_green: Positive = 0.1,
    lost: Amount = 0,
    cycle: Amount = 0,
) -> Model:
    """Green shares g_i of one junction (Example 3.5): g_i >= min_green and Σ g_i = 1 - lost.

    A link's capacity counts as its saturation flow, and is scaled by its green share g. Waiting for
    green adds C (1 - g)² / 2 to its cost.

    Args:
        model: the study's model.
        phases: for each phase, the links that it serves.
        min_green: the least share of the cycle that a phase gets.
        lost: the share of the cycle in which no phase has green.
        cycle: C, in the unit of cost.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.actions.lights = tollset.leader.signal(m, [[(6, 8)], [(7, 8), (9, 8)]], lost=0.1)
    >>> round(sum(study.solve().summary["variables"].values()), 6)
    0.9
    """
    served = [link_ids(model, phase) for phase in phases]
    if len(served) < 2 or len(served) * min_green > 1 - lost:
        raise InputError("a signal needs two phases or more, and time for each one's min_green")
    block, numbers = pyo.Block(concrete=True), range(1, len(served) + 1)
    block.green = g = pyo.Var(numbers, bounds=(min_green, 1), initialize=(1 - lost) / len(served))
    block.fills_cycle = pyo.Constraint(expr=sum(g.values()) == 1 - lost)
    links = list(dict.fromkeys(a for phase in served for a in phase))
    green = {
        a: sum(g[i] for i, phase in zip(numbers, served, strict=True) if a in phase) for a in links
    }
    block.green_share = _on_links(CapacityFactor, model, links, lambda _, a: green[a])
    block.wait = _on_links(
        ExtraCost, model, links, lambda _, a: checked(cycle) / 2 * (1 - green[a]) ** 2
    )
    return block


@typed
def complementarity_form(model: Model) -> Model:
    """The equilibrium (3.3d) as constraints, which makes [MPEC] one nonlinear program.

    Node potentials bound each origin's least costs, and total cost may exceed its least by
    `slack`. Solve small networks with Ipopt, lowering `slack` step by step towards zero.

    Args:
        model: the study's model.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.equilibrium = tollset.leader.complementarity_form(m)
    >>> m.equilibrium.slack.value
    0.01
    """
    graph, links = model.network.graph, list(model.links)
    block = node_form(model)
    origins, pairs = range(graph.origin_count), range(graph.pair_count)
    block.slack = pyo.Param(initialize=1e-2, mutable=True)
    block.potential = potential = pyo.Var(origins, range(graph.node_count), initialize=0)
    block.least = pyo.Var(pairs, initialize=0)
    block.no_shortcut = pyo.ConstraintList()
    acted = acted_costs(model)
    price = [acted.get(model.cost[a], model.cost[a]) + model.toll[a] for a in links]
    for o in origins:
        for source in graph.sources_of(o).tolist():
            potential[o, source].fix(0)
        for i, j, cost in zip(graph.tail.tolist(), graph.head.tolist(), price, strict=True):
            block.no_shortcut.add(potential[o, j] - potential[o, i] <= cost)
    for w in pairs:
        for node in graph.exit_node[graph.exit_start[w] : graph.exit_start[w + 1]].tolist():
            block.no_shortcut.add(block.least[w] <= potential[int(graph.origin[w]), node])
    spent = sum(model.flow[a] * cost for a, cost in zip(links, price, strict=True))
    least = sum(float(graph.demand[w]) * block.least[w] for w in pairs)
    block.complementarity = pyo.Constraint(expr=spent - least <= block.slack)
    return block
