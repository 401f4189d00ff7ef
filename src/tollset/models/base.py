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

from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import pyomo.core as pyo

from tollset.network.arrays import Floats
from tollset.network.supernetwork.supernetwork import Supernetwork

# A study's model, an open problem's model, or a block of either.
Model: TypeAlias = pyo.Block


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
    if supernetwork.classes:
        m.classes = pyo.Set(initialize=[c.name for c in supernetwork.classes])
    if supernetwork.routes is not None:
        m.routes = pyo.RangeSet(len(supernetwork.routes))
    return m


def attach(m: Model, supernetwork: Supernetwork) -> None:
    """Give the model its network and travellers. `travel` is the supernetwork's other name."""
    m.network, m.supernetwork, m.travel = supernetwork.network, supernetwork, supernetwork


def variable_flow(m: Model) -> None:
    m.flow = pyo.Var(m.links, within=pyo.NonNegativeReals)
    if m.supernetwork.classes:
        m.class_flow = pyo.Var(m.classes, m.links, within=pyo.NonNegativeReals, dense=False)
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
    s, links = m.supernetwork, m.network.link_ids

    def parameter(values: Floats, doc: str) -> Any:
        return pyo.Param(m.links, initialize=by_link(m, values.tolist()), within=pyo.Any, doc=doc)

    m.flow, m.cost = parameter(load[: len(links)], "f*"), parameter(cost[: len(links)], "t(f*)")
    if s.classes:
        flows = {
            (c.name, a): vehicles
            for k, c in enumerate(s.classes)
            for a, vehicles in by_link(m, (load[s.class_loads(k)] / c.pce).tolist()).items()
        }
        m.class_flow = pyo.Param(m.classes, m.links, initialize=flows, within=pyo.Any)
    for k in s.own_costs:
        own = cost[s.class_loads(k)] + s.link_share[k] * cost[: len(links)]
        m.add_component(f"{s.classes[k].name}_cost", parameter(own, "t(f*)"))
    if s.routes is not None:
        on_routes = load[s.choices]
        m.route_flow = pyo.Param(m.routes, default=lambda _, r: float(on_routes[r - 1]))


def variable_toll(m: Model, route_bounds: tuple[float, float] | None = None) -> None:
    s = m.supernetwork
    paying = [c.name for c in s.classes if not c.exempt]
    m.toll = pyo.Var(paying, m.links) if s.by_class else pyo.Var(m.links)
    if s.routes is not None:
        m.route_toll = pyo.Var(m.routes, dense=False, bounds=route_bounds)


def active(block: Model | None, kind: Any) -> list[Any]:
    """The active members of a block and of the blocks within it."""
    if block is None or not block.active:
        return []
    return list(block.component_data_objects(kind, active=True))


def lineage(component: Any) -> Iterator[Any]:
    """A component, its container, its block, and so on outwards."""
    while component is not None:
        yield component
        yield component.parent_component()
        component = component.parent_block()


def is_within(component: Any, *blocks: Model | None) -> bool:
    return any(above is block for above in lineage(component) for block in blocks)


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


class TollPoint(NamedTuple):
    """A link, a class on a link or a listed route, as a place where a toll can be charged."""

    name: Hashable
    toll: Any
    link: Hashable | None
    index: Any

    def payers(self, model: Model) -> Any:
        return model.route_flow[self.index] if self.link is None else payers(model, self.index)


def all_toll_points(model: Model) -> list[TollPoint]:
    """Every toll, in the supernetwork's order. A route has one once the model mentions it."""
    points = [
        TollPoint(f"{i[0]} on {i[1]}" if isinstance(i, tuple) else i, toll, link_of(i), i)
        for i, toll in model.toll.items()
    ]
    routes = () if model.supernetwork.routes is None else sorted(model.route_toll.keys())
    return points + [TollPoint(f"route {r}", model.route_toll[r], None, r) for r in routes]


def toll_points(model: Model) -> list[TollPoint]:
    """The tolls that can be other than zero: in a toll problem's model, its `tollable` ones."""
    points, tollable = all_toll_points(model), model.component("tollable")
    if model.component("toll_set") is None or tollable is None:
        return points
    names = set(tollable)
    return [point for point in points if point.name in names]


def edited_costs(model: Model) -> list[int]:
    """The positions of the links whose `cost` the modeller has replaced."""
    pairs = zip(model.links, model.network_costs, strict=True)
    return [i for i, (a, original) in enumerate(pairs) if model.cost[a].expr is not original]


def stated_costs(model: Model) -> dict[int, tuple[Any, Any]]:
    """By load, the costs that the network's arrays do not give: their owner, and an expression.

    A class with costs of its own bears what its car equivalents do not, as part of the link's flow.
    """
    s, ids = model.supernetwork, model.network.link_ids
    found = {i: (model.cost[ids[i]], model.cost[ids[i]].expr) for i in edited_costs(model)}
    for k in s.own_costs:
        own, share = model.component(f"{s.classes[k].name}_cost"), float(s.link_share[k])
        for load, a in enumerate(ids, s.class_loads(k).start):
            found[load] = own[a], own[a] - share * model.cost[a]
    return found


def load_term(model: Model, load: int) -> Any:
    """The flow on a link, or that of a class on a link, in car equivalents."""
    layer, position = divmod(load, len(model.links))
    link = model.network.link_ids[position]
    if not layer:
        return model.flow[link]
    own = model.supernetwork.classes[layer - 1]
    return own.pce * model.class_flow[own.name, link]
