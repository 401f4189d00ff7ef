"""Counts that no traffic at all can match, since vehicles neither appear nor vanish between zones.

    minimise Σ e_i / w_i  subject to  |C x - y| <= w + e,  x >= 0,  N x = 0

x are the arcs' flows, N conserves them wherever no trip starts or ends, and w is what each count
may be off by. The counts with a multiplier are those that cannot all be right.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tollset.errors import SolverError
from tollset.network.arrays import Floats, Ints, inner, selection
from tollset.network.counts import Counts
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.backends.arrays import linear_program
from tollset.solvers.problem.tolerances import SOLVER_NOISE

# A count is allowed to be off by so many standard deviations.
ALLOWED = 3


def contradictions(counts: Counts, s: Supernetwork, error: Floats) -> list[tuple[Ints, float]]:
    """Each group of such counts, with the vehicles by which they disagree."""
    graph, rows = s.graph, counts.on_loads(s)
    judged = np.flatnonzero(np.diff(rows.indptr))
    if not len(judged):
        return []
    on_arcs = sparse.csr_array(graph.on_arcs(rows[judged].T))[: graph.road_count].T.tocsr()
    value, width = (counts.values - counts.preload(s))[judged], ALLOWED * error[judged]
    inside = np.setdiff1d(
        np.arange(graph.node_count), np.append(graph.source_node, graph.exit_node)
    )
    ends = (selection(end.astype(int), graph.node_count) for end in (graph.head, graph.tail))
    balance = sparse.csr_array((next(ends) - next(ends)).T)[inside]
    slack = -sparse.eye_array(len(judged))
    count, zero = len(judged), np.zeros(len(inside))
    found = linear_program(
        np.append(np.zeros(graph.road_count), 1 / width),
        sparse.block_array([[on_arcs, slack], [-on_arcs, slack], [balance, None]]),
        np.append(np.full(2 * count, -np.inf), zero),
        np.concatenate([value + width, width - value, zero]),
        0,
        np.inf,
    )
    if found.x is None or not found.is_optimal:
        raise SolverError(
            f"the counts could not be checked against each other: {found.status.name}"
        )
    over, under, of_nodes = np.split(found.duals, [count, 2 * count])
    weight = over - under
    named, nodes = (
        np.flatnonzero(abs(own) * width.min() > SOLVER_NOISE) for own in (weight, of_nodes)
    )
    touching = abs(sparse.vstack([on_arcs[named], balance[nodes]]))
    group = connected_components(touching @ touching.T, directed=False)[1][: len(named)]
    groups = (named[group == number] for number in np.unique(group))
    return [
        (judged[own], abs(inner(weight[own], value[own])) / abs(weight[own]).max())
        for own in groups
        if found.x[graph.road_count :][own].any()
    ]
