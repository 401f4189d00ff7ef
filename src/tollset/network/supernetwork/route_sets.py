"""The routes among which travellers make a logit choice."""

from itertools import combinations, product

import numpy as np

from tollset.errors import InputError
from tollset.network.arrays import Flags, Floats, Ints, members, offsets
from tollset.network.paths.differences import among
from tollset.network.paths.routes import Graph, Routes
from tollset.network.paths.shortest import RouteFinder, all_routes
from tollset.network.supernetwork.supernetwork import Supernetwork

# So many times, each cost is multiplied by a lognormal factor with this standard deviation.
DRAWS, SPREAD = 20, 0.25


def every_route(s: Supernetwork, with_detours: bool) -> Routes:
    """Every simple route of one class, by its links.

    A route may pass a node twice to avoid a listed turn. Without `with_detours`, it does so only
    where that turn is banned or has a penalty.
    """
    if (routes := all_routes(s.graph)) is None:
        raise InputError("the network has too many routes to list them all: use a generated set")
    routes = by_links(s, routes)
    if with_detours or not len(turns := s.network.listed_turns):
        return routes
    costly = turns.penalty > 0
    avoided = set(
        zip(turns.from_link[costly].tolist(), turns.to_link[costly].tolist(), strict=True)
    )

    def is_sensible(links: list[int]) -> bool:
        nodes = [s.network.tail[links[0]], *s.network.head[links]]
        loops = ((i, j) for i, j in combinations(range(len(nodes)), 2) if nodes[i] == nodes[j])
        return all(
            i > 0 and j < len(links) and (links[i - 1], links[j]) in avoided for i, j in loops
        )

    return routes.select(
        np.array([is_sensible(routes[r].tolist()) for r in range(len(routes))], bool)
    )


def generated(s: Supernetwork, equilibrium: Routes, cost: Floats, permitted: list[Flags]) -> Routes:
    """The routes of a Wardrop equilibrium, and the cheapest under seeded changes to its costs.

    The draws are repeated within each of the `permitted` sets of links.
    """
    graph, random = equilibrium.graph, np.random.default_rng(0)
    finder, routes = RouteFinder(graph), equilibrium.select(equilibrium.flow > 0)
    for links, _ in product(permitted, range(DRAWS)):
        drawn = cost * random.lognormal(0, SPREAD, len(cost))
        drawn[: len(links)][~links] = 1 + 2 * drawn.sum()
        cheapest = finder.search(drawn).trace(np.arange(graph.pair_count))
        routes = routes.merge(cheapest, np.ones(len(routes), bool))
    return by_links(s, routes).carrying(np.zeros(len(routes)))


def by_links(
    s: Supernetwork, routes: Routes, graph: Graph | None = None, pair: Ints | None = None
) -> Routes:
    """The routes on the network's own `graph`, in which `pair` numbers each of their pairs."""
    graph = graph or s.network.graph
    if routes.graph is graph:
        return routes
    own = routes.pair if pair is None else pair[routes.pair]
    order = np.argsort(own, kind="stable")
    arcs = routes.arcs[members(routes.start, order)]
    on_road = arcs < s.graph.road_count
    start = offsets(on_road)[offsets(np.diff(routes.start)[order])]
    return Routes.of(graph, own[order], start, s.arc_link[arcs[on_road]]).carrying(
        routes.flow[order]
    )


def not_among(known: Routes, routes: Routes) -> Routes:
    """Those of the routes that are not known, each once."""
    ours, theirs = (own.key + own.pair.astype(np.uint64) for own in (routes, known))
    new = routes.select(~among(ours, theirs[among(theirs, ours)]))
    return new.select(np.zeros(len(new), bool)).merge(new, np.zeros(0, bool))
