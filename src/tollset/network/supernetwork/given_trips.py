"""The supernetwork in which all trips are made as given: in their number, and in their periods.

It has the same arcs and loads as the one in which travellers choose these, so the two share their
costs and their routes. Its equilibrium is the base that those choices are anchored to.
"""

from dataclasses import dataclass, replace

import numpy as np

from tollset.network.arrays import Flags, Floats, Ints, offsets, owners, place_among
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import RouteFinder
from tollset.network.supernetwork.supernetwork import Supernetwork

# A mode that nobody takes today keeps this share, so that it has a route and a cost.
LEAST_SHARE = 1e-13
# At the start, no mode has less than e to minus this power of the other's trips.
WIDEST = 5


@dataclass(frozen=True, eq=False)
class GivenTrips:
    """Each pair of `supernetwork` is a `leg` of the `whole`, or one `mode` of it."""

    whole: Supernetwork
    supernetwork: Supernetwork
    leg: Ints
    mode: Ints

    @classmethod
    def of(cls, whole: Supernetwork, by_mode: bool = False) -> "GivenTrips":
        """A mode that has no route on a leg is left out."""
        s, index = whole.fixed_demand or whole, whole.index
        ways = 2 if by_mode and s.travellers.modes else 1
        if s.by_period is None and ways == 1:
            return cls(whole, s, s.leg_pair, 0 * s.leg_pair)
        old, order = s.graph, np.argsort(s.leg_pair, kind="stable")
        share = np.full((len(order), ways), 1 / ways)
        if ways == 2 and s.public_share is not None:
            share = np.maximum(np.column_stack([1 - s.public_share, s.public_share]), LEAST_SHARE)
        public = ~index.of_layers("drives") * (ways - 1)
        period, layer = s.copy_of(old.exit_node)
        exit_leg = s.leg_of(owners(old.exit_start), period)
        served = np.zeros(share.shape, bool)
        served[exit_leg, public[layer]] = True
        if ways == 2 and s.travellers.modes and s.travellers.modes.links is not None:
            served[:, 1] &= _rides(s)
        row, mode = np.nonzero(served[order])
        leg, number = order[row], np.full(share.shape, -1)
        number[leg, mode] = np.arange(len(leg))
        legs = replace(s.legs[leg], trips=s.legs.trips[leg] * share[leg, mode])
        # A pair's exits are in the order of their periods and modes already.
        of_exit = number[exit_leg, public[layer]]
        graph = replace(
            old,
            pair_start=offsets(
                np.bincount(old.origin[s.leg_pair[leg]], minlength=old.origin_count)
            ),
            exit_start=offsets(np.bincount(of_exit[of_exit >= 0])),
            exit_node=old.exit_node[of_exit >= 0],
            exit_arc=None if old.exit_arc is None else old.exit_arc[of_exit >= 0],
            demand=legs.loads,
        )
        first, choice_pair = number[:, 0], np.zeros(len(index), int)
        by_mode_load = np.column_stack([first, number.max(axis=1)]).ravel()
        choice_pair[index.modes] = by_mode_load[: len(np.r_[index.modes])]
        choice_pair[index.times] = first[: len(np.r_[index.times])]
        choice_pair[index.trips] = np.searchsorted(
            s.leg_pair[leg], np.r_[index.trips] - index.trips.start
        )
        if (routes := s.routes) is not None:
            own = number[s.leg_of(routes.pair, s.period_of(routes)), public[s.class_of(routes)]]
            choice_pair[index.routes], routes = own, routes.regrouped(graph, own)
        held = replace(
            s,
            graph=graph,
            routes=routes,
            pairs=legs,
            index=replace(s.index, choice_pair=choice_pair[index.choices]),
            by_period=s.by_period and (s.legs, first),
            travellers=replace(s.travellers, time_choice=None),
        )
        return cls(whole, held, leg, mode)

    @classmethod
    def today(cls, whole: Supernetwork) -> "GivenTrips":
        """With all that is observed held as it is."""
        return cls.of(whole, by_mode=whole.public_share is not None)

    def pair_of(self, routes: Routes) -> Ints:
        """The pair here of each of the whole's routes."""
        s = self.whole
        public = ~s.index.of_layers("drives")[s.class_of(routes)] * self.mode.max(initial=0)
        leg = s.leg_of(routes.pair, s.period_of(routes))
        return place_among(2 * self.leg + self.mode, 2 * leg + public)

    def released(self, routes: Routes) -> Routes:
        """These routes as those of the whole, joined by everyone who makes no trip."""
        s = self.whole
        if self.supernetwork is not (s.fixed_demand or s):
            routes = routes.regrouped(
                (s.fixed_demand or s).graph, s.leg_pair[self.leg[routes.pair]]
            )
        return s.with_stay_at_home(routes) if s.fixed_demand else routes


def in_both_modes(s: Supernetwork, cost: Floats) -> Routes | None:
    """A start at the logit shares of these costs. From no share at all, Newton's steps are tiny."""
    if (
        (modes := s.travellers.modes) is None
        or s.has_offsets
        or s.fixed_demand
        or s.index.auxiliary
    ):
        return None
    given = GivenTrips.of(s, by_mode=True)
    cheapest = given.supernetwork.finder.search(cost)
    by_mode = np.full((len(s.legs), 2), np.inf)
    by_mode[given.leg, given.mode] = cheapest.least
    weight = np.exp(
        -np.minimum(modes.theta * (cheapest.least - by_mode.min(axis=1)[given.leg]), WIDEST)
    )
    return given.released(cheapest.trace(np.arange(len(weight))).carrying(weight))


def _rides(s: Supernetwork) -> Flags:
    """The legs that public transport has a route for."""
    found = []
    for part in s.parts or (s,):
        by_car = part.index.vector(np.r_[part.index.modes][::2], 1)
        found.append(RouteFinder(part.graph).search(by_car).least == 0)
    return np.concatenate(found)
