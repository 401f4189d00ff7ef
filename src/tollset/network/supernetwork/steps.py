"""The steps that extend a network to a supernetwork. Each takes one and returns a larger one.

A step adds layers, arcs or pairs to whatever graph it is given, and records what their loads mean.
It asks nothing about the steps before it, and the drivers ask nothing about any of them. The steps
for turns and areas are in `places.py`, and those for classes and modes in `layers.py`.
"""

from dataclasses import replace

import numpy as np

from tollset.network.arrays import Floats, Ints, members, offsets, owners
from tollset.network.demand import Demand
from tollset.network.network import Network
from tollset.network.paths.graph import Graph
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork import layers, places
from tollset.network.supernetwork.choices import Entropy, most_demand
from tollset.network.supernetwork.index import Index, Layer
from tollset.network.supernetwork.supernetwork import Pairs, Supernetwork
from tollset.network.supernetwork.travellers import Elastic, Travellers, by_pair
from tollset.network.turns import place_among


def build(
    network: Network,
    travellers: Travellers | None = None,
    listed: Routes | None = None,
    added: Routes | None = None,
) -> Supernetwork:
    """Classes with their own demand hold it as a `Demand`.

    `listed` are routes of `all_trips`, and so are those that a solve has `added`.
    """
    travellers = travellers or Travellers()
    s = replace(roads(network, travellers), listed=listed, added=added)
    if len(network.listed_turns):
        s = places.with_turns(s)
    s = places.with_areas(s, travellers.areas)
    if travellers.classes:
        s = layers.with_classes(s, travellers.classes)
    if travellers.modes:
        s = layers.with_modes(s, travellers.modes)
    if s.index.classes:
        s = layers.with_permitted_links(s)
    if travellers.route_choice and listed is not None:
        s = with_listed_routes(s, listed, added, travellers.route_choice.theta)
    if travellers.elastic:
        s = with_elastic_demand(s, travellers.elastic)
    return s


def all_trips(network: Network, travellers: Travellers) -> Network:
    """The network with the trips of all classes together, in car equivalents."""
    if not (classes := travellers.classes):
        return network
    pairs = Pairs.of(layers.demands_of(network, classes), [c.pce for c in classes])
    return replace(network, demand=Demand.of(pairs.origin, pairs.destination, pairs.loads))


def with_trips(s: Supernetwork, trips: Floats) -> Supernetwork:
    """The same pairs and arcs, built again with other volumes."""
    demands = [replace(d, volume=trips[s.pairs.layer == k]) for k, d in enumerate(s.demands)]
    own = zip(s.travellers.classes, demands, strict=False)
    if classes := tuple(replace(c, share=None, demand=demand) for c, demand in own):
        return build(s.network, replace(s.travellers, classes=classes), s.listed)
    return build(replace(s.network, demand=demands[0]), s.travellers, s.listed)


def roads(network: Network, travellers: Travellers) -> Supernetwork:
    """One class with fixed demand: an arc for each link."""
    graph, links, demands = network.graph, np.arange(len(network.link_ids)), [network.demand]
    pairs, nodes = Pairs.of(demands, [1.0]), np.arange(graph.node_count)
    layer = Layer(value_of_time=travellers.value_of_time)
    index = Index(tuple(network.link_ids), (layer,), tolls_by_class=travellers.tolls_by_class)
    return Supernetwork(network, graph, index, pairs, demands, links, 0 * links, nodes, travellers)


def with_listed_routes(
    s: Supernetwork, listed: Routes, added: Routes | None, theta: float | None
) -> Supernetwork:
    """Only these routes, each ending on a choice arc of its own; with `theta`, by logit (6.5.3).

    The `added` ones are numbered last, so that the numbers of the others stay as they are.
    """
    # Until the routes have their numbers, a flow of 1 marks those that were added.
    listed = listed.carrying(np.zeros(len(listed)))
    if added is not None:
        listed = listed.merge(added.carrying(np.ones(len(added))), np.ones(len(listed), bool))
    routes, left_by = (listed, None) if s.graph is s.network.graph else _in_each_layer(s, listed)
    layers.require_routes(s, np.bincount(routes.pair, minlength=s.graph.pair_count) == 0)
    own_arcs, demand = s.graph.arc_count + np.arange(len(routes)), s.graph.demand[routes.pair]
    first, entropy = s.index.choices.stop, s.entropy
    s = s.with_choices(routes.pair)
    if left_by is not None:
        graph = s.graph.also_loading(own_arcs, np.r_[s.index.choices][left_by - s.graph.road_count])
        nest = np.append(np.arange(s.graph.arc_count - len(routes)), left_by)
        s = replace(s, graph=replace(graph, nest=nest))
    if entropy is not None:
        entropy = entropy.nesting(theta, demand) if theta else entropy.joined(demand, 0)
    elif theta:
        entropy = Entropy.of(theta, demand)
    arcs = np.insert(routes.arcs.astype(np.int64), routes.start[1:], own_arcs)
    return replace(
        s,
        routes=Routes.of(s.graph, routes.pair, offsets(np.diff(routes.start) + 1), arcs),
        index=replace(
            s.index,
            routes=slice(first, s.index.choices.stop),
            route_number=1 + np.argsort(np.argsort(routes.flow, kind="stable")),
        ),
        entropy=entropy,
    )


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
    start, arc_keys = offsets(length), graph.tail.astype(np.int64) * links + s.arc_link
    arcs, permitted = np.zeros(start[-1], np.int64), np.ones(len(route), bool)
    for step in range(length.max(initial=0)):
        going = np.flatnonzero(permitted & (length > step))
        link = listed.arcs[listed.start[route[going]] + step]
        arcs[start[going] + step] = arc = place_among(arc_keys, node[going] * links + link)
        permitted[going], node[going] = arc >= 0, graph.head[arc]
    found = Routes.of(graph, pair, start, np.maximum(arcs, 0))
    found = found.carrying(listed.flow[route]).select(permitted)
    if graph.exit_arc is None:
        return found, None
    exits = owners(graph.exit_start) << 32 | graph.exit_node
    return found, graph.exit_arc[place_among(exits, (pair << 32 | node)[permitted])]


def with_elastic_demand(s: Supernetwork, elastic: Elastic) -> Supernetwork:
    """Each trip of pair w adds to a choice load w, and the pair has more travellers than trips.

    The others stay at home: they take an exit at their origin, over no arc at all (6.1.1).
    """
    before, count, given = s, s.graph.pair_count, elastic.elasticity
    e = np.zeros(count) + (
        by_pair(given, s.pair_names(), "elasticity") if isinstance(given, dict) else given
    )
    s = s.with_choices(np.arange(count))
    trips = slice(before.index.choices.stop, s.index.choices.stop)
    earlier = before.graph.road_count + np.arange(before.graph.choice_count)
    graph = s.graph.also_loading(earlier, trips.start + before.index.choice_pair)
    made = np.append(np.zeros(len(earlier)), np.ones(count))
    if graph.exit_arc is None:
        graph = replace(graph, exit_arc=before.graph.arc_count + owners(graph.exit_start))
    assert graph.exit_arc is not None
    s = replace(
        s,
        graph=graph,
        routes=s.routes and replace(s.routes, graph=graph),
        index=replace(s.index, trips=trips),
        elasticity=e,
        trip_rows=s.by_pair(made / s.pairs.unit[s.index.choice_pair]),
        car_rows=s.by_pair(made) if s.car_rows is None else s.car_rows,
        # The shares of other choices are shares of the trips that are made.
        entropy=s.entropy and s.entropy.joined(graph.demand, -s.entropy.depth),
    )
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
