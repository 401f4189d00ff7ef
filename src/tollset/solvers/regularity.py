"""The regularity condition of 5.2.2: under every toll in T, each cheapest route can be in use.

Route flows are not unique, so a route counts as used if some decomposition of f* uses it. Routes
are handled by origin: a route is cheapest exactly if each of its links is tight for its origin.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from tollset.network.arrays import Flags, Floats, Ints
from tollset.network.cycles import reweight
from tollset.network.graph import Graph
from tollset.solvers.separation import Separator


def is_regular(separator: Separator, tolls: Iterable[Floats]) -> bool:
    """Whether each of these tolls leaves only usable routes cheapest."""
    routes, graph = separator.routes, separator.graph
    in_use = routes.select(
        routes.flow > np.minimum(separator.trace, 1e-3 * graph.demand[routes.pair])
    )
    used = np.zeros((graph.origin_count, graph.arc_count), bool)
    used[np.repeat(graph.origin[in_use.pair], np.diff(in_use.start)), in_use.arcs] = True
    tolerance = 100 * separator.at.accuracy.gap * separator.trip_cost
    for toll in {toll.round(9).tobytes(): toll for toll in tolls}.values():
        unused = _tight(graph, separator.cost + toll, tolerance) & ~used
        if unused.any():
            if not _can_carry_flow(graph, used, unused):
                return False
            used |= unused
    return True


def _adjacency(tail: Ints, head: Ints, weight: Floats, size: int) -> sparse.csr_array:
    """Of parallel arcs the cheapest counts."""
    order = np.argsort(weight)
    first = order[
        np.unique(tail[order].astype(np.int64) * size + head[order], return_index=True)[1]
    ]
    ends = tail[first].astype(np.int32), head[first].astype(np.int32)
    return sparse.csr_array((weight[first] + 1e-300, ends), shape=(size, size))


def _tight(graph: Graph, price: Floats, tolerance: float) -> Flags:
    """For each origin, the arcs on a cheapest route to one of its destinations."""
    potential, size = reweight(graph, price).potential, graph.node_count
    reduced = np.maximum(price + potential[graph.tail] - potential[graph.head], 0)
    roads = _adjacency(graph.tail, graph.head, reduced, size)
    tight = np.zeros((graph.origin_count, graph.arc_count), bool)
    for origin, found in enumerate(tight):
        sources = graph.source_node[slice(*graph.source_start[origin : origin + 2])]
        distance = (dijkstra(roads, indices=sources) - potential[sources, None]).min(
            axis=0
        ) + potential
        with np.errstate(invalid="ignore"):
            found[:] = distance[graph.tail] + price - distance[graph.head] <= tolerance
        # An arc back to where every tight arc into its tail comes from is on no simple route.
        first, last = np.full(size, size), np.full(size, -1)
        np.minimum.at(first, graph.head[found], graph.tail[found])
        np.maximum.at(last, graph.head[found], graph.tail[found])
        returns = (first[graph.tail] == graph.head) & (last[graph.tail] == graph.head)
        found &= (~returns | np.isin(graph.tail, sources)) & ~np.isin(graph.head, sources)
        starts = graph.exit_start[graph.pair_start[origin] : graph.pair_start[origin + 1] + 1]
        exits = graph.exit_node[starts[0] : starts[-1]]
        least = np.minimum.reduceat(distance[exits], starts[:-1] - starts[0])
        exits = exits[distance[exits] <= np.repeat(least, np.diff(starts)) + tolerance]
        heads = np.append(graph.head[found], np.full(len(exits), size))
        backwards = _adjacency(
            heads, np.append(graph.tail[found], exits), np.ones(len(heads)), size + 1
        )
        found &= np.isin(
            graph.head, breadth_first_order(backwards, size, return_predecessors=False)
        )
    return tight


def _can_carry_flow(graph: Graph, used: Flags, unused: Flags) -> bool:
    """Whether origins can swap flow so that each unused arc gets some and no link's flow changes."""
    origin, arc = np.nonzero(used | unused)
    columns, ones = np.arange(len(arc)), np.ones(len(arc))
    size = graph.origin_count * graph.node_count

    def incidence(rows: Ints, count: int) -> sparse.csr_array:
        return sparse.csr_array((ones, (rows, columns)), shape=(count, len(arc)))

    leaves, enters = (origin * graph.node_count + ends[arc] for ends in (graph.tail, graph.head))
    balance = incidence(leaves, size) - incidence(enters, size)
    rows = sparse.vstack([balance, incidence(arc, graph.arc_count)])
    limits = np.column_stack([np.where(unused[origin, arc], 1, -np.inf), ones * np.inf])
    return linprog(0 * ones, A_eq=rows, b_eq=np.zeros(rows.shape[0]), bounds=limits).success
