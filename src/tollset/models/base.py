"""The model that a modeller edits, with its flows and tolls by site.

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
add `public_cost[a]`. Listed routes add `routes`, `route_flow[r]` and `route_toll[r]`. Listed turns,
areas and periods add `turns`, `areas` and `periods`. Each kind of site has its flows and tolls:

    site            flow          by class               toll
    link a          flow[a]       class_flow[k, a]       toll[a]
    Turn(a, b)      turn_flow     class_turn_flow        turn_toll[a, b]
    Journey(i, j)   journey_flow  class_journey_flow     journey_toll[i, j]
    area name       area_flow     class_area_flow        area_toll[name]

Where tolls differ by class or mode, its name comes first in their index. Turns are many, so their
variables exist only once the model mentions them.

A study with periods has these in a block for each, `period[name]`. The flows of the model itself
are then the day's totals, and a rule on one of its tolls holds in each period.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from operator import attrgetter
from typing import Any, NamedTuple, NoReturn, TypeAlias, cast

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.base.param import IndexedParam
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from tollset.errors import InputError, ModelError, suggestion
from tollset.network.arrays import Floats
from tollset.network.delays import preload_of
from tollset.network.network import Network
from tollset.network.paths.shortest import RouteFinder, ShortestPaths
from tollset.network.supernetwork.index import Area, Departure, Index, Site
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import TARIFFS
from tollset.network.turns import Journey, Turn

# A study's model, an open problem's model, or a block of either.
Model: TypeAlias = BlockData
# A number or a Pyomo expression, which may be a single variable or parameter.
Expression: TypeAlias = NumericValue


@dataclass(frozen=True)
class SiteKind:
    """The names of a model's components for the sites of one type."""

    sites: str
    flow: str
    class_flow: str
    toll: str

    def labels(self, key: Hashable) -> tuple[str | None, Site]:
        """The class or group, if there is one, and the site, in the index of such a variable."""
        *first, last = key if isinstance(key, tuple) else (key,)
        site: Site = Area(last) if self is AREAS else Departure() if self is DEPARTURES else last
        if self in (TURNS, JOURNEYS):
            site = (Turn if self is TURNS else Journey)(first.pop(), last)
        return first[0] if first else None, site


LINKS = SiteKind("links", "flow", "class_flow", "toll")
TURNS = SiteKind("turns", "turn_flow", "class_turn_flow", "turn_toll")
AREAS = SiteKind("areas", "area_flow", "class_area_flow", "area_toll")
JOURNEYS = SiteKind("journeys", "journey_flow", "class_journey_flow", "journey_toll")
# Under a cap, these count the trips that pay it. Their toll is never set.
DEPARTURES = SiteKind("departures", "departure_flow", "class_departure_flow", "departure_toll")
KINDS = {Turn: TURNS, Journey: JOURNEYS, Area: AREAS, Departure: DEPARTURES}


def periods_of(model: Model) -> list[Model]:
    """The blocks with flows and tolls of their own: those of a day's periods, or else itself."""
    return list(model.period.values()) if model.supernetwork.parts else [model]


def in_period(model: Model, period: str | None) -> Model:
    return model.period[period] if model.supernetwork.parts else model


def period_named(model: Model, name: str) -> Model:
    names = list(model.periods) if model.supernetwork.parts else []
    if name not in names:
        hint = suggestion(name, names) if names else "the study has none"
        raise InputError(f"there is no period '{name}': {hint}")
    return model.period[name]


def name_of(block: Model) -> str | None:
    """The period that a block stands for; None for a whole model."""
    return None if block.supernetwork.parts else block.supernetwork.index.periods[0]


def hours_of(block: Model) -> float:
    """How many times a block's capacities count."""
    return float(sum(period.hours for period in block.supernetwork.travellers.periods) or 1)


def whole(model: Model) -> Model:
    """The model that a period's block belongs to, or else the model itself."""
    return model if name_of(model) is None else model.parent_block()


def kind_of(site: Site) -> SiteKind:
    return KINDS.get(type(site), LINKS)


def kinds(model: Model) -> list[SiteKind]:
    """The kinds of site that the model has."""
    index = model.supernetwork.index
    return [LINKS, *(kind for kind in KINDS.values() if getattr(index, kind.sites))]


def key_of(site: Site) -> tuple[Hashable, ...]:
    """Its index in a model's components."""
    if isinstance(site, Turn | Journey):
        return tuple(vars(site).values())
    return (str(site) if isinstance(site, Area | Departure) else site,)


def _member(model: Model, name: str, site: Site, first: str | None) -> VarData:
    key = key_of(site)
    return model.component(name)[key if first is None else (first, *key)]


def flow_at(model: Model, site: Site, layer: str | None = None) -> VarData:
    """The car equivalents at a site, or the vehicles of one layer."""
    kind = kind_of(site)
    return _member(model, kind.flow if layer is None else kind.class_flow, site, layer)


def toll_at(model: Model, site: Site, group: str | None = None) -> VarData:
    return _member(model, kind_of(site).toll, site, group)


def load_term(model: Model, load: int) -> Expression:
    """The flow at a site, or that of a layer there, in car equivalents."""
    period, layer, site = model.supernetwork.index.label(load)
    model = in_period(model, period)
    return flow_at(model, site) if layer is None else layer.pce * flow_at(model, site, layer.name)


class TollPoint(NamedTuple):
    """A place where a toll can be charged. `link` is its site, or None for a listed route.

    `key` is the site, after the period if a whole day was asked and the `group` that pays if tolls
    differ by class; or the route's number.
    """

    name: Hashable
    toll: VarData
    link: Site | None
    key: Hashable
    group: str | None = None
    period: str | None = None

    @property
    def booth(self) -> Hashable:
        """Its name, but for the period."""
        return self.name if self.period is None else _name(self.group, self.link)

    def payers(self, model: Model) -> Expression:
        """The vehicles that pay, each times its multiple of the toll."""
        if self.link is None:
            s = model.supernetwork
            pair = s.index.choice_pair[
                s.index.route_load(cast(int, self.key)) - s.index.choices.start
            ]
            pays = s.index.layers[s.pairs.layer[pair]].pays
            return model.route_flow[self.key] * (pays or 1)
        model = in_period(model, self.period)
        s = model.supernetwork
        if not s.index.classes:
            return flow_at(model, self.link)
        layers = (
            range(len(s.index.classes)) if self.group is None else s.index.toll_groups[self.group]
        )
        paying = {c.name: c.pays for c in map(s.index.classes.__getitem__, layers) if c.pays}
        flows = [flow_at(model, self.link, name) * pays for name, pays in paying.items()]
        return sum(flows[1:], flows[0])


def cap_payments(model: Model) -> Expression:
    """What the trips that reach a cap pay in all."""
    s = model.supernetwork
    capped = dict.fromkeys(c.name for c in s.index.classes if c.tariff == TARIFFS[1])
    trips = (flow_at(m, Departure(), name) for m in periods_of(model) for name in capped)
    return (s.travellers.trip_cap or 0) * pyo.quicksum(trips)


def _name(group: str | None, site: Site) -> Hashable:
    if group is not None:
        return f"{group} on {site}"
    return str(site) if isinstance(site, Turn | Journey | Departure) else site


def _point(
    model: Model, period: str | None, group: str | None, site: Site, toll: VarData
) -> TollPoint:
    name, key = _name(group, site), site if group is None else (group, site)
    if period is not None:
        name = f"{name} in {period}"
        if model.supernetwork.parts:
            key = (period, site) if group is None else (period, group, site)
    return TollPoint(name, toll, site, key, group, period)


def points_at(model: Model, sites: Sequence[Site]) -> list[TollPoint]:
    """The tolls at these sites, by period and then by group."""
    index = model.supernetwork.index
    return [
        _point(model, period, group, site, toll_at(block, site, group))
        for period, block in zip(index.periods, periods_of(model), strict=True)
        for group in index.toll_groups or [None]
        for site in sites
    ]


def all_toll_points(model: Model) -> list[TollPoint]:
    """Every toll that exists, with those of the links first."""
    blocks = list(zip(model.supernetwork.index.periods, periods_of(model), strict=True))
    points = [
        _point(model, period, *kind.labels(key), toll)
        for kind in kinds(model)
        for period, block in blocks
        for key, toll in block.component(kind.toll).items()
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


def sites_in_use(model: Model) -> list[Site]:
    """All links, journeys and areas, and the turns whose flow or toll the model has mentioned."""
    s, mentioned = model.supernetwork, set[Hashable]()
    names = (TURNS.flow, TURNS.class_flow, TURNS.toll) if s.index.turns else ()
    for block, name in product([whole(model), *periods_of(whole(model))], names):
        if (component := block.component(name)) is not None and component.ctype is pyo.Var:
            mentioned.update(TURNS.labels(key)[1] for key in component)
    turns = (turn for turn in s.index.turns if turn in mentioned)
    return [*s.network.link_ids, *turns, *s.index.journeys, *s.index.areas]


def namesake(member: Component, model: Model) -> Component:
    """A flow, cost or toll of one model, in another of the same study."""
    period = name_of(member.parent_block())
    block = model if period is None else model.period[period]
    return block.component(member.parent_component().local_name)[member.index()]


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


def congested_costs(model: Model) -> Floats:
    """Each pair's cost while all traffic still keeps to the routes that are cheapest when empty."""
    s = model.supernetwork
    index, finder = s.index, RouteFinder((s.fixed_demand or s).graph)

    def cheapest(flow: Floats) -> ShortestPaths:
        cost = index.vector(index.links, s.roads.cost(flow[index.links]))
        # Passengers hardly load a link, but do not ride for nothing.
        cost[index.by_layer[index.passengers]] = cost[index.totals]
        return finder.search(cost + s.ride_cost)

    empty = cheapest(np.zeros(len(index))).trace(np.arange(s.graph.pair_count))
    return cheapest(empty.carrying(s.pairs.loads).loads()).least
