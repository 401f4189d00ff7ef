"""For each origin, the arcs that lie on its cheapest routes."""

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints
from tollset.network.paths.cycles import reweight
from tollset.network.paths.graph import Graph
from tollset.network.paths.shortest import reweighted_forest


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
