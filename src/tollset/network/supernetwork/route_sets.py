"""The routes among which travellers make a logit choice."""

import numpy as np

from tollset.errors import InputError
from tollset.network.arrays import Floats
from tollset.network.paths.enumeration import all_routes
from tollset.network.paths.graph import Graph
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import RouteFinder

DRAWS, SPREAD = 20, 0.25


def every_route(graph: Graph) -> Routes:
    if (routes := all_routes(graph)) is None:
        raise InputError("the network has too many routes to list them all: use a generated set")
    return routes


def generated(equilibrium: Routes, cost: Floats) -> Routes:
    """The routes of a Wardrop equilibrium, and the cheapest under seeded changes to its costs."""
    graph, random = equilibrium.graph, np.random.default_rng(0)
    finder, routes = RouteFinder(graph), equilibrium.select(equilibrium.flow > 0)
    for _ in range(DRAWS):
        cheapest = finder.search(cost * random.lognormal(0, SPREAD, len(cost)))
        routes = routes.merge(
            cheapest.trace(np.arange(graph.pair_count)), np.ones(len(routes), bool)
        )
    return routes.carrying(np.zeros(len(routes)))
