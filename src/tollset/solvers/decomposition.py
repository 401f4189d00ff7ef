"""Disaggregate simplicial decomposition (5.2.1): route generation and a restricted master."""

import numpy as np

from tollset.network.arrays import Floats, inner
from tollset.network.routes import Routes
from tollset.network.shortest import Cheapest, RouteFinder
from tollset.solvers.lagrangian import Lagrangian
from tollset.solvers.newton import Master, minimise

# Both are multiples of the average traveller's excess cost.
WORTH_ADDING = 0.1
WORTH_KEEPING = 30


class Decomposition:
    """The known routes and their flows, carried from one subproblem to the next."""

    def __init__(
        self, finder: RouteFinder, master: Master, price: Floats, known: Routes | None = None
    ) -> None:
        """Pairs that have no flow on `known` routes start on their cheapest route."""
        self.finder, self.master = finder, master
        graph, demand = finder.graph, finder.graph.demand
        served = np.zeros(len(demand)) if known is None else known.served()
        if (missing := np.flatnonzero(served <= 0)).size or known is None:
            routes = finder.search(price).trace(missing).carrying(demand[missing])
            known = routes if known is None else known.merge(routes, np.ones(len(known), bool))
            served[missing] = demand[missing]
        assert known.graph is graph
        self.routes = known.carrying(known.flow * (demand / served)[known.pair])
        self.flow = self.routes.arc_flow()

    def generate(self, price: Floats, cheapest: Cheapest, keep_near: bool) -> None:
        """Add the routes that save enough to matter, and drop those that fell out of use.

        While multipliers still move, a route that is nearly cheapest is often wanted again.
        """
        routes, demand = self.routes, self.finder.graph.demand
        cost = routes.costs(price)
        best = routes.lowest(cost)
        known = cost[best]
        typical = max(inner(cost, routes.flow) - inner(cheapest.least, demand), 0) / demand.sum()
        wanted = known - cheapest.least > np.maximum(WORTH_ADDING * typical, 1e-14 * abs(known))
        keep = routes.flow > 0
        keep[best[~wanted]] = True
        if keep_near:
            keep |= cost - known[routes.pair] <= WORTH_KEEPING * typical
        self.routes = routes.merge(cheapest.trace(np.flatnonzero(wanted)), keep)

    def equilibrate(self, lagrangian: Lagrangian, multipliers: Floats, tolerance: float) -> Floats:
        """Solve the master, and return the new multipliers."""
        restriction = self.master(self.routes)
        multipliers = minimise(restriction, lagrangian, self.flow, multipliers, tolerance)
        self.routes = restriction.routes()
        self.flow = self.routes.arc_flow()
        return multipliers
