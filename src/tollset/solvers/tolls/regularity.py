"""The regularity condition of 5.2.2: under every toll in T, each cheapest route can be in use.

Route flows are not unique, so a route counts as used if some decomposition of f* uses it. Routes
are handled by origin: a route is cheapest exactly if each of its links is tight for its origin.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from tollset.network.arrays import Flags, Floats, Ints, owners
from tollset.network.paths.graph import Graph
from tollset.network.paths.tight import adjacency, tight_arcs
from tollset.solvers.backends.arrays import linear_program
from tollset.solvers.tolls.separation import Separator


def is_regular(separator: Separator, tolls: Iterable[Floats]) -> bool:
    """Whether each of these tolls leaves only usable routes cheapest."""
    routes, graph = separator.routes, separator.graph
    if separator.solution.supernetwork.has_unique_routes:
        # Logit choice uses every route.
        return True
    in_use = routes.select(
        routes.flow > np.minimum(separator.trace[routes.pair], 1e-3 * graph.demand[routes.pair])
    )
    used = np.zeros((graph.origin_count, graph.arc_count), bool)
    used[np.repeat(graph.origin[in_use.pair], np.diff(in_use.start)), in_use.arcs] = True
    used = used[:, : graph.road_count]
    tolerance = 100 * separator.solution.accuracy.gap * separator.trip_cost
    for toll in {toll.round(9).tobytes(): toll for toll in tolls}.values():
        unused = _on_cheapest_routes(graph, separator.generalised_cost(toll), tolerance) & ~used
        if unused.any():
            if not _can_carry_flow(graph, used, unused):
                return False
            used |= unused
    return True


def _on_cheapest_routes(graph: Graph, price: Floats, tolerance: float) -> Flags:
    """For each origin, the road arcs on a cheapest simple route to one of its destinations."""
    tight, exit_cost = tight_arcs(graph, price, tolerance)
    least = np.minimum.reduceat(exit_cost, graph.exit_start[:-1])
    best, size = exit_cost <= least[owners(graph.exit_start)] + tolerance, graph.node_count
    for origin, found in enumerate(tight):
        # An arc back to where every tight arc into its tail comes from is on no simple route.
        first, last, sources = np.full(size, size), np.full(size, -1), graph.sources_of(origin)
        np.minimum.at(first, graph.head[found], graph.tail[found])
        np.maximum.at(last, graph.head[found], graph.tail[found])
        returns = (first[graph.tail] == graph.head) & (last[graph.tail] == graph.head)
        found &= (~returns | np.isin(graph.tail, sources)) & ~np.isin(graph.head, sources)
        exits = graph.exit_node[graph.exits_of(origin)][best[graph.exits_of(origin)]]
        heads = np.append(graph.head[found], np.full(len(exits), size))
        backwards = adjacency(
            heads, np.append(graph.tail[found], exits), np.ones(len(heads)), size + 1
        )
        found &= np.isin(
            graph.head, breadth_first_order(backwards, size, return_predecessors=False)
        )
    return tight


def _can_carry_flow(graph: Graph, used: Flags, unused: Flags) -> bool:
    """Whether origins can swap flow so that each unused arc gets some and no load changes."""
    origin, arc = np.nonzero(used | unused)
    columns, ones = np.arange(len(arc)), np.ones(len(arc))
    size = graph.origin_count * graph.node_count

    def incidence(rows: Ints, count: int) -> sparse.csr_array:
        return sparse.csr_array((ones, (rows, columns)), shape=(count, len(arc)))

    leaves, enters = (origin * graph.node_count + ends[arc] for ends in (graph.tail, graph.head))
    balance = incidence(leaves, size) - incidence(enters, size)
    rows = sparse.vstack([balance, graph.on_loads(incidence(arc, graph.arc_count).T).T])
    lower = np.where(unused[origin, arc], 1, -np.inf)
    return linear_program(0 * ones, rows, 0, 0, lower, np.inf).is_optimal
