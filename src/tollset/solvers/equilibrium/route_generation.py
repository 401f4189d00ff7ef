"""The routes among which travellers make a logit choice, and those that a set still lacks."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from itertools import combinations, product

import numpy as np

from tollset.errors import InputError
from tollset.network.arrays import Flags, Floats, Ints, members, offsets, place_among, totals
from tollset.network.network import Network
from tollset.network.paths.differences import among
from tollset.network.paths.routes import Graph, Routes
from tollset.network.paths.shortest import RouteFinder, all_routes
from tollset.network.supernetwork.layers import permitted_links
from tollset.network.supernetwork.steps import all_trips, build, each_period
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import Travellers, names_of
from tollset.solvers.equilibrium.assignment import JUST_INSIDE, Assigner
from tollset.solvers.master.native import NativeMaster
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.problem.tolerances import SOLVER, Accuracy
from tollset.solvers.runtime import to_the_end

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


# The equilibrium whose routes seed a generated set need not be exact.
ROUTE_SET_GAP = 1e-6
# A way round a toll takes traffic well before it is the cheapest, so higher tolls are tried too.
TOLL_MULTIPLES = 1, 2, 4
# A route is worth adding if it would take the first share of its pair's trips. Those that are
# missing matter if together they would take the second share of all trips.
LEAST_SHARE, MATTERS = 1e-3, 1e-5
# Beyond this, an exponential overflows.
MOST_EXPONENT = 500


def listed_routes(network: Network, travellers: Travellers) -> Routes | None:
    """The routes to choose among, by their links, for the trips of all classes together."""
    if (choice := travellers.route_choice) is None:
        return None
    day = all_trips(network, travellers)
    if choice.routes == "all":
        # A turn that is banned at times needs routes through it, and routes around it.
        turns = day.listed_turns
        day = replace(
            day, listed_turns=replace(turns, penalty=np.where(turns.at_times, 1, turns.penalty))
        )
        return every_route(build(day), with_detours=choice.theta is None)
    found = None
    for roads, own in each_period(network, travellers):
        # Every period has all the pairs of the day, so that one set serves them all.
        trips = all_trips(network, replace(travellers, periods=own.periods, time_choice=None))
        share = trips.demand.volume.sum() / (day.demand.volume.sum() or 1)
        if travellers.periods and not share:
            continue
        period = replace(roads, demand=day.demand.scaled(share)) if travellers.periods else day
        routes = replace(_generated(period, own), graph=day.graph)
        found = routes if found is None else found.merge(routes, np.ones(len(found), bool))
    return found


def _generated(network: Network, travellers: Travellers) -> Routes:
    s = build(network, Travellers(closed=travellers.closed))
    costs = TravelCosts(s, np.zeros(0, int), Functions([], s.graph.load_count, lambda _: None))
    with to_the_end() as monitor:
        assigner = Assigner(NativeMaster, Accuracy(ROUTE_SET_GAP), monitor)
        found = assigner.equilibrium(costs, closer=JUST_INSIDE, stage="routes").finished(
            "the first routes"
        )
    own = [permitted_links(network, c.links, *names_of(c)) for c in travellers.classes]
    own = own or [permitted_links(network, None)]
    own += [permitted_links(network, travellers.modes.links)] if travellers.modes else []
    permitted = np.unique(own, axis=0)
    return generated(s, found.routes, found.generalised_cost, list(permitted))


def missing_routes(state: Equilibrium, pressure: Floats | None = None) -> Routes | None:
    """The routes that a generated set lacks under these tolls, by their links, if they matter.

    Those that are looked at are each pair's cheapest in each mode and period, under multiples of
    the tolls. Given the `pressure` of unattainable goals on the loads, they are those that add less
    to these goals than any route of the set.
    """
    s, choice = state.supernetwork, state.supernetwork.travellers.route_choice
    if not s.travellers.generates_routes or not s.routes:
        return None
    assert choice and choice.theta is not None and s.listed is not None
    unlisted, roads = build(s.network, replace(s.travellers, elastic=None)), s.index.roads
    travel, toll = state.costs.travel_cost(state.flow)[roads], state.toll_cost[roads]
    made = state.flow[s.index.routes]
    if pressure is not None:
        push = np.maximum(pressure[roads], 0)
        toll = push * (abs(travel).sum() / push[push > 0].min(initial=np.inf))
    cost = s.routes.costs(s.index.vector(roads, travel + toll))
    zones = np.unique(s.pairs.origin << 32 | s.pairs.destination, return_inverse=True)[1]
    known = s.listed if s.added is None else s.listed.merge(s.added, np.ones(len(s.listed), bool))
    found, moved = known.select(np.zeros(len(known), bool)), 0.0
    drives = s.index.of_layers("drives")
    # Without a choice of time, each pair has but one period.
    period_count = len(s.index.periods)
    times = np.eye(period_count, dtype=bool) if s.by_period else [np.ones(period_count, bool)]
    for mode, when, multiple in product(
        np.unique(drives), times, TOLL_MULTIPLES if toll.any() and pressure is None else [1]
    ):
        price = travel + np.where(toll > 0, multiple, 1) * toll
        elsewhere = s.index.by_layer[drives != mode], s.index.by_period(s.index.totals)[~when]
        price[np.append(*elsewhere)] = 1 + abs(price).sum()
        cheapest = unlisted.finder.search(unlisted.index.vector(roads, price))
        new = cheapest.trace(np.arange(s.graph.pair_count))
        own = (drives[s.class_of(s.routes)] == mode) & when[s.period_of(s.routes)]
        extra = new.costs(unlisted.index.vector(roads, travel + toll))[s.routes.pair] - cost
        # Beside routes whose weights add up to w times its own, a route takes 1 / (1 + w).
        weights = np.exp(np.minimum(choice.theta * extra, MOST_EXPONENT)) * own
        trips = totals(s.routes.pair, made * own, len(new))
        share = 1 / (1 + totals(s.routes.pair, weights, len(new)))
        if pressure is not None:
            added = new.costs(unlisted.index.vector(roads, toll))[s.routes.pair]
            as_good = own * (s.routes.costs(s.index.vector(roads, toll)) <= added * (1 + SOLVER))
            share = 1.0 * (totals(s.routes.pair, as_good, len(new)) == 0)
        is_wanted = (drives[unlisted.class_of(new)] == mode) & when[unlisted.period_of(new)]
        new = new.carrying(trips * share).select((share > LEAST_SHARE) & is_wanted)
        new = not_among(known, by_links(unlisted, new, known.graph, zones))
        found, moved = found.merge(new, np.ones(len(found), bool)), max(moved, new.flow.sum())
    return found if moved > MATTERS * made.sum() else None


def with_routes(s: Supernetwork, missing: Iterable[Routes]) -> Supernetwork:
    added = reduce(
        lambda known, more: known.merge(more, np.ones(len(known), bool)),
        filter(None, [s.added, *missing]),
    )
    return build(s.network, s.travellers, s.listed, added)


def carried_over(state: Equilibrium, s: Supernetwork) -> Start:
    """A start on another set of routes: the same trips in each mode and period, at these costs."""
    old, roads = state.supernetwork, s.index.roads
    if old is s:
        return state.start
    assert s.routes is not None and old.routes is not None and s.travellers.route_theta
    before, now = (
        own.class_of(routes) * len(s.legs) + s.leg_of(routes.pair, own.period_of(routes))
        for own, routes in ((old, old.routes), (s, s.routes))
    )
    extra = s.routes.above_least(s.index.vector(roads, state.generalised_cost[roads]))
    weight = np.exp(-np.minimum(s.travellers.route_theta * extra, MOST_EXPONENT))
    trips = totals(before, state.flow[old.index.routes], now.max() + 1)[now]
    routes = s.routes.carrying(trips * weight / totals(now, weight)[now])
    return Start(s, s.with_stay_at_home(routes) if s.fixed_demand else routes)


def moved_tolls(toll: Floats, old: Supernetwork, s: Supernetwork) -> Floats:
    """The same tolls for another set of routes. A route that the old set lacks has no toll."""
    found, at_sites = np.zeros(len(s.toll_points)), s.index.by_group.size
    found[:at_sites] = toll[:at_sites]
    if (tolled := np.flatnonzero(on_routes := toll[old.index.route_tolls])).size:
        place = place_among(_names(old)[tolled], _names(s))
        found[s.index.route_tolls] = np.append(on_routes[tolled], 0)[place]
    return found


def _names(s: Supernetwork) -> Ints:
    """For each listed route, a number from its pair and roads, which is the same in any set."""
    routes = s.routes
    assert routes is not None
    own_arc = s.graph.arc_key[routes.arcs[routes.start[1:] - 1]]
    return np.asarray((routes.key - own_arc + routes.pair.astype(np.uint64)).view(np.int64))
