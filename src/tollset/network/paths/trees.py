"""Compiled shortest-path trees, for costs that are not negative.

Costs change little from one search to the next, so each origin remembers the order of its nodes by
distance. One sweep in that order labels nearly every node, and Dijkstra's heap mends the rest.
Indices are unsigned, which spares the compiled code a test for negative ones.
"""

import numpy as np

from tollset.network.arrays import Floats, Ints
from tollset.network.paths.kernels import kernel

NO_ARC = np.uint32(2**32 - 1)


@kernel
def _push(keys: Floats, nodes: Ints, size: int, key: float, node: int) -> int:
    slot = size
    while slot > 0 and keys[(slot - 1) >> 1] > key:
        parent = (slot - 1) >> 1
        keys[slot], nodes[slot] = keys[parent], nodes[parent]
        slot = parent
    keys[slot], nodes[slot] = key, node
    return size + 1


@kernel
def _pop(keys: Floats, nodes: Ints, size: int) -> int:
    size -= 1
    key, node = keys[size], nodes[size]
    slot, child = 0, 1
    while child < size:
        child += keys[child + 1] < keys[child]
        if keys[child] >= key:
            break
        keys[slot], nodes[slot] = keys[child], nodes[child]
        slot, child = child, 2 * child + 1
    keys[slot], nodes[slot] = key, node
    return size


@kernel
def _sort_roughly(order: Ints, distance: Floats, bucket: Ints, count: Ints, old: Ints) -> None:
    """A stable counting sort by distance, with as many buckets as nodes."""
    size = len(order)
    farthest = 1e-300
    for i in range(size):
        farthest = max(farthest, distance[order[i]])
        count[i] = 0
    scale = (size - 2) / farthest
    for i in range(size):
        old[i] = order[i]
        bucket[i] = max(distance[order[i]] * scale, 0.0)
        count[bucket[i] + 1] += 1
    for i in range(1, size):
        count[i] += count[i - 1]
    for i in range(size):
        order[count[bucket[i]]] = old[i]
        count[bucket[i]] += 1


@kernel
def grow_trees(
    first: int,
    last: int,
    arcs: tuple[Ints, Ints, Floats],
    outgoing: tuple[Ints, Ints],
    incoming: tuple[Ints, Ints, Ints, Floats],
    sources: tuple[Ints, Ints, Floats],
    exits: tuple[Ints, Ints, Ints, Floats],
    memory: tuple[Ints, Ints, Ints, Ints],
    least: Floats,
    best_exit: Ints,
) -> None:
    """Update each origin's tree in `memory`, and find each pair's least cost and best exit."""
    tail, head, cost = arcs
    out_start, out_arc = outgoing
    in_start, in_arc, in_tail, in_cost = incoming
    source_start, source_node, source_cost = sources
    pair_start, exit_start, exit_node, exit_cost = exits
    arrivals, orders, reached, layer = memory
    size = len(out_start) - 1
    distance = np.empty(size)
    keys = np.empty(2 * len(tail) + len(source_node) + 2)
    nodes = np.empty(len(keys), np.uint32)
    bucket, count, old = np.empty(size, np.uint32), np.empty(size + 1, np.uint32), nodes
    for origin in range(first, last):
        arrival, order, known = arrivals[origin], orders[origin], reached[origin]
        for node in range(layer[origin, 0], layer[origin, 1]):
            distance[node] = np.inf
        waiting = size * 0
        for s in range(source_start[origin], source_start[origin + 1]):
            distance[source_node[s]] = source_cost[s]
            arrival[source_node[s]] = NO_ARC
            if not known:
                waiting = _push(keys, nodes, waiting, source_cost[s], source_node[s])
        if known:
            for node in order[:known]:
                best, choice = distance[node], NO_ARC
                for i in range(in_start[node], in_start[node + 1]):
                    label = distance[in_tail[i]] + in_cost[i]
                    choice = in_arc[i] if label < best else choice
                    best = min(best, label)
                distance[node], arrival[node] = best, choice
            for a in range(layer[origin, 2], layer[origin, 3]):
                label = distance[tail[a]] + cost[a]
                if label < distance[head[a]]:
                    distance[head[a]], arrival[head[a]] = label, a
                    waiting = _push(keys, nodes, waiting, label, head[a])
        mended = waiting
        while waiting:
            key, node = keys[0], nodes[0]
            waiting = _pop(keys, nodes, waiting)
            if key > distance[node]:
                continue
            if not known:
                order[reached[origin]] = node
                reached[origin] += 1
            for i in range(out_start[node], out_start[node + 1]):
                a = out_arc[i]
                label = key + cost[a]
                if label < distance[head[a]]:
                    distance[head[a]], arrival[head[a]] = label, a
                    waiting = _push(keys, nodes, waiting, label, head[a])
        # An order that left little to mend is good for another search.
        if known > 2 and mended > known // 200:
            _sort_roughly(order[:known], distance, bucket, count, old)
        for pair in range(pair_start[origin], pair_start[origin + 1]):
            least[pair], best_exit[pair] = np.inf, exit_start[pair]
            for e in range(exit_start[pair], exit_start[pair + 1]):
                label = distance[exit_node[e]] + exit_cost[e]
                if label < least[pair]:
                    least[pair], best_exit[pair] = label, e


@kernel
def count_arcs(
    first: int, last: int, arrivals: Ints, tail: Ints, origin: Ints, end: Ints, length: Ints
) -> None:
    for i in range(first, last):
        arrival, steps = arrivals[origin[i]], 0
        a = arrival[end[i]]
        while a != NO_ARC:
            a, steps = arrival[tail[a]], steps + 1
        length[i] = steps


@kernel
def write_arcs(
    first: int,
    last: int,
    arrivals: Ints,
    tail: Ints,
    origin: Ints,
    end: Ints,
    stop: Ints,
    arcs: Ints,
) -> None:
    for i in range(first, last):
        arrival, slot = arrivals[origin[i]], stop[i]
        a = arrival[end[i]]
        while a != NO_ARC:
            slot -= 1
            arcs[slot] = a
            a = arrival[tail[a]]
