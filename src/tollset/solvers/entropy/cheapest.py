"""The bushes that hold every cheapest simple route of an equilibrium, and every route in use."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tollset.errors import SolverError
from tollset.network.arrays import Flags, Floats, Ints, members, offsets, place_among, totals
from tollset.network.paths.kernels import kernel
from tollset.network.paths.routes import Routes
from tollset.network.paths.tight import tight_arcs
from tollset.solvers.entropy.bushes import Acyclic, Bushes

# Links that cost nothing can form cycles. An origin's simple paths within those are listed, up to
# this many steps.
MOST_UNFOLDED = 1_000_000


@dataclass(frozen=True, eq=False)
class Groups:
    """The travellers of one pair who make the same other choices. `route` is one that they use."""

    route: Ints
    pair: Ints
    last_arc: Ints
    trips: Floats

    @classmethod
    def of(cls, used: Routes, layer: Ints | None = None) -> "Groups":
        """`used` are the routes that carry trips. They go by their last arc, or else by `layer`."""
        last = used.arcs[used.start[1:] - 1].astype(np.int64)
        last = np.where(last >= used.graph.road_count, last, -1)
        kind = last + 1 if layer is None else layer
        _, first, group = np.unique((used.pair << 32) + kind, True, True)
        return cls(first, used.pair[first], last[first], totals(group, used.flow))


class Edges(NamedTuple):
    tail: Ints
    head: Ints
    arc: Ints

    def kept(self, keep: Flags) -> "Edges":
        return Edges(*(column[keep] for column in self))


def listed_bushes(routes: Routes, group: Ints, trips: Floats) -> Bushes:
    """A chain of edges for each route, from one root to the sink of its `group`."""
    steps, sink = len(routes.arcs), 1 + len(routes.arcs) + np.arange(len(trips))
    tail = np.arange(steps)
    tail[routes.start[:-1]] = 0
    ends = routes.start[1:][np.argsort(group, kind="stable")]
    entering = np.concatenate([[0], np.ones(steps, int), np.bincount(group, minlength=len(trips))])
    arc = np.append(routes.arcs, np.full(len(routes), -1))
    return _bushes(entering, np.append(tail, ends), arc, routes.graph.arc_count, sink, trips)


def cheapest_bushes(
    used: Routes, groups: Groups, cost: Floats, tolerance: float, allowed: Flags
) -> Bushes:
    """Of the `allowed` arcs, those within the tolerance of an origin's cheapest routes."""
    graph, root = used.graph, used.graph.node_count
    tight, exit_cost = tight_arcs(graph, cost, tolerance)
    tight &= allowed[: graph.road_count]
    route_start, group_start = (
        np.searchsorted(p, graph.pair_start) for p in (used.pair, groups.pair)
    )

    # A group leaves by its pair's cheapest exits with its own last arc, and by those that it uses.
    exits = members(graph.exit_start, groups.pair)
    owner = np.repeat(np.arange(len(groups.pair)), np.diff(graph.exit_start)[groups.pair])
    if graph.exit_arc is not None:
        own = graph.exit_arc[exits] == groups.last_arc[owner]
        exits, owner = exits[own], owner[own]
    if len(exits) > len(groups.pair):
        least = np.full(len(groups.pair), np.inf)
        np.minimum.at(least, owner, exit_cost[exits])
        last_road = used.arcs[used.start[1:] - 1 - (graph.exit_arc is not None)]
        drives = np.diff(used.start) > (graph.exit_arc is not None)
        taken = place_among(
            (used.pair[drives] << 32) + graph.head[last_road[drives]],
            (groups.pair[owner] << 32) + graph.exit_node[exits],
        )
        kept = (taken >= 0) | (exit_cost[exits] <= least[owner] + tolerance)
        exits, owner = exits[kept], owner[kept]
    exit_start = np.searchsorted(owner, group_start)

    parts, count = [], 0
    for origin in range(graph.origin_count):
        arcs = used.arcs[slice(*used.start[route_start[origin : origin + 2]])]
        tight[origin, arcs[arcs < graph.road_count]] = True
        road, sources = np.flatnonzero(tight[origin]), graph.sources_of(origin)
        own = slice(*exit_start[origin : origin + 2])
        first, last = group_start[origin : origin + 2]
        # The root follows the graph's nodes, and the sinks follow the root.
        edges = Edges(
            np.concatenate(
                [graph.tail[road], np.full(len(sources), root), graph.exit_node[exits[own]]]
            ),
            np.concatenate([graph.head[road], sources, root + 1 + owner[own] - first]),
            np.concatenate([road, np.full(len(sources), -1), groups.last_arc[owner[own]]]),
        )
        sinks = root + 1 + np.arange(last - first)
        entering, tail, arc, place = _in_order(_acyclic(edges, root), root, sinks)
        parts.append((entering, tail + np.uint32(count), arc, place + count))
        count += len(entering)
    entering, tail, arc, sink = (np.concatenate(column) for column in zip(*parts, strict=True))
    return _bushes(entering, tail, arc, graph.arc_count, sink, groups.trips)


def _bushes(entering: Ints, tail: Ints, arc: Ints, arcs: int, sink: Ints, trips: Floats) -> Bushes:
    edges = Acyclic(offsets(entering), tail.astype(np.uint32, copy=False))
    share = edges.logit(np.zeros(len(tail)))[0]
    return Bushes(edges, arc.astype(np.int32, copy=False), arcs, sink, trips, share)


def _acyclic(edges: Edges, root: int) -> Edges:
    """A graph without cycles whose paths from the root are the simple paths of this one."""
    size = int(max(edges.head.max(), root)) + 1
    while True:
        # No simple path turns straight back, or returns to its only start. Most cycles are such.
        before = np.full(size, -1)
        before[edges.head] = edges.tail
        before[np.bincount(edges.head, minlength=size) > 1] = -1
        useless = (before[edges.tail] == edges.head) | (edges.tail == edges.head)
        if len(starts := edges.head[edges.tail == root]) == 1:
            useless |= (edges.head == starts[0]) & (edges.tail != root)
        if not useless.any():
            break
        edges = edges.kept(~useless)
    ends = edges.tail.astype(np.int32), edges.head.astype(np.int32)
    joined = sparse.csr_array((np.ones(len(edges.arc)), ends), shape=(size, size))
    count, component = connected_components(joined, connection="strong")
    if count == size:
        return edges
    return _unfolded(edges, component[edges.tail] == component[edges.head], size)


def _unfolded(edges: Edges, on_cycle: Flags, size: int) -> Edges:
    """Each way into a set of cycles gets a tree of simple paths, with a way out at each node."""
    onward = defaultdict(list)
    for tail, head, arc in zip(*(column.tolist() for column in edges.kept(on_cycle)), strict=True):
        onward[tail].append((head, arc))
    rest, added, entry = edges.kept(~on_cycle), [], np.arange(size)
    entered = np.bincount(rest.head, minlength=size) > 0
    for node in sorted(filter(entered.__getitem__, onward)):
        waiting: list[tuple[int, tuple[int, ...]]] = [(size, (node,))]
        entry[node], size = size, size + 1
        while waiting:
            copy, path = waiting.pop()
            added.append((copy, path[-1], -1))
            for head, arc in onward[path[-1]]:
                if head not in path:
                    added.append((copy, size, arc))
                    waiting.append((size, (*path, head)))
                    size += 1
            if len(added) > MOST_UNFOLDED:
                raise SolverError("the links that cost nothing form too many cycles to follow")
    more = np.array(added, np.int64).reshape(-1, 3).T
    return Edges(*map(np.append, (rest.tail, entry[rest.head], rest.arc), more))


def _in_order(edges: Edges, root: int, sinks: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The nodes between root and sinks, with each tail before its head.

    Returns the number of edges into each, those edges' tails and arcs, and the sinks' places.
    """
    by_head = np.argsort(edges.head, kind="stable")
    start = offsets(np.bincount(edges.head, minlength=max(root, edges.tail.max()) + 1))
    place = np.full(len(start) - 1, -1)
    entering, kept = np.empty(len(place), np.int32), np.empty(len(by_head), np.int64)
    nodes, count = _sort(start, edges.tail[by_head], root, sinks, place, entering, kept)
    kept = by_head[kept[:count]]
    tail, arc = place[edges.tail[kept]].astype(np.uint32), edges.arc[kept].astype(np.int32)
    return entering[:nodes].copy(), tail, arc, place[sinks]


@kernel
def _sort(
    start: Ints, tail: Ints, root: int, sinks: Ints, place: Ints, entering: Ints, kept: Ints
) -> tuple[int, int]:
    """Depth first from the sinks backwards. A node gets a place if the root leads to it."""
    cursor, stack = start[:-1].copy(), np.empty(len(place), np.int64)
    place[root], entering[0], nodes, count = 0, 0, 1, 0
    seen = place >= 0
    for sink in sinks:
        stack[0], depth = sink, 1
        while depth:
            node = stack[depth - 1]
            if cursor[node] < start[node + 1]:
                before = tail[cursor[node]]
                cursor[node] += 1
                if not seen[before]:
                    seen[before], stack[depth] = True, before
                    depth += 1
                continue
            depth, first = depth - 1, count
            for e in range(start[node], start[node + 1]):
                if place[tail[e]] >= 0:
                    kept[count] = e
                    count += 1
            if count > first:
                place[node], entering[nodes] = nodes, count - first
                nodes += 1
    return nodes, count
