"""Equal-cost routes: the changes to an equilibrium's flows that leave it an equilibrium."""

import time

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, owners, place_among, totals
from tollset.network.paths.routes import Routes
from tollset.network.paths.tight import tight_arcs
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.backends.arrays import linear_program

# Each doubtful goal takes a linear program. Any beyond this many stay in doubt.
MOST_PROGRAMS = 20
# Many ties can make one take minutes, so they share a budget. Some is left past the time limit.
MOST_SECONDS, LEAST_SECONDS = 5.0, 0.3


def on_cycles(tail: Ints, head: Ints, among: Flags) -> Flags:
    """The arcs that remain when those with a loose end are taken away, again and again."""
    kept = np.flatnonzero(among)
    while len(kept):
        degree = np.bincount(np.append(tail[kept], head[kept]))
        if (inner := (degree[tail[kept]] > 1) & (degree[head[kept]] > 1)).all():
            break
        kept = kept[inner]
    found = np.zeros(len(among), bool)
    found[kept] = True
    return found


class Undecided(Exception):
    """The programs or the time ran out, or the solver failed."""


class EqualCostRoutes:
    """The changes to the flows that keep them an equilibrium: `balance @ x = 0`, `x >= -present`.

    x is each origin's flow on the arcs of its shortest routes or, where routes are listed, the
    flow on each shortest route. `effect` gives the change in the loads.
    """

    def __init__(
        self,
        supernetwork: Supernetwork,
        routes: Routes,
        cost: Floats,
        tie: float,
        flat: Flags,
        seconds: float,
    ) -> None:
        by_origin = supernetwork.routes is None
        balance, self.effect, self.present = (_by_origin if by_origin else _by_route)(
            supernetwork, routes, cost, tie
        )
        rows = sparse.vstack([balance, self.effect.T.tocsr()[~flat]], format="csr")
        self.balance, self._programs = rows[np.diff(rows.indptr) > 0], 0
        self._seconds = float(np.clip(seconds, LEAST_SECONDS, MOST_SECONDS))

    def can_raise(self, gradient: sparse.csr_array, room: float) -> bool:
        gain = (self.effect @ gradient.T).toarray().ravel()
        if not np.isfinite(room) or not gain.any():
            return False
        self._programs += 1
        if self._programs > MOST_PROGRAMS or self._seconds <= 0:
            raise Undecided
        unit, size = self.present.max() or 1, abs(gain).max()
        began, lower = time.perf_counter(), -self.present / unit
        found = linear_program(
            -gain / size, self.balance, 0, 0, lower, np.inf, time_limit=self._seconds
        )
        self._seconds -= time.perf_counter() - began
        if found.is_unbounded:
            return True
        if not found.is_optimal:
            raise Undecided
        return float(gain @ found.x) * unit > room


def _by_route(
    supernetwork: Supernetwork, routes: Routes, cost: Floats, tie: float
) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
    listed = supernetwork.finder.listed
    assert listed is not None
    listed = listed.merge(routes, np.ones(len(listed), bool))
    tied = listed.select((listed.above_least(cost) <= tie) | (listed.flow > 0))
    pairs = sparse.eye_array(routes.graph.pair_count, format="csr")[tied.pair]
    return sparse.csr_array(pairs.T), tied.incidence(), tied.flow


def _by_origin(
    supernetwork: Supernetwork, routes: Routes, cost: Floats, tie: float
) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
    graph = supernetwork.graph
    used = routes.select(routes.flow > 0)
    owner, on_road = owners(used.start), used.arcs < graph.road_count
    entries = (
        used.flow[owner][on_road],
        (graph.origin[used.pair][owner][on_road], used.arcs[on_road]),
    )
    present = sparse.csr_array(entries, (graph.origin_count, graph.road_count))
    tight, exit_cost = tight_arcs(graph, cost, tie)
    tight[present.nonzero()] = True
    origin, arc = np.nonzero(tight)
    flow = np.asarray(present[origin, arc]).ravel() if len(arc) else np.zeros(0)
    # Trips start at any node of their zone, so those of one layer count as one.
    place, size = np.arange(graph.node_count), len(supernetwork.original_node)
    starts, nodes = graph.source_start, graph.source_node.astype(np.int64)
    same = np.flatnonzero((np.diff(owners(starts)) == 0) & (np.diff(nodes // size) == 0))
    for _ in range(int(np.diff(starts).max(initial=0))):
        np.minimum.at(place, nodes[same + 1], place[nodes[same]])
    tail, head = (origin * graph.node_count + place[ends[arc]] for ends in (graph.tail, graph.head))
    exits, sink, ending = _exits(used, exit_cost, tie)
    leaves = graph.origin[owners(graph.exit_start)[exits]] * graph.node_count
    tail = np.append(tail, leaves + place[graph.exit_node[exits]])
    head = np.append(head, graph.origin_count * graph.node_count + sink)
    kept = on_cycles(tail, head, np.ones(len(tail), bool))
    node, count = np.unique(np.append(tail[kept], head[kept]), return_inverse=True)[1], kept.sum()
    signs = np.repeat([1.0, -1.0], count), (node, np.tile(np.arange(count), 2))
    effect = graph.on_loads(sparse.eye_array(graph.arc_count, format="csr")[arc[kept[: len(arc)]]])
    effect.resize(count, graph.load_count)
    balance = sparse.csr_array(signs, (node.max(initial=0) + 1, count))
    return balance, effect, np.append(flow, ending)[kept]


def _exits(used: Routes, exit_cost: Floats, tie: float) -> tuple[Ints, Ints, Floats]:
    """The cheapest exits for each pair and choice; the sink that they share; and their flows."""
    graph, pair = used.graph, owners(used.graph.exit_start)
    choice = 0 if graph.exit_arc is None else graph.exit_arc + 1
    sink = np.unique(pair << 32 | choice, return_inverse=True)[1]
    least = np.full(len(sink), np.inf)
    np.minimum.at(least, sink, exit_cost)
    # A ride at a cost by pair has only the arc of its one exit, and so nothing to tie with.
    travels = np.diff(used.start) > (graph.exit_arc is not None)
    last = used.arcs[used.start[1:][travels] - 1 - (graph.exit_arc is not None)]
    taken = place_among(pair << 32 | graph.exit_node, used.pair[travels] << 32 | graph.head[last])
    flow = totals(taken, used.flow[travels], len(sink))
    exits = np.flatnonzero((flow > 0) | (exit_cost <= least[sink] + tie))
    return exits, sink[exits], flow[exits]
