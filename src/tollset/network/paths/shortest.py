"""Each OD pair's cheapest simple route, under costs of any sign."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tollset.network.arrays import Floats, Ints, inner, offsets
from tollset.network.paths import trees
from tollset.network.paths.cycles import Reweighting, reweight
from tollset.network.paths.enumeration import all_routes
from tollset.network.paths.graph import Graph
from tollset.network.paths.kernels import in_parallel
from tollset.network.paths.routes import Routes


@dataclass(frozen=True)
class ShortestPaths:
    """The outcome of a search. `trace(pairs)` gives their routes, until the next search.

    Negative `cycles` make the problem NP-hard. Unless every route can be listed, the search then
    runs on costs that are lifted to cancel them, and `least` may be up to `error_bound` too high.
    """

    least: Floats
    trace: Callable[[Ints], Routes]
    cycles: list[Ints] = field(default_factory=list)
    error_bound: float = 0.0

    def total(self, demand: Floats) -> float:
        """A lower bound on the cost of serving the demand."""
        return inner(self.least, demand) - self.error_bound * float(demand.sum())


class RouteFinder:
    """Searches one graph again and again, each time starting from the last trees.

    Given `listed` routes, it chooses among those alone.
    """

    def __init__(self, graph: Graph, listed: Routes | None = None) -> None:
        self.graph, self.listed = graph, listed
        self._arrivals, orders = np.empty((2, graph.origin_count, graph.node_count), np.uint32)
        whole = np.array(
            [[0, graph.node_count, 0, graph.road_count]] * graph.origin_count, np.uint64
        )
        layer = whole.reshape(-1, 4) if graph.layer is None else graph.layer
        self._memory = self._arrivals, orders, np.zeros(graph.origin_count, np.int64), layer

    @cached_property
    def _all_routes(self) -> Routes | None:
        return all_routes(self.graph)

    def cycles(self, generalised_cost: Floats) -> list[Ints]:
        return self._reweighted(generalised_cost).cycles

    def _reweighted(self, generalised_cost: Floats) -> Reweighting:
        if not np.isfinite(generalised_cost).all():
            raise FloatingPointError("a link cost is not finite")
        return reweight(self.graph, self.graph.on_arcs(generalised_cost)[: self.graph.road_count])

    def search(self, generalised_cost: Floats, enumerate_if_needed: bool = True) -> ShortestPaths:
        weights = self._reweighted(generalised_cost)
        listed = self.listed or (
            self._all_routes if weights.cycles and enumerate_if_needed else None
        )
        if listed is not None:
            return cheapest_among(listed, generalised_cost, weights.cycles)
        return self._grow(self.graph.on_arcs(generalised_cost), weights)

    def _grow(self, cost: Floats, weights: Reweighting) -> ShortestPaths:
        graph, potential = self.graph, weights.potential
        reduced = (
            cost[: graph.road_count] + weights.lift + potential[graph.tail] - potential[graph.head]
        )
        reduced = np.maximum(reduced, 0)
        in_start, in_arc = graph.incoming
        exit_cost = potential[graph.exit_node] + graph.exit_costs(cost)
        least, best_exit = np.empty(graph.pair_count), np.empty(graph.pair_count, np.int64)
        in_parallel(
            trees.grow_trees,
            graph.origin_count,
            graph.origin_count * graph.road_count * 4,
            (graph.tail, graph.head, reduced),
            graph.outgoing,
            (in_start, in_arc, graph.tail[in_arc], reduced[in_arc]),
            (graph.source_start, graph.source_node, -potential[graph.source_node]),
            (graph.pair_start, graph.exit_start, graph.exit_node, exit_cost),
            self._memory,
            least,
            best_exit,
        )
        error_bound = float(weights.lift.sum())
        return ShortestPaths(
            least, lambda pairs: self._trace(pairs, best_exit[pairs]), weights.cycles, error_bound
        )

    def _trace(self, pairs: Ints, exits: Ints) -> Routes:
        graph, count = self.graph, len(pairs)
        ends = self._arrivals, graph.tail, graph.origin[pairs], graph.exit_node[exits]
        length = np.empty(count, np.int64)
        in_parallel(trees.count_arcs, count, 30 * count, *ends, length)
        last = np.full(count, -1) if graph.exit_arc is None else graph.exit_arc[exits]
        start = offsets(length + (last >= 0))
        arcs, stop = np.empty(start[-1], graph.arc_type), start[:-1] + length
        in_parallel(trees.write_arcs, count, 2 * len(arcs), *ends, stop, arcs)
        arcs[stop[last >= 0]] = last[last >= 0]
        return Routes.of(graph, pairs, start, arcs)


def cheapest_among(routes: Routes, cost: Floats, cycles: list[Ints]) -> ShortestPaths:
    route_cost = routes.costs(cost)
    best = routes.lowest(route_cost)

    def trace(pairs: Ints) -> Routes:
        keep = np.zeros(len(routes), bool)
        keep[best[pairs]] = True
        return routes.select(keep)

    return ShortestPaths(np.where(best < 0, np.inf, route_cost[best]), trace, cycles)
