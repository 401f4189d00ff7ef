"""The supernetwork in which all trips are made as given: in their number, and in their periods.

It has the same arcs and loads as the one in which travellers choose these, so the two share their
costs and their routes. Its equilibrium is the base that those choices are anchored to.
"""

from dataclasses import dataclass, replace

import numpy as np

from tollset.network.arrays import Ints, offsets, owners
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.supernetwork import Supernetwork


@dataclass(frozen=True, eq=False)
class GivenTrips:
    """Each pair of `supernetwork` is a `leg` of the `whole`, or one `mode` of it."""

    whole: Supernetwork
    supernetwork: Supernetwork
    leg: Ints
    mode: Ints

    @classmethod
    def of(cls, whole: Supernetwork, by_mode: bool = False) -> "GivenTrips":
        s, index = whole.fixed_demand or whole, whole.index
        ways = 2 if by_mode and s.travellers.modes else 1
        if s.by_period is None and ways == 1:
            return cls(whole, s, s.leg_pair, 0 * s.leg_pair)
        old, order = s.graph, np.argsort(s.leg_pair, kind="stable")
        leg, mode, first = (
            np.repeat(order, ways),
            np.tile(np.arange(ways), len(order)),
            ways * np.argsort(order),
        )
        public = ~index.of_layers("drives") * (ways - 1)
        period, layer = s.copy_of(old.exit_node)
        # A pair's exits are in the order of their periods and modes already.
        of_exit = first[s.leg_of(owners(old.exit_start), period)] + public[layer]
        legs = replace(s.legs[leg], trips=s.legs.trips[leg] / ways)
        graph = replace(
            old,
            pair_start=offsets(
                ways * np.bincount(old.origin[s.leg_pair], minlength=old.origin_count)
            ),
            exit_start=offsets(np.bincount(of_exit)),
            demand=legs.loads,
        )
        choice_pair = np.zeros(len(index), int)
        choice_pair[index.modes] = np.add.outer(first, [0, ways - 1]).ravel()[
            : len(np.r_[index.modes])
        ]
        choice_pair[index.times] = first[: len(np.r_[index.times])]
        choice_pair[index.trips] = np.searchsorted(
            s.leg_pair[leg], np.r_[index.trips] - index.trips.start
        )
        if (routes := s.routes) is not None:
            own = first[s.leg_of(routes.pair, s.period_of(routes))] + public[s.class_of(routes)]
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

    def pair_of(self, routes: Routes) -> Ints:
        """The pair here of each of the whole's routes."""
        s, ways = self.whole, self.mode.max(initial=0) + 1
        first = np.argsort(self.leg, kind="stable")[::ways]
        public = ~s.index.of_layers("drives")[s.class_of(routes)] * (ways - 1)
        return np.asarray(first[s.leg_of(routes.pair, s.period_of(routes))] + public)

    def released(self, routes: Routes) -> Routes:
        """These routes as those of the whole, joined by everyone who makes no trip."""
        s = self.whole
        if self.supernetwork is not (s.fixed_demand or s):
            routes = routes.regrouped(
                (s.fixed_demand or s).graph, s.leg_pair[self.leg[routes.pair]]
            )
        return s.with_stay_at_home(routes) if s.fixed_demand else routes
