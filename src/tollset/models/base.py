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
and areas add `turns` and `areas`, with flows and tolls of their own, and periods add
`periods` and a block `period[name]` for each: see `sites.py`.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from operator import attrgetter
from typing import Any, NoReturn

import pyomo.core as pyo
from pyomo.core.base.component import Component
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.base.param import IndexedParam

from tollset.errors import ModelError
from tollset.models.sites import (
    LINKS,
    TURNS,
    Expression,
    Model as Model,
    SiteKind,
    key_of,
    kinds,
    name_of,
    periods_of,
)
from tollset.network.arrays import Floats
from tollset.network.delays import preload_of
from tollset.network.network import Network
from tollset.network.supernetwork.index import Index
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
    if supernetwork.parts:
        m.periods = pyo.Set(initialize=supernetwork.index.periods)
        m.period = pyo.Block(m.periods)
    attach(m, supernetwork)
    for block in _with_periods(m):
        _sets(block)
    if supernetwork.routes is not None:
        m.routes = pyo.RangeSet(len(supernetwork.routes))
    return m


def _with_periods(m: Model) -> list[Model]:
    return [*periods_of(m), m] if m.supernetwork.parts else [m]


def _sets(m: Model) -> None:
    index, (tails, heads) = m.supernetwork.index, m.network.ends()
    m.links = pyo.Set(initialize=m.network.link_ids)
    m.tail = pyo.Param(m.links, initialize=by_link(m, tails), within=pyo.Any)
    m.head = pyo.Param(m.links, initialize=by_link(m, heads), within=pyo.Any)
    for kind in kinds(m)[1:]:
        keys = list(map(key_of, getattr(index, kind.sites)))
        m.add_component(kind.sites, pyo.Set(initialize=keys, dimen=len(keys[0])))
    if index.classes:
        m.classes = pyo.Set(initialize=list(index.names))


@dataclass(frozen=True)
class ByPeriod:
    """Stands in a day's model for what only its periods have."""

    name: str

    def __getitem__(self, *_: object) -> NoReturn:
        raise ModelError(f"each period has its own {self.name}: use period[name].{self.name}")

    __setitem__ = __iter__ = __getitem__


def _day_totals(m: Model) -> None:
    """The flows of the day, as sums that are written out when they are first used."""

    def total(name: str, day: Model, *key: Hashable) -> Expression:
        return pyo.quicksum(block.component(name)[key] for block in periods_of(day))

    for kind in kinds(m):
        m.add_component(kind.flow, DayTotal(m.component(kind.sites), partial(total, kind.flow)))
        if m.supernetwork.index.classes:
            sites = m.classes * m.component(kind.sites)
            m.add_component(kind.class_flow, DayTotal(sites, partial(total, kind.class_flow)))


class DayTotal(IndexedExpression):
    def __init__(self, sites: pyo.Set, total: Callable[..., Expression]) -> None:
        super().__init__(sites)
        self.total = total

    def construct(self, data: None = None) -> None:
        self._constructed = True

    def _getitem_when_not_present(self, index: Hashable) -> Expression:
        key = index if isinstance(index, tuple) else (index,)
        return self._setitem_when_not_present(index, self.total(self.parent_block(), *key))


def route_model(supernetwork: Supernetwork, numbers: list[int]) -> Model:
    """Just the flows and tolls of some listed routes."""
    m = pyo.ConcreteModel(supernetwork.network.name)
    attach(m, supernetwork)
    m.route_flow, m.route_toll = (pyo.Var(numbers, dense=False) for _ in range(2))
    return m


def attach(m: Model, supernetwork: Supernetwork) -> None:
    """Give the model its network and travellers."""
    m.network, m.supernetwork = supernetwork.network, supernetwork
    if supernetwork.parts and m.component("period") is not None:
        for block, part in zip(periods_of(m), supernetwork.parts, strict=True):
            attach(block, part)


def variable_flow(m: Model) -> None:
    for block, kind in product(periods_of(m), kinds(m)):
        sites, within = block.component(kind.sites), pyo.NonNegativeReals
        block.add_component(kind.flow, pyo.Var(sites, within=within, dense=kind is not TURNS))
        if m.supernetwork.index.classes:
            by_class = pyo.Var(block.classes, sites, within=within, dense=False)
            block.add_component(kind.class_flow, by_class)
    if m.supernetwork.parts:
        _day_totals(m)
    if m.supernetwork.routes is not None:
        m.route_flow = pyo.Var(m.routes, within=pyo.NonNegativeReals, dense=False)


def _by_period(m: Model, *names: str) -> None:
    for name in names:
        setattr(m, name, ByPeriod(name))


def expression_cost(m: Model) -> None:
    if m.supernetwork.parts:
        for block in periods_of(m):
            expression_cost(block)
        return _by_period(m, "cost", "public_cost")
    m.cost = pyo.Expression(m.links, initialize=by_link(m, link_costs(m, m.network)))
    # Costs that still match these are evaluated by the network's own array code.
    m.network_costs = [cost.expr for cost in m.cost.values()]
    if modes := m.supernetwork.travellers.modes:
        m.public_cost = pyo.Expression(m.links, rule=lambda _, a: modes.time_factor * m.cost[a])
        m.network_public_costs = [cost.expr for cost in m.public_cost.values()]


def link_costs(m: Model, network: Network) -> list[Expression]:
    delay = network.delay
    terms = zip(m.flow.values(), delay.by_link(), network.fixed_cost.tolist(), strict=True)
    return [delay.formula(flow, *parameters) + fixed for flow, parameters, fixed in terms]


class LinkValues(IndexedParam):
    """The numbers of the links that goals use, in a study whose cases change the network."""


def parameter_link_value(model: Model) -> None:
    for m in periods_of(model):
        m.link_value = LinkValues(pyo.Any, mutable=True, within=pyo.Reals)


def link_values(network: Network) -> dict[str, list[float]]:
    own = {name: getattr(network, name) for name in ("capacity", "length", "fixed_cost")}
    return {
        k: values.tolist() for k, values in (own | {"preload": preload_of(network.delay)}).items()
    }


def link_value(m: Model, name: str, links: Iterable[Hashable]) -> dict[Hashable, Expression]:
    """One of the `link_values`: as parameters if a case may change them, and else as numbers."""
    values = link_values(m.network)[name]
    numbers = {a: values[m.network.position(a)] for a in links}
    if not isinstance(parameters := m.component("link_value"), LinkValues):
        return numbers
    parameters.store_values({(name, a): number for a, number in numbers.items()})
    return {a: parameters[name, a] for a in numbers}


def parameter_flow_and_cost(m: Model, load: Floats, cost: Floats) -> None:
    """The same names as numbers, for a model in which the flows are given."""
    s, index = m.supernetwork, m.supernetwork.index
    for number, block in enumerate(periods_of(m)):
        _parameters_on_roads(block, load[index.in_period(number)], cost[index.in_period(number)])
    if s.parts:
        _day_totals(m)
        _by_period(m, "cost", "public_cost")
    if s.routes is not None:
        on_routes = (load[index.routes] / s.pairs.unit[s.routes.pair])[index.route_position]
        m.route_flow = pyo.Param(m.routes, default=lambda _, r: float(on_routes[r - 1]))


def _parameters_on_roads(m: Model, load: Floats, cost: Floats) -> None:
    index = m.supernetwork.index

    def on_links(values: Floats, doc: str) -> pyo.Param:
        given = by_link(m, values[index.links].tolist())
        return pyo.Param(m.links, initialize=given, within=pyo.Any, doc=doc)

    def at_sites(kind: SiteKind, *sets: pyo.Set) -> pyo.Param:
        def value(_: Model, *key: Hashable) -> float:
            name, site = kind.labels(key)
            if name is None:
                return float(load[index.load(site)])
            return float(
                sum(load[index.load(site, k)] / index.layers[k].pce for k in index.names[name])
            )

        return pyo.Param(*sets, m.component(kind.sites), default=value)

    m.flow, m.cost = on_links(load, "f*"), on_links(cost, "t(f*)")
    for kind in kinds(m):
        if kind is not LINKS:
            m.add_component(kind.flow, at_sites(kind))
        if index.classes:
            m.add_component(kind.class_flow, at_sites(kind, m.classes))
    for k in index.passengers[:1]:
        m.public_cost = on_links(index.felt(cost)[k], "t(f*)")


def variable_toll(m: Model, unmentioned: tuple[float, float] | None = None) -> None:
    """Tolls on turns and routes come into being when they are used, with the bounds given here."""
    s = m.supernetwork
    groups = [list(s.index.toll_groups)] * bool(s.index.toll_groups)
    for block, kind in product(periods_of(m), kinds(m)):
        lazy = {"dense": False, "bounds": unmentioned} if kind is TURNS else {}
        block.add_component(kind.toll, pyo.Var(*groups, block.component(kind.sites), **lazy))
    for kind in kinds(m) if s.parts else ():
        if unmentioned is None:
            m.add_component(kind.toll, pyo.Var(*groups, m.component(kind.sites), dense=False))
        else:
            _by_period(m, kind.toll)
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


def edited_costs(model: Model) -> dict[int, Component]:
    """By load, the links' `cost` that the modeller has replaced."""
    index, ids = model.supernetwork.index, model.network.link_ids
    # The public `values` take three times as long, for every solve.
    members = attrgetter("cost._data")
    return {
        index.load(cost.index(), None, name_of(block)): cost
        for block in periods_of(model)
        for cost, original in zip(map(members(block).get, ids), block.network_costs, strict=True)
        if cost.expr is not original
    }


def stated_costs(
    model: Model, index: Index | None = None
) -> dict[int, tuple[Component, Expression]]:
    """By load, the costs that the network's arrays do not give: their owner, and an expression.

    A class with costs of its own bears what its car equivalents do not, as part of the link's flow.
    `index` is that of a supernetwork that extends the model's.
    """
    index = model.supernetwork.index if index is None else index
    found = {load: (cost, cost.expr) for load, cost in edited_costs(model).items()}
    for k, block in product(index.passengers, periods_of(model)):
        share, period = index.layers[k].road_share, name_of(block)
        for a, own in block.public_cost.items():
            found[index.load(a, k, period)] = own, own - share * block.cost[a]
    return found
