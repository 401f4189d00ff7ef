"""Shortest-path trees and routes, read off the distances of a batch of origins."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from tollset.network.arrays import Flags, Floats, Ints, members
from tollset.network.paths.kernels import in_parallel, kernel
from tollset.network.paths.routes import Graph

Found = TypeVar("Found")

# Origins are searched in batches. The first number of them fills a processor's vector registers,
# and the second number of labels its cache.
LEAST_BATCH, CACHED_LABELS = 32, 100_000
# The first number of labels take no longer than starting another batch. The second may be kept.
FEW_LABELS, KEPT_LABELS = 20_000, 2_000_000
# An arc is tight if it misses its head's distance by less than this share, which is rounding.
TIGHT = 2.0**-50


class Forest:
    """The origins' trees, under a cost that is not negative for each road arc and each source.

    Distances are kept only if they all fit a cache. Otherwise they are quicker to find again.
    """

    def __init__(self, graph: Graph, cost: Floats, source_cost: Floats) -> None:
        self.graph, self.cost, self.source_cost = graph, cost, source_cost
        self._weight = graph.hierarchy.customised(cost)
        self._kept = dict[bytes, Labels]()
        reached = np.diff(graph.hierarchy.part_start).max() * len(graph.source_node)
        self.keeps_distances = reached <= KEPT_LABELS

    def in_batches(self, origins: Ints, task: Callable[[Ints], Found]) -> list[Found]:
        """What the task makes of each batch of these origins, in their order."""
        found: dict[int, Found] = {}
        batches = self._batches(origins)

        def loop(first: int, last: int) -> None:
            for number in range(first, last):
                found[number] = task(batches[number])

        in_parallel(loop, len(batches), len(origins) * self.graph.road_count // 4)
        return [found[number] for number in range(len(batches))]

    def _batches(self, origins: Ints) -> list[Ints]:
        """A batch labels every node that its origins reach, so it mixes only small parts."""
        graph, hierarchy, found = self.graph, self.graph.hierarchy, list[Ints]()
        part = hierarchy.part[hierarchy.rank[graph.source_node[graph.source_start[origins]]]]
        cuts = np.flatnonzero(np.diff(part, prepend=-1, append=-1))
        sizes, reached = np.diff(hierarchy.part_start)[part[cuts[:-1]]].tolist(), CACHED_LABELS
        for (first, last), nodes in zip(pairwise(cuts.tolist()), sizes, strict=True):
            if found and (reached + nodes) * (len(found[-1]) + last - first) <= FEW_LABELS:
                found[-1], reached = origins[first - len(found[-1]) : last], reached + nodes
                continue
            count = -((first - last) // max(CACHED_LABELS // nodes, LEAST_BATCH))
            ends = (first + (last - first) * i // count for i in range(count + 1))
            found, reached = found + [origins[i:j] for i, j in pairwise(ends)], nodes
        return found

    def distances(self, origins: Ints) -> "Labels":
        if known := self._kept.get(origins.tobytes()):
            return known
        graph, hierarchy = self.graph, self.graph.hierarchy
        own = members(graph.source_start, origins)
        column = np.repeat(np.arange(len(origins)), np.diff(graph.source_start)[origins])
        sources = hierarchy.rank[graph.source_node[own]]
        reach = hierarchy.reach(frozenset(hierarchy.part[sources].tolist()))
        label = np.full((reach.size + 1, len(origins)), np.inf)
        label[reach.row[sources], column] = self.source_cost[own]
        hierarchy.spread(self._weight, reach, reach.row[sources], label)
        found = Labels(label, reach.row, (reach.row[sources], column, self.source_cost[own]))
        if self.keeps_distances:
            self._kept[origins.tobytes()] = found
        return found

    def routes(self, origins: Ints, column: Ints, end: Ints, last_arc: Ints, length: Ints) -> Ints:
        """From the origin of each `column` to its `end`. They fill in their `length`."""
        hierarchy, nothing = self.graph.hierarchy, np.zeros(0, self.graph.arc_type)
        entering = hierarchy.entering_start, hierarchy.entering, hierarchy.tail, self._entering_cost
        distance, row, (source, origin, cost) = self.distances(origins)
        is_root = np.zeros(distance.shape, bool)
        is_root[source, origin] = distance[source, origin] == cost
        return _follow(distance, row, is_root, entering, column, end, last_arc, length, nothing)

    @cached_property
    def _entering_cost(self) -> Floats:
        return self.cost[self.graph.hierarchy.entering]


class Labels(NamedTuple):
    """`distance` has a column for each origin, and a `row` for each rank.

    The `sources` are their rows, their columns and their own costs.
    """

    distance: Floats
    row: Ints
    sources: tuple[Ints, Ints, Floats]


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
def _follow(
    distance: Floats,
    row: Ints,
    is_root: Flags,
    entering: tuple[Ints, Ints, Ints, Floats],
    column: Ints,
    end: Ints,
    last_arc: Ints,
    length: Ints,
    arcs: Ints,
) -> Ints:
    """The routes one after another, each with its `last_arc` if it has one.

    A tree grows only as far as they need: from an end, back over tight arcs until those meet it.
    That search is breadth first, since arcs that cost nothing may form cycles.
    """
    start, arc, tail, cost = entering
    size, slot, search = len(distance), 0, 0
    arrival, parent, leaving, onward, queue = np.empty((5, size), np.uint32)
    depth = np.empty(size, np.int32)
    tree = np.full(size, -1, np.int32)
    seen = np.zeros(size, np.int32)
    for i, origin in enumerate(column):
        goal, slack = row[end[i]], TIGHT
        skipped = np.uint32(end[i] - goal)
        if is_root[goal, origin] or distance[goal, origin] == np.inf:
            tree[goal], depth[goal] = origin, 0
        while tree[goal] != origin:
            search += 1
            queue[0], seen[goal], taken, waiting = goal, search, 0, 1
            while taken < waiting and tree[queue[taken]] != origin:
                node = queue[taken]
                most, rank = distance[node, origin] * (1 + slack), np.uint32(node + skipped)
                for k in range(start[rank], start[rank + np.uint32(1)]):
                    other = np.uint32(tail[k] - skipped)
                    if distance[other, origin] + cost[k] <= most and seen[other] != search:
                        seen[other], onward[other], leaving[other] = search, node, arc[k]
                        queue[waiting], waiting = other, waiting + 1
                        if is_root[other, origin]:
                            tree[other], depth[other] = origin, 0
                taken += 1
            node, slack = queue[taken] if taken < waiting else goal, 4 * slack
            while node != goal:
                other, node = node, onward[node]
                arrival[node], parent[node] = leaving[other], other
                tree[node], depth[node] = origin, depth[other] + 1
        length[i] = depth[goal] + (last_arc[i] >= 0)
        if slot + length[i] > len(arcs):
            arcs, old = np.empty(2 * (slot + length[i]), arcs.dtype), arcs
            for j in range(slot):
                arcs[j] = old[j]
        if last_arc[i] >= 0:
            arcs[slot + depth[goal]] = last_arc[i]
        for j in range(slot + depth[goal] - 1, slot - 1, -1):
            arcs[np.uint64(j)], goal = arrival[goal], parent[goal]
        slot += length[i]
    return arcs[:slot]
