"""What an equilibrium gives for each count."""

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints, owners, selection
from tollset.network.counts import Counts
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.entropy.split import most_likely_split, reported_rows
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import Accuracy


def modelled(counts: Counts, state: Equilibrium, accuracy: Accuracy) -> Floats:
    """A turn that is not listed has no load, and takes its flow from the likeliest routes."""
    s = state.supernetwork
    found = counts.on_loads(s) @ state.flow + counts.preload(s)
    entering, leaving = turn_arcs(counts, s)
    if not entering.nnz:
        return np.asarray(found)
    bushes = most_likely_split(
        state, accuracy, reported_rows(state, SideConstraints.none(len(state.flow)))
    ).bushes
    edges, real = bushes.edges, bushes.arc >= 0

    def at_nodes(values: Floats, node: Ints) -> sparse.csr_array:
        return sparse.csr_array(
            (values[real], (node[real], bushes.arc[real])), (edges.node_count, bushes.arc_count)
        )

    # Where travellers come from does not depend on where they go next.
    came = at_nodes(bushes.share, owners(edges.start)) @ (entering > 0)
    return np.asarray(
        found + (came * (at_nodes(bushes.edge_flows(), edges.tail) @ leaving)).sum(axis=0)
    )


def turn_arcs(counts: Counts, s: Supernetwork) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Arcs × counts: the vehicles on the way into each unlisted turn, and on the way out."""
    entering, leaving = (counts.on_unlisted_turns(s, end).T for end in ("from_link", "to_link"))
    return sparse.csr_array(s.graph.on_arcs(entering)), sparse.csr_array(s.graph.on_arcs(leaving))


def on_turns(counts: Counts, s: Supernetwork, routes: Routes) -> sparse.csr_array:
    """Routes × counts: what a unit of flow adds to those of turns that are not listed."""
    entering, leaving = turn_arcs(counts, s)
    if not entering.nnz:
        return sparse.csr_array((len(routes), len(counts.matched)))
    route = owners(routes.start)
    step = np.flatnonzero(route[1:] == route[:-1])
    turning = (entering > 0)[routes.arcs[step].astype(int)] * leaving[
        routes.arcs[step + 1].astype(int)
    ]
    return sparse.csr_array(selection(route[step], len(routes)).T @ turning)
