"""Each OD pair's cheapest simple route, under costs of any sign.

Negative costs need node potentials by Bellman and Ford, which find the cycles in their way. The
same searches give the arcs on each origin's cheapest routes, and every route of a small network.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, inner, members, offsets, owners
from tollset.network.paths.kernels import kernel
from tollset.network.paths.routes import Graph, Routes
from tollset.network.paths.trees import Forest, choose_exits

# Relative to the largest subsidy. A cycle that gains less than this is rounding error.
ROUNDING = 1e-12
# Enough for Sioux Falls, which has 1.6 million simple routes.
MOST_STEPS = 4_000_000


@dataclass(frozen=True)
class Reweighting:
    """`cost + lift + potential[tail] - potential[head]` is nowhere negative.

    `lift` is zero except on `cycles`, the negative cycles, which it raises to a cost of zero.
    """

    potential: Floats
    lift: Floats
    cycles: list[Ints]


def reweight(graph: Graph, cost: Floats) -> Reweighting:
    potential, lifted = np.zeros(graph.node_count), cost.copy()
    cycles: list[Ints] = []
    if (lowest := cost.min(initial=0)) < 0:
        arrival = np.full(graph.node_count, -1)
        ends = graph.tail, graph.head
        while len(entries := _relax(*ends, lifted, potential, arrival, -lowest * ROUNDING)):
            for node in entries:
                cycle = [arrival[node]]
                while graph.tail[cycle[-1]] != node:
                    cycle.append(arrival[graph.tail[cycle[-1]]])
                arcs = np.array(cycle[::-1])
                arrival[graph.head[arcs]] = -1
                if (total := lifted[arcs].sum()) < 0:
                    subsidy = np.minimum(lifted[arcs], 0)
                    lifted[arcs] -= total * subsidy / subsidy.sum()
                    cycles.append(arcs)
    return Reweighting(potential, lifted - cost, cycles)


@kernel
def _relax(
    tail: Ints, head: Ints, cost: Floats, potential: Floats, arrival: Ints, tolerance: float
) -> Ints:
    """Lower potentials until they settle, or return one node of each cycle in `arrival`."""
    size = len(potential)
    entries, found, changed = np.empty(size, np.int64), 0, True
    while changed and not found:
        changed = False
        for a in range(len(tail)):
            if potential[tail[a]] + cost[a] < potential[head[a]] - tolerance:
                potential[head[a]], arrival[head[a]] = potential[tail[a]] + cost[a], a
                changed = True
        visitor = np.zeros(size, np.int64)
        for start in range(size):
            node = start
            while not visitor[node] and arrival[node] >= 0:
                visitor[node] = start + 1
                node = int(tail[arrival[node]])
            if visitor[node] == start + 1:
                entries[found] = node
                found += 1
    return entries[:found]


def all_routes(graph: Graph) -> Routes | None:
    """All simple routes, or None if there are too many."""
    exits, lengths, arcs = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0, graph.arc_type)]

    budget = np.array([MOST_STEPS, 10 * MOST_STEPS])
    end, length = np.empty((2, MOST_STEPS), np.int64)
    store = np.empty(10 * MOST_STEPS, graph.arc_type)
    for origin in range(graph.origin_count):
        own, sources = np.r_[graph.exits_of(origin)], graph.sources_of(origin)
        exit_at = np.full(graph.node_count, -1)
        exit_at[graph.exit_node[own]] = own
        # Exits at the origin itself are for staying at home.
        at_home = own[np.isin(graph.exit_node[own], sources)]
        exit_at[sources] = -1
        exits.append(at_home)
        lengths.append(0 * at_home)
        for source in sources:
            found = _walk(source, *graph.outgoing, graph.head, exit_at, budget, end, length, store)
            if budget.min() < 0:
                return None
            exits.append(end[:found].copy())
            lengths.append(length[:found].copy())
            arcs.append(store[: lengths[-1].sum()].copy())
    leaves, size, roads = map(np.concatenate, (exits, lengths, arcs))
    if graph.exit_arc is not None:
        last = graph.exit_arc[leaves]
        roads = np.insert(roads, np.cumsum(size)[last >= 0], last[last >= 0])
        size = size + (last >= 0)
    order = np.argsort(leaves, kind="stable")
    pair = owners(graph.exit_start)[leaves[order]]
    return Routes.of(graph, pair, offsets(size[order]), _reorder(offsets(size), roads, order))


@kernel
def _walk(
    source: int,
    out_start: Ints,
    out_arc: Ints,
    head: Ints,
    exit_at: Ints,
    budget: Ints,
    leaves: Ints,
    length: Ints,
    arcs: Ints,
) -> int:
    """Depth-first search that records the path whenever it reaches an exit."""
    size = len(exit_at)
    visited = np.zeros(size, np.bool_)
    node = np.empty(size, np.int64)
    cursor = np.empty(size, np.int64)
    path = np.empty(size, np.int64)
    node[0], cursor[0], visited[source] = source, out_start[source], True
    depth = found = stored = 0
    while depth >= 0:
        if cursor[depth] == out_start[node[depth] + 1]:
            visited[node[depth]] = False
            depth -= 1
            continue
        arc = out_arc[cursor[depth]]
        cursor[depth] += 1
        if visited[head[arc]]:
            continue
        path[depth] = arc
        depth += 1
        node[depth], cursor[depth], visited[head[arc]] = head[arc], out_start[head[arc]], True
        budget[0] -= 1
        budget[1] -= depth * (exit_at[head[arc]] >= 0)
        if budget[0] < 0 or budget[1] < 0:
            break
        if exit_at[head[arc]] >= 0:
            leaves[found], length[found] = exit_at[head[arc]], depth
            for i in range(depth):
                arcs[stored + i] = path[i]
            found, stored = found + 1, stored + depth
    return found


@kernel
def _reorder(start: Ints, arcs: Ints, order: Ints) -> Ints:
    packed, slot = np.empty_like(arcs), 0
    for route in order:
        for i in range(start[route], start[route + 1]):
            packed[slot] = arcs[i]
            slot += 1
    return packed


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


def adjacency(tail: Ints, head: Ints, weight: Floats, size: int) -> sparse.csr_array:
    """Of parallel arcs the cheapest counts."""
    order = np.argsort(weight)
    first = order[
        np.unique(tail[order].astype(np.int64) * size + head[order], return_index=True)[1]
    ]
    ends = tail[first].astype(np.int32), head[first].astype(np.int32)
    return sparse.csr_array((weight[first] + 1e-300, ends), shape=(size, size))


def tight_arcs(graph: Graph, generalised_cost: Floats, tolerance: float) -> tuple[Flags, Floats]:
    """Flags by origin and road arc, and the cost of leaving by each exit."""
    cost = graph.on_arcs(generalised_cost)
    weights = reweight(graph, cost[: graph.road_count])
    forest, potential = reweighted_forest(graph, cost, weights), weights.potential
    road = cost[: graph.road_count] + potential[graph.tail] - potential[graph.head]
    exit_cost = graph.exit_costs(cost) + potential[graph.exit_node]
    tight = np.zeros((graph.origin_count, graph.road_count), bool)
    ends = graph.hierarchy.rank[graph.tail], graph.hierarchy.rank[graph.head]

    def mark(batch: Ints) -> None:
        distance, row, _ = forest.distances(batch)
        arcs = np.flatnonzero(row[ends[1]] < len(distance) - 1)
        near, far = (distance[row[end[arcs]]] for end in ends)
        with np.errstate(invalid="ignore"):
            tight[batch[0] : batch[-1] + 1, arcs] = (near + road[arcs, None] - far <= tolerance).T
        for column, exits in enumerate(map(graph.exits_of, batch)):
            exit_cost[exits] += distance[row[graph.exit_rank[exits]], column]

    forest.in_batches(np.arange(graph.origin_count), mark)
    return tight, exit_cost
