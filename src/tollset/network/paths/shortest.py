"""Each OD pair's cheapest simple route, under costs of any sign."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from tollset.network.arrays import Floats, Ints, inner, members, offsets
from tollset.network.paths.cycles import Reweighting, reweight
from tollset.network.paths.enumeration import all_routes
from tollset.network.paths.graph import Graph
from tollset.network.paths.routes import Routes
from tollset.network.paths.trees import Forest, choose_exits


@dataclass(frozen=True)
class ShortestPaths:
    """The outcome of a search. `trace(pairs)` gives the routes of pairs in rising order.

    `each_choice(pairs, bound)` gives one for each of their modes and periods that beats the bound.

    Negative `cycles` make the problem NP-hard. Unless every route can be listed, the search then
    runs on costs that are lifted to cancel them, and `least` may be up to `error_bound` too high.
    """

    least: Floats
    trace: Callable[[Ints], Routes]
    cycles: list[Ints] = field(default_factory=list)
    error_bound: float = 0.0
    each_choice: Callable[[Ints, Floats], Routes] | None = None

    def total(self, demand: Floats) -> float:
        """A lower bound on the cost of serving the demand."""
        return inner(self.least, demand) - self.error_bound * float(demand.sum())


class RouteFinder:
    """Searches one graph again and again. Given `listed` routes, it chooses among those alone."""

    def __init__(self, graph: Graph, listed: Routes | None = None) -> None:
        self.graph, self.listed = graph, listed

    @cached_property
    def _all_routes(self) -> Routes | None:
        return all_routes(self.graph)

    @property
    def can_list_routes(self) -> bool:
        """Whether searches are exact even where cycles are negative."""
        return self.listed is not None or self._all_routes is not None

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
        graph, forest = self.graph, reweighted_forest(self.graph, cost, weights)
        exit_cost = weights.potential[graph.exit_node] + graph.exit_costs(cost)
        exits = graph.pair_start, graph.exit_start, graph.exit_rank, exit_cost
        least, best_exit = np.empty(graph.pair_count), np.empty(graph.pair_count, np.int64)
        by_exit = np.empty(len(exit_cost))
        forest.in_batches(
            np.arange(graph.origin_count),
            lambda batch: choose_exits(
                batch, *forest.distances(batch)[:2], exits, by_exit, least, best_exit
            ),
        )
        return ShortestPaths(
            least,
            lambda pairs: _trace(forest, pairs, best_exit[pairs]),
            weights.cycles,
            float(weights.lift.sum()),
            None if graph.exit_arc is None else partial(_trace_choices, forest, by_exit),
        )


def reweighted_forest(graph: Graph, cost: Floats, weights: Reweighting) -> Forest:
    """A node's distance in it, plus its potential, is that under the lifted costs."""
    potential, lifted = weights.potential, cost[: graph.road_count] + weights.lift
    reduced = np.maximum(lifted + potential[graph.tail] - potential[graph.head], 0)
    return Forest(graph, reduced, -potential[graph.source_node])


def _trace(forest: Forest, pairs: Ints, exits: Ints) -> Routes:
    graph, length = forest.graph, np.empty(len(pairs), np.int64)
    origin, end, nothing = graph.origin[pairs], graph.exit_rank[exits], np.zeros(0, graph.arc_type)
    last = np.full(len(pairs), -1) if graph.exit_arc is None else graph.exit_arc[exits]

    def routes_from(batch: Ints) -> Ints:
        own = slice(*np.searchsorted(origin, [batch[0], batch[-1] + 1]))
        ends = np.searchsorted(batch, origin[own]), end[own], last[own]
        return forest.routes(batch, *ends, length[own]) if len(ends[0]) else nothing

    wanted = np.bincount(origin, minlength=graph.origin_count) + forest.keeps_distances
    arcs = forest.in_batches(np.flatnonzero(wanted), routes_from)
    return Routes.of(graph, pairs, offsets(length), np.concatenate([nothing, *arcs]))


def _trace_choices(forest: Forest, by_exit: Floats, pairs: Ints, bound: Floats) -> Routes:
    graph = forest.graph
    assert graph.exit_arc is not None
    exits = members(graph.exit_start, pairs)
    pair = np.repeat(pairs, graph.exit_start[pairs + 1] - graph.exit_start[pairs])
    cheap = by_exit[exits] < bound[pair]
    exits, pair = exits[cheap], pair[cheap]
    # The exits of one choice stand together.
    first = (np.diff(graph.exit_arc[exits], prepend=-2) != 0) | (np.diff(pair, prepend=-1) != 0)
    best = first if first.all() else np.lexsort((by_exit[exits], np.cumsum(first)))[first]
    return _trace(forest, pair[best], exits[best])


def cheapest_among(routes: Routes, cost: Floats, cycles: list[Ints]) -> ShortestPaths:
    route_cost = routes.costs(cost)
    best = routes.lowest(route_cost)

    def trace(pairs: Ints) -> Routes:
        keep = np.zeros(len(routes), bool)
        keep[best[pairs]] = True
        return routes.select(keep)

    return ShortestPaths(np.where(best < 0, np.inf, route_cost[best]), trace, cycles)
