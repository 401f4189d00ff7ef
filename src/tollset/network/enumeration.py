"""Every simple route of a small network."""

import numpy as np

from tollset.network.arrays import Ints, offsets, owners
from tollset.network.graph import Graph
from tollset.network.kernels import kernel
from tollset.network.routes import Routes

# Enough for Sioux Falls, which has 1.6 million simple routes.
MOST_STEPS = 4_000_000
MOST_ARCS = 40_000_000


def all_routes(graph: Graph) -> Routes | None:
    """All simple routes, or None if there are too many to list."""
    exit_pair = owners(graph.exit_start)
    pairs, lengths, arcs = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0, graph.arc_type)]
    budget = np.array([MOST_STEPS, MOST_ARCS])
    end, length = np.empty(MOST_STEPS, np.int64), np.empty(MOST_STEPS, np.int64)
    store = np.empty(MOST_ARCS, graph.arc_type)
    for origin in range(graph.origin_count):
        exits = slice(*graph.exit_start[graph.pair_start[origin : origin + 2]])
        pair_at = np.full(graph.node_count, -1)
        pair_at[graph.exit_node[exits]] = exit_pair[exits]
        for source in graph.source_node[slice(*graph.source_start[origin : origin + 2])]:
            found = _walk(source, *graph.outgoing, graph.head, pair_at, budget, end, length, store)
            if budget.min() < 0:
                return None
            pairs.append(end[:found].copy())
            lengths.append(length[:found].copy())
            arcs.append(store[: lengths[-1].sum()].copy())
    pair, size = np.concatenate(pairs), np.concatenate(lengths)
    order = np.argsort(pair, kind="stable")
    packed = _reorder(offsets(size), np.concatenate(arcs), order)
    return Routes.of(graph, pair[order], offsets(size[order]), packed)


@kernel
def _walk(
    source: int,
    out_start: Ints,
    out_arc: Ints,
    head: Ints,
    pair_at: Ints,
    budget: Ints,
    pair: Ints,
    length: Ints,
    arcs: Ints,
) -> int:
    """Depth-first search that records the path whenever it reaches an exit."""
    size = len(pair_at)
    visited = np.zeros(size, np.bool_)
    node, cursor, path = (
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
    )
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
        budget[1] -= depth * (pair_at[head[arc]] >= 0)
        if budget[0] < 0 or budget[1] < 0:
            break
        if pair_at[head[arc]] >= 0:
            pair[found], length[found] = pair_at[head[arc]], depth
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
