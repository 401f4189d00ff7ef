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
    """Each pair of `supernetwork` is the `leg` of a pair of the `whole`."""

    whole: Supernetwork
    supernetwork: Supernetwork
    leg: Ints

    @classmethod
    def of(cls, whole: Supernetwork) -> "GivenTrips":
        s = whole.fixed_demand or whole
        if s.by_period is None:
            return cls(whole, s, s.leg_pair)
        old, leg = s.graph, np.argsort(s.leg_pair, kind="stable")
        own_pair, legs = np.argsort(leg), s.legs[leg]
        # A pair's exits are in the order of their periods already.
        of_exit = own_pair[s.leg_of(owners(old.exit_start), s.copy_of(old.exit_node)[0])]
        graph = replace(
            old,
            pair_start=offsets(np.bincount(old.origin[s.leg_pair])),
            exit_start=offsets(np.bincount(of_exit)),
            demand=legs.loads,
        )
        choice_pair = [np.repeat(own_pair, 2 * bool(s.travellers.modes)), own_pair]
        if (routes := s.routes) is not None:
            choice_pair.append(own_pair[s.leg_of(routes.pair, s.period_of(routes))])
            routes = routes.regrouped(graph, choice_pair[-1])
        choice_pair.append(
            np.searchsorted(s.leg_pair[leg], np.r_[s.index.trips] - s.index.trips.start)
        )
        held = replace(
            s,
            graph=graph,
            routes=routes,
            pairs=legs,
            index=replace(s.index, choice_pair=np.concatenate(choice_pair)),
            by_period=(s.legs, own_pair),
            travellers=replace(s.travellers, time_choice=None),
        )
        return cls(whole, held, leg)

    def released(self, routes: Routes) -> Routes:
        """These routes as those of the whole, joined by everyone who makes no trip."""
        s = self.whole
        if s.by_period is not None:
            routes = routes.regrouped(
                (s.fixed_demand or s).graph, s.leg_pair[self.leg[routes.pair]]
            )
        return s.with_stay_at_home(routes) if s.fixed_demand else routes
