"""Each OD pair's cheapest simple route, under costs of any sign."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tollset.network import trees
from tollset.network.arrays import Floats, Ints, inner, offsets
from tollset.network.cycles import Reweighting, reweight
from tollset.network.enumeration import all_routes
from tollset.network.graph import Graph
from tollset.network.kernels import in_parallel
from tollset.network.routes import Routes


@dataclass(frozen=True)
class Cheapest:
    """The outcome of a search. `trace(pairs)` gives their routes, until the next search.

    Negative `cycles` make the problem NP-hard. Unless every route can be listed, the search then
    runs on costs that are lifted to cancel them, and `least` may be too high by up to `doubt`.
    """

    least: Floats
    trace: Callable[[Ints], Routes]
    cycles: list[Ints] = field(default_factory=list)
    doubt: float = 0.0

    def total(self, demand: Floats) -> float:
        """A lower bound on the cost of serving the demand."""
        return inner(self.least, demand) - self.doubt * float(demand.sum())


class RouteFinder:
    """Searches one graph again and again, each time starting from the last trees."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        shape = graph.origin_count, graph.node_count
        self._arrivals = np.full(shape, trees.NO_ARC)
        self._orders = np.empty(shape, np.uint32)
        self._reached = np.zeros(graph.origin_count, np.int64)

    @cached_property
    def _all_routes(self) -> Routes | None:
        return all_routes(self.graph)

    def search(self, cost: Floats, enumerate_if_needed: bool = True) -> Cheapest:
        if not np.isfinite(cost).all():
            raise FloatingPointError("a link cost is not finite")
        weights = reweight(self.graph, cost)
        if weights.cycles and enumerate_if_needed and (listed := self._all_routes) is not None:
            return cheapest_among(listed, cost, weights.cycles)
        return self._grow(cost, weights)

    def _grow(self, cost: Floats, weights: Reweighting) -> Cheapest:
        graph, potential = self.graph, weights.potential
        reduced = np.maximum(cost + weights.lift + potential[graph.tail] - potential[graph.head], 0)
        in_start, in_arc = graph.incoming
        least, best_exit = np.empty(graph.pair_count), np.empty(graph.pair_count, np.int64)
        in_parallel(
            trees.grow_trees,
            graph.origin_count,
            graph.origin_count * graph.arc_count * 4,
            (graph.tail, graph.head, reduced),
            graph.outgoing,
            (in_start, in_arc, graph.tail[in_arc], reduced[in_arc]),
            (graph.source_start, graph.source_node, -potential[graph.source_node]),
            (graph.pair_start, graph.exit_start, graph.exit_node, potential[graph.exit_node]),
            (self._arrivals, self._orders, self._reached),
            least,
            best_exit,
        )

        def trace(pairs: Ints) -> Routes:
            ends = (
                self._arrivals,
                graph.tail,
                graph.origin[pairs],
                graph.exit_node[best_exit[pairs]],
            )
            length = np.empty(len(pairs), np.int64)
            in_parallel(trees.count_arcs, len(pairs), 30 * len(pairs), *ends, length)
            start = offsets(length)
            arcs = np.empty(start[-1], graph.arc_type)
            in_parallel(trees.write_arcs, len(pairs), 2 * len(arcs), *ends, start, arcs)
            return Routes.of(graph, pairs, start, arcs)

        return Cheapest(least, trace, weights.cycles, float(weights.lift.sum()))


def cheapest_among(routes: Routes, cost: Floats, cycles: list[Ints]) -> Cheapest:
    route_cost = routes.costs(cost)
    best = routes.lowest(route_cost)

    def trace(pairs: Ints) -> Routes:
        keep = np.zeros(len(routes), bool)
        keep[best[pairs]] = True
        return routes.select(keep)

    return Cheapest(np.where(best < 0, np.inf, route_cost[best]), trace, cycles)
