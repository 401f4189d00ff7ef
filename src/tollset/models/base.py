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
add `public_cost[a]`. Listed routes add `routes`, `route_flow[r]` and `route_toll[r]`. Listed turns
and areas add `turns` and `areas`, with flows and tolls of their own: see `sites.py`.
"""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.component import Component

from tollset.models.sites import LINKS, TURNS, Expression, SiteKind, kinds
from tollset.models.sites import Model as Model
from tollset.network.arrays import Floats
from tollset.network.supernetwork.supernetwork import Supernetwork


def traffic_model(supernetwork: Supernetwork) -> Model:
    m = flow_model(supernetwork)
    variable_toll(m)
    m.policy, m.actions, m.queues = pyo.Block(), pyo.Block(), pyo.Block()
    return m


def flow_model(supernetwork: Supernetwork) -> Model:
    """The part that the first stage needs: flows, costs and goals."""
    m = network_model(supernetwork)
    variable_flow(m)
    expression_cost(m)
    m.goals, m.weight = pyo.Block(), pyo.Suffix()
    return m


def network_model(supernetwork: Supernetwork) -> Model:
    """The sets, and each link's nodes."""
    m = pyo.ConcreteModel(supernetwork.network.name)
    attach(m, supernetwork)
    m.links = pyo.Set(initialize=m.network.link_ids)
    tails, heads = m.network.ends()
    m.tail = pyo.Param(m.links, initialize=by_link(m, tails), within=pyo.Any)
    m.head = pyo.Param(m.links, initialize=by_link(m, heads), within=pyo.Any)
    if supernetwork.index.turns:
        m.turns = pyo.Set(
            initialize=[(t.from_link, t.to_link) for t in supernetwork.index.turns], dimen=2
        )
    if supernetwork.index.areas:
        m.areas = pyo.Set(initialize=list(map(str, supernetwork.index.areas)))
    if supernetwork.index.classes:
        m.classes = pyo.Set(initialize=[c.name for c in supernetwork.index.classes])
    if supernetwork.routes is not None:
        m.routes = pyo.RangeSet(len(supernetwork.routes))
    return m


def route_model(supernetwork: Supernetwork, numbers: list[int]) -> Model:
    """Just the flows and tolls of some listed routes."""
    m = pyo.ConcreteModel(supernetwork.network.name)
    attach(m, supernetwork)
    m.route_flow, m.route_toll = (pyo.Var(numbers, dense=False) for _ in range(2))
    return m


def attach(m: Model, supernetwork: Supernetwork) -> None:
    """Give the model its network and travellers. `travel` is the supernetwork's other name."""
    m.network, m.supernetwork, m.travel = supernetwork.network, supernetwork, supernetwork


def variable_flow(m: Model) -> None:
    for kind in kinds(m):
        sites, within = m.component(kind.sites), pyo.NonNegativeReals
        m.add_component(kind.flow, pyo.Var(sites, within=within, dense=kind is not TURNS))
        if m.supernetwork.index.classes:
            m.add_component(kind.class_flow, pyo.Var(m.classes, sites, within=within, dense=False))
    if m.supernetwork.routes is not None:
        m.route_flow = pyo.Var(m.routes, within=pyo.NonNegativeReals, dense=False)


def expression_cost(m: Model) -> None:
    delay = m.network.delay
    terms = zip(m.flow.values(), delay.by_link(), m.network.fixed_cost.tolist(), strict=True)
    costs = [delay.formula(flow, *parameters) + fixed for flow, parameters, fixed in terms]
    m.cost = pyo.Expression(m.links, initialize=by_link(m, costs))
    # Costs that still match these are evaluated by the network's own array code.
    m.network_costs = [cost.expr for cost in m.cost.values()]
    if modes := m.supernetwork.travellers.modes:
        m.public_cost = pyo.Expression(m.links, rule=lambda _, a: modes.time_factor * m.cost[a])


def parameter_flow_and_cost(m: Model, load: Floats, cost: Floats) -> None:
    """The same names as numbers, for a model in which the flows are given."""
    s, index = m.supernetwork, m.supernetwork.index
    layer = {c.name: k for k, c in enumerate(index.classes)}

    def on_links(values: Floats, doc: str) -> pyo.Param:
        given = by_link(m, values[index.links].tolist())
        return pyo.Param(m.links, initialize=given, within=pyo.Any, doc=doc)

    def at_sites(kind: SiteKind, *sets: pyo.Set) -> pyo.Param:
        def value(_: Model, *key: Hashable) -> float:
            name, site = kind.labels(key)
            if name is None:
                return float(load[index.load(site)])
            return float(load[index.load(site, layer[name])] / index.layers[layer[name]].pce)

        return pyo.Param(*sets, m.component(kind.sites), default=value)

    m.flow, m.cost = on_links(load, "f*"), on_links(cost, "t(f*)")
    for kind in kinds(m):
        if kind is not LINKS:
            m.add_component(kind.flow, at_sites(kind))
        if index.classes:
            m.add_component(kind.class_flow, at_sites(kind, m.classes))
    for k in index.passengers[:1]:
        m.public_cost = on_links(index.felt(cost)[k], "t(f*)")
    if s.routes is not None:
        on_routes = (load[index.routes] / s.pairs.unit[s.routes.pair])[index.route_position]
        m.route_flow = pyo.Param(m.routes, default=lambda _, r: float(on_routes[r - 1]))


def variable_toll(m: Model, unmentioned: tuple[float, float] | None = None) -> None:
    """Tolls on turns and routes come into being when they are used, with the bounds given here."""
    s = m.supernetwork
    groups = [list(s.index.toll_groups)] * bool(s.index.toll_groups)
    for kind in kinds(m):
        lazy = {"dense": False, "bounds": unmentioned} if kind is TURNS else {}
        m.add_component(kind.toll, pyo.Var(*groups, m.component(kind.sites), **lazy))
    if s.routes is not None:
        m.route_toll = pyo.Var(m.routes, dense=False, bounds=unmentioned)


def active(block: Model | None, kind: type) -> list[Component]:
    """The active members of a block and of the blocks within it."""
    if block is None or not block.active:
        return []
    return list(block.component_data_objects(kind, active=True))


def lineage(component: Component) -> Iterator[Component]:
    """A component, its container, its block, and so on outwards."""
    while component is not None:
        yield component
        yield component.parent_component()
        component = component.parent_block()


def is_within(component: Component, *blocks: Model | None) -> bool:
    return any(above is block for above in lineage(component) for block in blocks)


def by_link(model: Model, values: Iterable[Any]) -> dict[Hashable, Any]:
    return dict(zip(model.network.link_ids, values, strict=True))


def edited_costs(model: Model) -> list[int]:
    """The positions of the links whose `cost` the modeller has replaced."""
    pairs = zip(model.links, model.network_costs, strict=True)
    return [i for i, (a, original) in enumerate(pairs) if model.cost[a].expr is not original]


def stated_costs(model: Model) -> dict[int, tuple[Component, Expression]]:
    """By load, the costs that the network's arrays do not give: their owner, and an expression.

    A class with costs of its own bears what its car equivalents do not, as part of the link's flow.
    """
    s, ids = model.supernetwork, model.network.link_ids
    found = {i: (model.cost[ids[i]], model.cost[ids[i]].expr) for i in edited_costs(model)}
    for k in s.index.passengers:
        own, share = model.public_cost, s.index.layers[k].road_share
        for a in ids:
            found[s.index.load(a, k)] = own[a], own[a] - share * model.cost[a]
    return found
