"""For each origin, the arcs that lie on its cheapest routes."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from tollset.network.arrays import Flags, Floats, Ints
from tollset.network.paths.cycles import reweight
from tollset.network.paths.graph import Graph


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
    road = cost[: graph.road_count]
    potential = reweight(graph, road).potential
    reduced = np.maximum(road + potential[graph.tail] - potential[graph.head], 0)
    roads = adjacency(graph.tail, graph.head, reduced, graph.node_count)
    tight = np.zeros((graph.origin_count, graph.road_count), bool)
    exit_cost = graph.exit_costs(cost)
    for origin in range(graph.origin_count):
        sources, exits = graph.sources_of(origin), graph.exits_of(origin)
        distance = (dijkstra(roads, indices=sources) - potential[sources, None]).min(
            axis=0
        ) + potential
        with np.errstate(invalid="ignore"):
            tight[origin] = distance[graph.tail] + road - distance[graph.head] <= tolerance
        exit_cost[exits] += distance[graph.exit_node[exits]]
    return tight, exit_cost
