"""The model that a modeller edits.

    links        the user's link ids, A
    tail, head   each link's from node and to node
    flow[a]      f_a, in car equivalents
    cost[a]      t_a(f), without tolls
    toll[a]      p_a: in cost units, or in money where travellers have a value of time
    goals        a block for the side constraints g_k(f) <= 0 of (3.1)
    policy       a block for the set P of permitted tolls and actions
    weight       a goal's importance when not all can be met (Example 5.2); 1 unless set
    actions      a block for the leader's variables other than tolls (3.3)
    queues       a block for capacities that queues enforce beneath the leader (Remark 4.4b)

Classes and modes add `classes` and `class_flow[k, a]`, and tolls by class are `toll[k, a]`. Modes
add `public_cost[a]`. Listed routes add `routes`, `route_flow[r]` and `route_toll[r]`.
"""

from collections.abc import Hashable, Iterable, Mapping
from math import isfinite
from typing import Any, cast

import pyomo.core as pyo

from tollset.errors import InputError
from tollset.network.network import LinkRef
from tollset.network.supernetwork.supernetwork import Supernetwork

Model = Any
Links = Iterable[LinkRef] | None
PerLink = float | Mapping[LinkRef, float]


def traffic_model(supernetwork: Supernetwork) -> Model:
    network = supernetwork.network
    m = pyo.ConcreteModel(network.name)
    m.supernetwork, m.travel, m.network = supernetwork, supernetwork, network
    m.links = pyo.Set(initialize=network.link_ids)
    tails, heads = network.ends()
    m.tail = pyo.Param(m.links, initialize=by_link(m, tails), within=pyo.Any)
    m.head = pyo.Param(m.links, initialize=by_link(m, heads), within=pyo.Any)
    m.flow = pyo.Var(m.links, within=pyo.NonNegativeReals)

    delay = network.delay
    terms = zip(m.flow.values(), delay.by_link(), network.fixed_cost.tolist(), strict=True)
    costs = [delay.formula(flow, *parameters) + fixed for flow, parameters, fixed in terms]
    m.cost = pyo.Expression(m.links, initialize=by_link(m, costs))
    # Costs that still match these are evaluated by the network's own array code.
    m.network_costs = [cost.expr for cost in m.cost.values()]

    if supernetwork.classes:
        m.classes = pyo.Set(initialize=[c.name for c in supernetwork.classes])
        m.class_flow = pyo.Var(m.classes, m.links, within=pyo.NonNegativeReals, dense=False)
    if modes := supernetwork.travellers.modes:
        m.public_cost = pyo.Expression(m.links, rule=lambda _, a: modes.time_factor * m.cost[a])
    if supernetwork.listed is not None:
        m.routes = pyo.RangeSet(len(supernetwork.listed))
        m.route_flow = pyo.Var(m.routes, within=pyo.NonNegativeReals, dense=False)
        m.route_toll = pyo.Var(m.routes, dense=False)
    by_class = supernetwork.by_class
    m.toll = (
        pyo.Var([c.name for c in supernetwork.classes if not c.exempt], m.links)
        if by_class
        else pyo.Var(m.links)
    )

    m.goals, m.policy, m.actions, m.queues = (pyo.Block() for _ in range(4))
    m.weight = pyo.Suffix()
    m.is_target = pyo.Suffix(datatype=None)
    return m


def by_link(model: Model, values: Iterable[Any]) -> dict[Hashable, Any]:
    return dict(zip(model.network.link_ids, values, strict=True))


def link_of(index: Any) -> Hashable:
    """The link in an index of `toll`."""
    return index[-1] if isinstance(index, tuple) else index


def payers(model: Model, index: Any) -> Any:
    """The vehicles that pay `toll[index]`."""
    if isinstance(index, tuple):
        return model.class_flow[index]
    paying = [model.class_flow[c.name, index] for c in model.supernetwork.classes if not c.exempt]
    return sum(paying) if paying else model.flow[index]


def edited_costs(model: Model) -> list[int]:
    """The positions of the links whose `cost` the modeller has replaced."""
    pairs = zip(model.links, model.network_costs, strict=True)
    return [i for i, (a, original) in enumerate(pairs) if model.cost[a].expr is not original]


def link_ids(model: Model, links: Links) -> list[Hashable]:
    """Ids for links given by id or by (from, to); every link for None."""
    if links is None:
        return list(model.network.link_ids)
    found: dict[Hashable, None] = {}
    for reference in links:
        if (link := model.network.link(reference)) in found:
            raise InputError(f"link {link} is listed twice")
        found[link] = None
    if not found:
        raise InputError("the list of links is empty")
    return list(found)


def per_link(model: Model, values: PerLink, links: Links = None) -> dict[Hashable, Any]:
    """A value by link id, from one value for all `links` or from a mapping or Series."""
    if not is_by_link(values):
        return dict.fromkeys(link_ids(model, links), checked(values))
    if links is not None:
        raise InputError("give the links either as a list or as the keys of the values, not both")
    given = dict(cast(Mapping[LinkRef, float], values).items())
    return (
        dict(zip(link_ids(model, given), map(checked, given.values()), strict=True))
        if given
        else {}
    )


def is_by_link(values: Any) -> bool:
    """Pyomo's scalar parameters have items too."""
    return hasattr(values, "items") and not hasattr(values, "is_potentially_variable")


def checked(number: Any) -> Any:
    """A finite number, or a Pyomo parameter that can be changed later."""
    if hasattr(number, "is_potentially_variable"):
        return number
    if isinstance(number, str) or number is None or not isfinite(number):
        raise InputError(f"{number!r} is not a finite number")
    return float(number)
