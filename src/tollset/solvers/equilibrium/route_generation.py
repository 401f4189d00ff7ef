"""The routes among which travellers make a logit choice."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np

from tollset.network.arrays import Floats, Ints, place_among, totals
from tollset.network.network import Network
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork import route_sets
from tollset.network.supernetwork.layers import permitted_links
from tollset.network.supernetwork.steps import build, each_period
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import Travellers, names_of
from tollset.network.supernetwork.trips import all_trips
from tollset.solvers.equilibrium.assignment import JUST_INSIDE, Assigner
from tollset.solvers.master.native import NativeMaster
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.problem.tolerances import SOLVER, Accuracy
from tollset.solvers.runtime import to_the_end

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
        return route_sets.every_route(build(day), with_detours=choice.theta is None)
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
    return route_sets.generated(s, found.routes, found.generalised_cost, list(permitted))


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
    times = (
        np.eye(len(s.index.periods), dtype=bool)
        if s.by_period
        else [np.ones(len(s.index.periods), bool)]
    )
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
        new = new.carrying(trips * share).select(
            (share > LEAST_SHARE)
            & (drives[unlisted.class_of(new)] == mode)
            & when[unlisted.period_of(new)]
        )
        new = route_sets.not_among(known, route_sets.by_links(unlisted, new, known.graph, zones))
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
