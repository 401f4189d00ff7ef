"""The steps that extend a network and its one table of trips to a supernetwork.

The network's own trips are the block without labels, and `Travellers.trips` holds the others. Each
period and class takes the most specific block that there is for it. A block without a period is
for one hour, and one without a class is shared by the classes that have a share.

A step adds layers, arcs or pairs to whatever graph it is given, and records what their loads mean.
It asks nothing about the steps before it, and the drivers ask nothing about any of them. The steps
for turns, areas, classes and modes are in `layers.py`. A day is a copy of the graph for each period
and a choice among the copies. Public transport has costs by OD pair in place of routes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from math import prod
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import sparse

from tollset.errors import InputError
from tollset.labels import Key
from tollset.network.arrays import (
    Flags,
    Floats,
    Ints,
    members,
    offsets,
    owners,
    place_among,
    selection,
    totals,
)
from tollset.network.delays import over_hours
from tollset.network.demand import Demand
from tollset.network.network import Network
from tollset.network.paths.routes import Graph, Routes
from tollset.network.supernetwork import layers
from tollset.network.supernetwork.choices import most_demand
from tollset.network.supernetwork.index import Index, Layer
from tollset.network.supernetwork.layers import (
    MOST_AREAS,
    beside,
    with_areas,
    with_departures,
    with_journeys,
    with_turns,
)
from tollset.network.supernetwork.supernetwork import Pairs, Supernetwork
from tollset.network.supernetwork.travellers import (
    MODES,
    Elastic,
    Part,
    Period,
    Travellers,
)
from tollset.network.turns import Journey


def sources(travellers: Travellers, mode: str | None = None) -> dict[Key, tuple[Key, float] | None]:
    """For each period and class, in that order: the block that it takes, and its factor on that."""
    day: dict[str | None, float] = {p.name: p.hours * p.scale for p in travellers.periods}
    shares: dict[str | None, dict[str | None, float]] = {}
    for own in travellers.classes:
        shares[own.name] = {own.name: 1.0}
        if isinstance(own, Part):
            shares[own.name].setdefault(own.parent, 1 / own.count)
        if own.share is not None:
            shares[own.name][None] = own.share
    found: dict[Key, tuple[Key, float] | None] = {}
    for period, name in product(day or [None], shares or [None]):
        options = (
            (Key(when, who, mode), share * hours)
            for who, share in shares.get(name, {None: 1.0}).items()
            for when, hours in ((period, 1.0), (None, day.get(period, 1.0)))
        )
        stated = (own for own in options if own[0] in travellers.trips or not any(own[0]))
        found[Key(period, name, mode)] = next(stated, None)
    return found


def taken(travellers: Travellers) -> set[Key]:
    """The blocks whose trips someone makes."""
    every = (own for mode in travellers.trip_modes for own in sources(travellers, mode).values())
    return {own[0] for own in every if own}


def blocks(network: Network, travellers: Travellers, mode: str | None = None) -> dict[Key, Demand]:
    """The trips of each period and class. They share the arrays of pairs of their sources."""
    stated = {Key(): network.demand, **travellers.trips}
    return {
        key: stated[own[0]].scaled(own[1]) if own else network.demand.scaled(0)
        for key, own in sources(travellers, mode).items()
    }


def by_layer(travellers: Travellers, whole: Mapping[Key, Demand]) -> list[Demand]:
    """From the blocks of one period. The bins of a class divide its block among them."""
    of_class = {key.user_class: block for key, block in whole.items()}
    keys = cache(attrgetter("keys"))
    return [
        c.trips_among(block, keys(block)) if isinstance(c, Part) else block
        for c in travellers.classes
        for block in [of_class[c.name]]
    ] or list(whole.values())


def all_trips(network: Network, travellers: Travellers) -> Network:
    """The network with all trips together, in car equivalents."""
    if not (travellers.classes or travellers.periods or travellers.trips):
        return network
    size: dict[str | None, float] = {c.name: c.pce for c in travellers.classes}
    by_mode = (blocks(network, travellers, mode) for mode in travellers.trip_modes)
    each = (own.scaled(size.get(k.user_class, 1)) for one in by_mode for k, own in one.items())
    return replace(network, demand=Demand.plus(*each))


def with_blocks(
    network: Network, travellers: Travellers, new: Mapping[Key, Demand]
) -> tuple[Network, Travellers]:
    if Key() in new:
        network = replace(network, demand=new[Key()])
    others = {key: own for key, own in new.items() if any(key)}
    return network, replace(travellers, trips={**travellers.trips, **others})


def with_each_block(
    network: Network, travellers: Travellers, change: Callable[[Key, Demand], Demand]
) -> tuple[Network, Travellers]:
    stated = {Key(): network.demand, **travellers.trips}
    return with_blocks(network, travellers, {key: change(key, own) for key, own in stated.items()})


# In all copies of the graph together. A solve needs tens of gigabytes for so many of either.
MOST_ARCS, MOST_PAIRS = 20_000_000, 50_000_000


def alone(network: Network, travellers: Travellers, period: Period) -> tuple[Network, Travellers]:
    """One period as a study of its own, whose flows are those of all its hours."""
    own, closed = period.network or network, [*travellers.closed, *period.closed]
    travellers = replace(travellers, periods=(period,), time_choice=None, closed=closed)
    trips = {
        k: d for mode in travellers.trip_modes for k, d in blocks(network, travellers, mode).items()
    }
    (shared,) = blocks(network, replace(travellers, classes=(), tolls_by_class=False)).values()
    delay, capacity = over_hours(own.delay, period.hours), period.hours * own.capacity
    return replace(own, delay=delay, capacity=capacity, demand=shared), replace(
        travellers, trips=trips
    )


def with_periods(s: Supernetwork, parts: Sequence[Supernetwork]) -> Supernetwork:
    """The supernetworks of the periods side by side, in place of the graph of `s`."""
    first, graphs = parts[0], [part.graph for part in parts]
    first_pair = offsets([len(part.pairs) for part in parts])
    pairs = Pairs(*map(np.concatenate, zip(*(vars(p.pairs).values() for p in parts), strict=True)))
    choices = [part.index.choice_pair + n for part, n in zip(parts, first_pair, strict=False)]
    period_names = tuple(part.index.periods[0] for part in parts)
    index = replace(first.index, periods=period_names, choice_pair=np.concatenate(choices))
    loading = None
    if any(graph.loading is not None for graph in graphs):
        own_choices = np.split(np.r_[index.choices], np.cumsum(list(map(len, choices))))
        placed = [
            graph.arc_loads @ selection(np.append(index.in_period(p), own_choices[p]), len(index))
            for p, graph in enumerate(graphs)
        ]
        rows = list(zip(placed, (graph.road_count for graph in graphs), strict=True))
        loading = sparse.vstack([m[:n] for m, n in rows] + [m[n:] for m, n in rows], format="csr")

    def by_place(name: str) -> Floats:
        return np.hstack([np.broadcast_to(getattr(p, name), p.index.by_layer.shape) for p in parts])

    def by_leg(name: str) -> Floats | None:
        own = [getattr(part, name) for part in parts]
        return None if own[0] is None else np.concatenate(own)

    return replace(
        s,
        public_share=by_leg("public_share"),
        public_cost=by_leg("public_cost"),
        fare=by_leg("fare"),
        graph=beside(graphs, loading),
        index=replace(index, modes=index.choices),
        pairs=replace(pairs, period=owners(first_pair)),
        demands=[demand for part in parts for demand in part.demands],
        arc_link=np.concatenate([part.arc_link for part in parts]),
        arc_class=np.concatenate([part.arc_class for part in parts]),
        original_node=first.original_node,
        penalties=by_place("penalties"),
        existing_tolls=by_place("existing_tolls"),
        parts=tuple(parts),
    )


def with_time_choice(s: Supernetwork, chooses: Flags) -> Supernetwork:
    """The pairs of the classes that choose become one for the whole day, open to every period.

    What was a pair is now a leg of one. Each trip on a leg adds to a choice load of that leg.
    """
    legs, zones = s.pairs, len(s.network.zones.ids)
    s = s.with_choice_of_each_pair("times")
    old, merged = s.graph, replace(legs, period=np.where(chooses[legs.layer], -1, legs.period))
    keys, first, pair = np.unique(merged.keys(zones), return_index=True, return_inverse=True)
    pairs = replace(merged[first], trips=totals(pair, legs.trips, len(first)))
    origin = np.unique(keys // zones, return_inverse=True)[1]
    # Each old origin lends its sources to the one that its pairs now have.
    joins = origin[pair[old.pair_start[:-1]]]
    sources = members(old.source_start, np.argsort(joins, kind="stable"))
    exits = members(old.exit_start, np.argsort(pair, kind="stable"))
    assert old.exit_arc is not None
    graph = replace(
        old,
        source_start=offsets(np.bincount(joins[owners(old.source_start)])),
        source_node=old.source_node[sources],
        pair_start=offsets(np.bincount(origin)),
        exit_start=offsets(np.bincount(pair[owners(old.exit_start)])),
        exit_node=old.exit_node[exits],
        exit_arc=old.exit_arc[exits],
        demand=pairs.loads,
    )
    index = replace(s.index, choice_pair=pair[s.index.choice_pair])
    return replace(s, graph=graph, index=index, pairs=pairs, by_period=(legs, pair))


def with_public_shares(s: Supernetwork, public: list[Demand]) -> Supernetwork:
    shares = [
        np.append(own.volume, 0)[place_among(own.keys, whole.keys)] / whole.volume
        for whole, own in zip(s.demands, public, strict=True)
    ]
    return replace(s, public_share=np.minimum(np.concatenate(shares), 1))


def with_public_costs(s: Supernetwork, costs: Mapping[Any, float]) -> Supernetwork:
    """A public trip ends where it starts, so that the choice arc of its mode is all its route."""
    graph, cost = s.graph, s.by_pair(costs, "public cost")
    assert graph.exit_arc is not None
    pair, is_public = owners(graph.exit_start), (graph.exit_arc - graph.road_count) % 2 == 1
    # An origin's public sources follow its private ones.
    home = graph.source_node[graph.source_start[1:] - 1][graph.origin[pair]]
    kept = ~is_public | (np.diff(graph.exit_arc, prepend=-1) != 0) & np.isfinite(cost[pair])
    graph = replace(
        graph,
        exit_start=offsets(np.bincount(pair[kept], minlength=graph.pair_count)),
        exit_node=np.where(is_public, home, graph.exit_node)[kept],
        exit_arc=graph.exit_arc[kept],
    )
    return replace(s, graph=graph, public_cost=cost)


def build(
    network: Network,
    travellers: Travellers | None = None,
    listed: Routes | None = None,
    added: Routes | None = None,
) -> Supernetwork:
    """`listed` are routes of `all_trips`, and so are those that a solve has `added`."""
    travellers = travellers or Travellers()
    if travellers.periods:
        parts = [
            _one_period(*alone(network, travellers, own), len(travellers.periods))
            for own in travellers.periods
        ]
        s = with_periods(roads(network, travellers), parts)
    else:
        s = _one_period(network, travellers)
    s = replace(s, listed=listed, added=added)
    if any(travellers.time_thetas):
        s = with_time_choice(s, np.greater(travellers.time_thetas, 0))
    if travellers.route_choice and listed is not None:
        s = with_listed_routes(s, listed, added)
    if travellers.elastic:
        s = with_elastic_demand(s, travellers.elastic)
    return s


def _one_period(network: Network, travellers: Travellers, periods: int = 1) -> Supernetwork:
    trips, *public = (blocks(network, travellers, mode) for mode in travellers.trip_modes)
    for own in public:
        trips = {key: cars.plus(own[key._replace(mode=MODES[1])]) for key, cars in trips.items()}
    demands = by_layer(travellers, trips)
    s = roads(
        replace(network, demand=demands[0]) if public and not travellers.classes else network,
        travellers,
    )
    if len(network.listed_turns):
        s = with_turns(s)
    if travellers.toll_road:
        s = with_journeys(s, travellers.toll_road)
    _require_room(s, demands, periods)
    s = with_areas(s, travellers.areas)
    if travellers.trip_cap:
        s = with_departures(s)
    if travellers.classes:
        s = layers.with_classes(s, travellers.classes, demands)
    if travellers.trip_cap:
        s = layers.with_trip_cap(s)
    if travellers.modes:
        s = layers.with_modes(s, travellers.modes)
        if travellers.modes.costs is not None:
            s = with_public_costs(s, travellers.modes.costs)
        if fare := travellers.modes.fare:
            s = replace(s, fare=s.by_pair(fare, "fare") / s.value_of_time[s.pairs.layer])
        for own in public:
            s = replace(with_public_shares(s, by_layer(travellers, own)), network=network)
    if s.index.classes or travellers.closed or network.listed_turns.at_times.any():
        s = layers.with_permitted_links(s)
    return s


def _require_room(s: Supernetwork, demands: list[Demand], periods: int) -> None:
    """Before the steps that copy the graph `s`, whose factors multiply."""
    travellers = s.travellers
    copies = {
        "periods": periods,
        "classes": len(travellers.classes) or 1,
        "for the areas": 2 ** min(len(travellers.areas), MOST_AREAS),
        "for the trip_cap": 2 if travellers.trip_cap else 1,
        "modes": 2 if travellers.modes else 1,
    }
    for what, count, most in (
        ("arcs", s.graph.road_count, MOST_ARCS),
        ("OD pairs", np.mean(list(map(len, demands))), MOST_PAIRS),
    ):
        if (size := count * prod(copies.values())) > most:
            factors = "".join(
                f" × {factor} {name}" for name, factor in copies.items() if factor > 1
            )
            raise InputError(
                f"{count:,.0f} {what}{factors} make {size:,.0f}, and a study takes at most {most:,}"
            )


def each_period(network: Network, travellers: Travellers) -> list[tuple[Network, Travellers]]:
    return [alone(network, travellers, own) for own in travellers.periods] or [
        (network, travellers)
    ]


def with_trips(s: Supernetwork, trips: Floats) -> Supernetwork:
    """The same pairs and arcs, built again with other volumes. Periods keep their shares."""
    volume = s.legs.trips * (trips / s.pairs.trips)[s.leg_pair] if s.by_period else trips
    if (
        s.public_share is not None
        and ((volume := volume - s.public_share * s.legs.trips) < 0).any()
    ):
        raise InputError("a pair cannot have fewer trips than its public_trips")
    return build(*with_leg_trips(s, volume), s.listed)


def with_leg_trips(s: Supernetwork, trips: Floats) -> tuple[Network, Travellers]:
    """What `s` was built from, but with these trips on its legs. Any `public_trips` come on top."""
    volumes = np.split(trips, np.cumsum(list(map(len, s.demands))))
    demands = [d.with_volumes(own) for d, own in zip(s.demands, volumes, strict=False)]
    return with_blocks(
        s.network, s.travellers, dict(zip(sources(s.travellers), demands, strict=True))
    )


def roads(network: Network, travellers: Travellers) -> Supernetwork:
    """One class with fixed demand: an arc for each link."""
    graph, links, demands = network.graph, np.arange(len(network.link_ids)), [network.demand]
    pairs, nodes = Pairs.of(demands, [1.0]), np.arange(graph.node_count)
    layer = Layer(value_of_time=travellers.value_of_time)
    names = tuple(period.name for period in travellers.periods) or (None,)
    index = Index(tuple(network.link_ids), (layer,), names, travellers.tolls_by_class)
    return Supernetwork(network, graph, index, pairs, demands, links, 0 * links, nodes, travellers)


def with_listed_routes(s: Supernetwork, listed: Routes, added: Routes | None) -> Supernetwork:
    """Only these routes, each ending on a choice arc of its own (6.5.3).

    The `added` ones are numbered last, so that the numbers of the others stay as they are.
    """
    # Until the routes have their numbers, a flow of 1 marks those that were added.
    listed = listed.carrying(np.zeros(len(listed)))
    if added is not None:
        listed = listed.merge(added.carrying(np.ones(len(added))), np.ones(len(listed), bool))
    routes, left_by = (listed, None) if s.graph is s.network.graph else _in_each_layer(s, listed)
    served = s.leg_of(routes.pair, s.period_of(routes))
    layers.require_routes(s, np.bincount(served, minlength=len(s.legs)) == 0)
    own_arcs, first = s.graph.arc_count + np.arange(len(routes)), s.index.choices.stop
    s = s.with_choices(routes.pair)
    if left_by is not None:
        outer = s.graph.arc_loads[left_by].tocoo()
        graph = s.graph.also_loading(own_arcs[outer.row], outer.col)
        nest = np.append(np.arange(s.graph.arc_count - len(routes)), left_by)
        s = replace(s, graph=replace(graph, nest=nest))
    number = 1 + np.argsort(np.argsort(routes.flow, kind="stable"))
    numbered = replace(s.index, routes=slice(first, s.index.choices.stop), route_number=number)
    return replace(s, routes=routes.ending_on(s.graph, own_arcs), index=numbered)


def _in_each_layer(s: Supernetwork, listed: Routes) -> tuple[Routes, Ints | None]:
    """Follow the links of each route from each source of each pair that it could serve.

    Returns the routes that are permitted, and the choice arc of each one's exit if there are any.
    """
    graph, links = s.graph, len(s.network.link_ids)
    zones = np.unique(s.pairs.origin << 32 | s.pairs.destination, return_inverse=True)[1]
    route = members(listed.pair_start, zones)
    pair = np.repeat(np.arange(graph.pair_count), np.diff(listed.pair_start)[zones])
    node = graph.source_node[members(graph.source_start, graph.origin[pair])].astype(np.int64)
    route, pair = np.repeat([route, pair], np.diff(graph.source_start)[graph.origin[pair]], axis=1)
    length = np.diff(listed.start)[route]
    if s.public_cost is not None:
        # A ride at a cost by pair stands once among its pair's routes, and takes no link.
        rides = ~s.index.of_layers("drives")[s.copy_of(node)[1]]
        kept = ~rides | (route == listed.pair_start[listed.pair[route]])
        route, pair, node, length = (own[kept] for own in (route, pair, node, length * ~rides))
    # A link of a toll road has a second arc, for those whose journey ends with it.
    ends_journey = graph.on_arcs(s.index.vector(s.index.places(Journey), 1))[: graph.road_count] > 0
    tolled = np.isin(listed.arcs, [s.network.position(a) for a in s.travellers.toll_road])
    goes_on = np.append(tolled[1:], False)
    goes_on[listed.start[1:] - 1] = False
    start = offsets(length)
    arc_keys = 2 * (graph.tail.astype(np.int64) * links + s.arc_link) + ends_journey
    arcs, permitted = np.zeros(start[-1], np.int64), np.ones(len(route), bool)
    for step in range(length.max(initial=0)):
        going = np.flatnonzero(permitted & (length > step))
        at = listed.start[route[going]] + step
        keys = 2 * (node[going] * links + listed.arcs[at]) + (tolled[at] & ~goes_on[at])
        arcs[start[going] + step] = arc = place_among(arc_keys, keys)
        permitted[going], node[going] = arc >= 0, graph.head[arc]
    # An origin's sources include periods in which only its other pairs travel.
    way_out = place_among(owners(graph.exit_start) << 32 | graph.exit_node, pair << 32 | node)
    permitted &= way_out >= 0
    found = Routes.of(graph, pair, start, np.maximum(arcs, 0))
    found = found.carrying(listed.flow[route]).select(permitted)
    return found, None if graph.exit_arc is None else graph.exit_arc[way_out[permitted]]


def with_elastic_demand(s: Supernetwork, elastic: Elastic) -> Supernetwork:
    """Each trip of pair w adds to a choice load w, and the pair has more travellers than trips.

    The others stay at home: they take an exit at their origin, over no arc at all (6.1.1).
    """
    e = s.by_pair(elastic.elasticity, "elasticity")
    s = replace(s.with_choice_of_each_pair("trips"), elasticity=e)
    graph = s.graph
    assert graph.exit_arc is not None
    home, ends = graph.source_node[graph.source_start[graph.origin]], graph.exit_start[1:]
    graph = replace(
        graph,
        exit_start=graph.exit_start + offsets(e > 0),
        exit_node=np.insert(graph.exit_node, ends[e > 0], home[e > 0]),
        exit_arc=np.insert(graph.exit_arc, ends[e > 0], -1),
        demand=most_demand(elastic.function, e) * graph.demand,
    )
    routes = s.routes and replace(s.routes, graph=graph)
    return replace(s, graph=graph, routes=routes, fixed_demand=s)


def with_auxiliary_loads(s: Supernetwork, most: Floats) -> Supernetwork:
    """Further loads that may lie anywhere from 0 to `most`, at no cost.

    Each is a pair at a node apart from the roads, which either takes an arc of its own or none.
    """
    old, count = s.graph, len(most)
    node = np.array([old.node_count], np.uint32)
    exit_arc = np.full(len(old.exit_node), -1) if old.exit_arc is None else old.exit_arc
    own_arcs = np.column_stack([np.full(count, -1), old.arc_count + np.arange(count)])
    graph = replace(
        old.with_choice_arcs(count),
        node_count=old.node_count + 1,
        source_start=np.append(old.source_start, old.source_start[-1] + 1),
        source_node=np.append(old.source_node, node),
        pair_start=np.append(old.pair_start, old.pair_count + count),
        exit_start=np.append(old.exit_start, old.exit_start[-1] + 2 * np.arange(1, count + 1)),
        exit_node=np.append(old.exit_node, np.repeat(node, 2 * count)),
        exit_arc=np.append(exit_arc, own_arcs),
        demand=np.append(old.demand, most),
    )
    routes = None if s.routes is None else with_auxiliary_routes(s.routes, graph, 0 * most)
    return replace(s, graph=graph, routes=routes, index=replace(s.index, auxiliary=count))


def with_auxiliary_routes(routes: Routes, graph: Graph, load: Floats) -> Routes:
    """The routes on a graph with auxiliary loads, joined by those that carry these loads."""
    old, count = routes.graph, len(load)
    pair = old.pair_count + np.repeat(np.arange(count), 2)
    own = Routes.of(graph, pair, offsets(np.tile([0, 1], count)), old.arc_count + np.arange(count))
    flow = np.column_stack([graph.demand[old.pair_count :] - load, load]).ravel()
    moved = Routes.of(graph, routes.pair, routes.start, routes.arcs).carrying(routes.flow)
    return moved.merge(own.carrying(flow), np.ones(len(routes), bool))
