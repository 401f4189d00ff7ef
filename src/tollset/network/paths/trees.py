"""Shortest-path trees and routes, read off the distances of a batch of origins."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from tollset.network.arrays import Floats, Ints, members
from tollset.network.paths.graph import Graph
from tollset.network.paths.hierarchy import Reach
from tollset.network.paths.kernels import in_parallel, kernel

Found = TypeVar("Found")

# Origins are searched this many at a time, which fills a processor's vector registers.
BATCH = 32
NO_ARC = np.uint32(2**32 - 1)


class Forest:
    """The origins' trees, under a cost that is not negative for each road arc and each source.

    Nothing is kept for an origin: its distances are quicker to find again than to store.
    """

    def __init__(self, graph: Graph, cost: Floats, source_cost: Floats) -> None:
        self.graph, self.cost, self.source_cost = graph, cost, source_cost
        self._weight = graph.hierarchy.customised(cost)

    def in_batches(self, origins: Ints, task: Callable[[Ints], Found]) -> list[Found]:
        """What the task makes of each batch of these origins, in their order."""
        found: dict[int, Found] = {}

        def loop(first: int, last: int) -> None:
            for batch in range(first, last):
                found[batch] = task(origins[batch * BATCH : (batch + 1) * BATCH])

        count = -(-len(origins) // BATCH)
        in_parallel(loop, count, len(origins) * self.graph.road_count // 4)
        return [found[batch] for batch in range(count)]

    def distances(self, origins: Ints) -> "Labels":
        return self._spread(self._at_sources(origins))

    def arrivals(self, origins: Ints) -> "Labels":
        """The arc by which each tree reaches each node."""
        start, hierarchy = self._at_sources(origins), self.graph.hierarchy
        label, distance = (
            start.values,
            self._spread(start._replace(values=start.values.copy())).values,
        )
        arcs, arrival = start.reach.arcs, np.full(label.shape, NO_ARC)
        is_flat = self.cost[arcs] <= self._flat
        ends = hierarchy.tail, hierarchy.head, start.reach.row
        _arrive(arcs[~is_flat], *ends, self.cost, distance, label, arrival)
        while _arrive(arcs[is_flat], *ends, self.cost, label, label, arrival):
            pass
        return start._replace(values=arrival)

    @cached_property
    def _flat(self) -> float:
        """An arc that costs less than the rounding of a distance could close a cycle."""
        return float(
            self.graph.node_count * np.finfo(float).eps * (self.cost.sum() + self.source_cost.max())
        )

    def _spread(self, labels: "Labels") -> "Labels":
        self.graph.hierarchy.spread(self._weight, labels.reach, labels.sources, labels.values)
        return labels

    def _at_sources(self, origins: Ints) -> "Labels":
        graph, hierarchy = self.graph, self.graph.hierarchy
        own = members(graph.source_start, origins)
        column = np.repeat(np.arange(len(origins)), np.diff(graph.source_start)[origins])
        sources = hierarchy.rank[graph.source_node[own]]
        reach = hierarchy.reach(frozenset(hierarchy.part[sources].tolist()))
        label = np.full((reach.size + 1, len(origins)), np.inf)
        label[reach.row[sources], column] = self.source_cost[own]
        return Labels(label, reach, reach.row[sources])


class Labels(NamedTuple):
    """`values` has a column for each origin, and the rows of its `reach`."""

    values: NDArray[Any]
    reach: Reach
    sources: Ints

    @property
    def by_rank(self) -> tuple[NDArray[Any], Ints]:
        return self.values, self.reach.row


@kernel
def _arrive(
    arcs: Ints,
    tail: Ints,
    head: Ints,
    row: Ints,
    cost: Floats,
    known: Floats,
    label: Floats,
    arrival: Ints,
) -> bool:
    """Take each arc that lowers its head's label, from its tail's `known` one; say if any did."""
    changes = np.uint32(0)
    for arc in arcs:
        near, far, length = row[tail[arc]], row[head[arc]], cost[arc]
        for origin in range(label.shape[1]):
            found, before = known[near, origin] + length, label[far, origin]
            better = np.uint32(found < before)
            # Arithmetic compiles to far quicker vector code than a conditional store.
            label[far, origin] = np.minimum(found, before)
            arrival[far, origin] ^= (arrival[far, origin] ^ arc) * better
            changes |= better
    return bool(changes)


@kernel
def choose_exits(
    origins: Ints,
    distance: Floats,
    row: Ints,
    exits: tuple[Ints, Ints, Ints, Floats],
    by_exit: Floats,
    least: Floats,
    best_exit: Ints,
) -> None:
    """The least cost by each exit, and each pair's least cost and best exit."""
    pair_start, exit_start, exit_rank, exit_cost = exits
    for column, origin in enumerate(origins):
        for pair in range(pair_start[origin], pair_start[origin + 1]):
            least[pair], best_exit[pair] = np.inf, exit_start[pair]
            for e in range(exit_start[pair], exit_start[pair + 1]):
                by_exit[e] = label = distance[row[exit_rank[e]], column] + exit_cost[e]
                if label < least[pair]:
                    least[pair], best_exit[pair] = label, e


@kernel
def follow(
    arrival: Ints,
    row: Ints,
    tail: Ints,
    column: Ints,
    end: Ints,
    last_arc: Ints,
    length: Ints,
    arcs: Ints,
) -> Ints:
    """The routes to these ends, one after another, each with its `last_arc` if it has one."""
    route, slot = np.empty(len(arrival) + 1, arcs.dtype), 0
    own, parent = np.empty(len(arrival), np.uint32), np.empty(len(arrival), np.uint32)
    for i in range(len(end)):
        if i == 0 or column[i] != column[i - 1]:
            # One origin's tree fits the cache, where the batch's do not.
            for node in range(len(own)):
                own[node] = arc = arrival[node, column[i]]
                parent[node] = 0 if arc == NO_ARC else row[tail[arc]]
        steps, at, route[0] = np.uint32(last_arc[i] >= 0), row[end[i]], last_arc[i]
        while own[at] != NO_ARC:
            route[steps], at, steps = own[at], parent[at], steps + np.uint32(1)
        if slot + np.int64(steps) > len(arcs):
            arcs, old = np.empty(2 * (slot + np.int64(steps)), arcs.dtype), arcs
            for j in range(slot):
                arcs[j] = old[j]
        for j in range(np.int64(steps)):
            arcs[np.uint64(slot + j)] = route[np.uint64(np.int64(steps) - 1 - j)]
        length[i], slot = steps, slot + np.int64(steps)
    return arcs[:slot]
