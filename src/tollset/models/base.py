"""The model that a modeller edits.

links        the user's link ids, A
tail, head   each link's from node and to node
flow[a]      f_a
cost[a]      t_a(f), without tolls
toll[a]      p_a, in cost units
goals        a block for the side constraints g_k(f) <= 0 of (3.1)
policy       a block for the set P of permitted tolls
weight       a goal's importance when not all can be met (Example 5.2); 1 unless set
"""

from collections.abc import Hashable, Iterable, Mapping
from math import isfinite
from typing import Any

import pyomo.core as pyo

from tollset.errors import InputError
from tollset.network.network import LinkRef, Network

Model = Any
Links = Iterable[LinkRef] | None
PerLink = float | Mapping[LinkRef, float]


def traffic_model(network: Network) -> Model:
    m = pyo.ConcreteModel(network.name)
    m.network = network
    m.links = pyo.Set(initialize=network.link_ids)
    tails, heads = network.ends()
    m.tail = pyo.Param(m.links, initialize=by_link(m, tails), within=pyo.Any)
    m.head = pyo.Param(m.links, initialize=by_link(m, heads), within=pyo.Any)
    m.flow = pyo.Var(m.links, within=pyo.NonNegativeReals)
    m.toll = pyo.Var(m.links)

    delay = network.delay
    terms = zip(m.flow.values(), delay.by_link(), network.fixed_cost.tolist(), strict=True)
    costs = [delay.formula(flow, *parameters) + fixed for flow, parameters, fixed in terms]
    m.cost = pyo.Expression(m.links, initialize=by_link(m, costs))
    # Costs that still match these are evaluated by the network's own array code.
    m.network_costs = [cost.expr for cost in m.cost.values()]

    m.goals = pyo.Block()
    m.policy = pyo.Block()
    m.weight = pyo.Suffix()
    m.is_target = pyo.Suffix(datatype=None)
    return m


def by_link(model: Model, values: Iterable[Any]) -> dict[Hashable, Any]:
    return dict(zip(model.network.link_ids, values, strict=True))


def edited_costs(model: Model) -> list[int]:
    """The positions of the links whose `cost` the modeller has replaced."""
    pairs = zip(model.links, model.network_costs, strict=True)
    return [i for i, (a, original) in enumerate(pairs) if model.cost[a].expr is not original]


def link_ids(model: Model, links: Links) -> list[Hashable]:
    """Ids for links given by id or by (from, to); every link for None."""
    if links is None:
        return list(model.links)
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
    if not hasattr(values, "items"):
        return dict.fromkeys(link_ids(model, links), checked(values))
    if links is not None:
        raise InputError("give the links either as a list or as the keys of the values, not both")
    references, numbers = zip(*values.items(), strict=True) if len(values) else ((), ())
    return dict(zip(link_ids(model, references), map(checked, numbers), strict=True))


def checked(number: Any) -> Any:
    """A finite number, or a Pyomo parameter that can be changed later."""
    if hasattr(number, "is_potentially_variable"):
        return number
    if isinstance(number, str) or number is None or not isfinite(number):
        raise InputError(f"{number!r} is not a finite number")
    return float(number)
