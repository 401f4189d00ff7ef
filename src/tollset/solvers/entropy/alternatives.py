"""The small part of the bushes in which travellers have a choice.

A bush is nearly a tree. The flow on an edge that lies on no undirected cycle is the same for every
split, and a run of edges without a junction acts as one. Many origins share such runs, so each is
stored once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, Keys, offsets, totals
from tollset.network.paths.differences import distinct
from tollset.network.paths.kernels import in_parallel, kernel
from tollset.solvers.entropy.bushes import Acyclic, Bushes

# Fixed, so that sums are rounded alike on any number of cores.
SLICES = 4


@dataclass(frozen=True, eq=False)
class Alternatives:
    """Each of the `edges` runs over a `stretch`: a row of `arcs`. Nodes have a `demand`.

    `fixed` is the flow on the arcs that no choice changes.
    """

    edges: Acyclic
    stretch: Ints
    arcs: sparse.csr_array
    demand: Floats
    fixed: Floats

    @classmethod
    def of(cls, bushes: Bushes, arc_key: Keys) -> "Alternatives":
        whole, flow = bushes.edges, bushes.edge_flows()
        on_cycle, junction = np.zeros(len(flow), bool), np.zeros(whole.node_count, bool)
        _mark_cycles(whole.start, whole.tail, on_cycle, junction)

        # A run is known by its last edge.
        last = np.flatnonzero(on_cycle)
        head = np.searchsorted(whole.start, last, "right") - 1
        last, head = last[junction[head]], head[junction[head]]
        tail, length, key = 0 * last, 0 * last, np.zeros(len(last), np.uint64)
        back = whole.start, whole.tail, bushes.arc, junction
        _measure_runs(*back, last, np.append(arc_key, np.uint64(0)), tail, length, key)
        first, stretch = distinct(key)
        arc = np.empty(length[first].sum(), np.int64)
        _write_runs(*back, last[first], arc)
        entries = (arc >= 0).astype(float), np.maximum(arc, 0), offsets(length[first])
        arcs = sparse.csr_array(entries, shape=(len(first), bushes.arc_count))
        arcs.eliminate_zeros()

        nodes = np.flatnonzero(junction)
        tail, head = np.searchsorted(nodes, tail), np.searchsorted(nodes, head)
        edges = Acyclic(offsets(np.bincount(head, minlength=len(nodes))), tail.astype(np.uint32))
        # Trips that branch off within a run pass over its first part, whatever is chosen.
        carried = flow[last]
        demand = totals(head, carried, len(nodes)) - totals(tail, carried, len(nodes))
        demand = np.where(np.diff(edges.start) > 0, np.maximum(demand, 0), 0)
        fixed = bushes.on_arcs(flow) - totals(stretch, carried, len(first)) @ arcs
        return cls(edges, stretch, arcs, demand, fixed)

    @cached_property
    def _cuts(self) -> Ints:
        """Nodes that no edge passes over, which divide the origins about equally."""
        start, tail = self.edges.start, self.edges.tail
        earliest = np.minimum.accumulate(np.append(tail, len(start))[::-1])[::-1]
        free = np.flatnonzero(earliest[start] >= np.arange(len(start)))
        return np.asarray(free[np.searchsorted(free, np.linspace(0, free[-1], SLICES + 1))])

    def response(self, share: Floats, flow: Floats, rise: Floats) -> Floats:
        """What the stretches' flows gain by a small rise in their weights."""
        parts, edges = np.zeros((SLICES, len(rise))), (self.edges.start, self.edges.tail)
        given = self._cuts, edges, self.stretch, share, flow, rise
        in_parallel(_respond, SLICES, len(share), *given, parts)
        return np.asarray(parts.sum(axis=0))


@kernel
def _respond(
    first: int,
    last: int,
    cuts: Ints,
    edges: tuple[Ints, Ints],
    stretch: Ints,
    share: Floats,
    flow: Floats,
    rise: Floats,
    parts: Floats,
) -> None:
    """Forwards for the mean rise on the way to each node, and back for the flows that it draws."""
    start, tail = edges
    mean, through = np.zeros(len(start)), np.zeros(len(start))
    for part in range(first, last):
        for node in range(cuts[part], cuts[part + 1]):
            for e in range(np.uint64(start[node]), np.uint64(start[node + 1])):
                mean[node] += share[e] * (mean[tail[e]] + rise[stretch[e]])
        for node in range(cuts[part + 1] - 1, cuts[part] - 1, -1):
            for e in range(np.uint64(start[node]), np.uint64(start[node + 1])):
                drawn = flow[e] * (mean[tail[e]] + rise[stretch[e]] - mean[node])
                drawn += share[e] * through[node]
                through[tail[e]] += drawn
                parts[part, stretch[e]] += drawn


@kernel
def _mark_cycles(start: Ints, tail: Ints, on_cycle: Flags, junction: Flags) -> None:
    """Each node's first edge is in a spanning tree. Any other closes a cycle, between junctions."""
    for node in range(len(junction)):
        for e in range(start[node] + 1, start[node + 1]):
            on_cycle[e] = junction[node] = True
            left, right = np.int64(tail[e]), np.int64(node)
            while left != right:
                left, right = min(left, right), max(left, right)
                on_cycle[start[right]] = True
                right = np.int64(tail[start[right]])
            junction[left] = True


@kernel
def _measure_runs(
    start: Ints,
    tail: Ints,
    arc: Ints,
    junction: Flags,
    last: Ints,
    arc_key: Keys,
    source: Ints,
    length: Ints,
    key: Keys,
) -> None:
    for run, e in enumerate(last):
        while True:
            length[run] += 1
            key[run] += arc_key[arc[e]]
            if junction[tail[e]]:
                break
            e = start[tail[e]]
        source[run] = tail[e]


@kernel
def _write_runs(start: Ints, tail: Ints, arc: Ints, junction: Flags, last: Ints, out: Ints) -> None:
    slot = 0
    for e in last:
        while True:
            out[slot] = arc[e]
            slot += 1
            if junction[tail[e]]:
                break
            e = start[tail[e]]
