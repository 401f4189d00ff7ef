"""Route flows without a list of routes: an acyclic graph, and shares at its junctions.

An origin's cheapest routes can be astronomically many, but they all run within one bush of arcs.
Where the travellers who reach a node came from does not depend on where they go next, so the shares
of each node's incoming edges fix every route's flow (Akamatsu 1997, Transportation Science 31).

A bush is nearly a tree. The flow on an edge that lies on no undirected cycle is the same for every
split, and a run of edges without a junction acts as one. Many origins share such runs, so each is
stored once.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, Keys, offsets, totals
from tollset.network.paths.differences import distinct
from tollset.network.paths.kernels import in_parallel, kernel

# The logarithm of a chance that is zero in double precision.
NEVER = -800.0
# This share of a group is what rounding leaves of it.
LEFT_OVER = 1e-12
# Fixed, so that sums are rounded alike on any number of cores.
SLICES = 4


@dataclass(frozen=True, eq=False)
class Acyclic:
    """The edges `start[v]:start[v + 1]` enter node v, each from an earlier node, its `tail`."""

    start: Ints
    tail: Ints

    @property
    def node_count(self) -> int:
        return len(self.start) - 1

    def logit(self, weight: Floats) -> tuple[Floats, Floats]:
        """The edges' shares if each path counts exp(Σ weight), and each node's log of the sum."""
        share, logsum = np.empty(len(self.tail)), np.zeros(self.node_count)
        _logit(self.start, self.tail, weight, share, logsum)
        return share, logsum

    def means(self, share: Floats, value: Floats) -> Floats:
        """For each node, the edges' values summed along the way there, on average."""
        mean = np.zeros(self.node_count)
        _means(self.start, self.tail, share, value, mean)
        return mean

    def flows(self, share: Floats, demand: Floats) -> Floats:
        """The edges' flows that serve each node's demand."""
        flow = np.empty(len(self.tail))
        _flows(self.start, self.tail, share, demand.copy(), flow)
        return flow


@dataclass(frozen=True, eq=False)
class Bushes:
    """The bushes of all origins, side by side. Groups of travellers end their trips at sinks.

    Attributes:
        arc: each edge's arc in the search graph, or -1 for an edge that only joins two nodes.
        sink, trips: each group's node and its flow.
        share: each edge's share of the flow that reaches its head.
    """

    edges: Acyclic
    arc: Ints
    arc_count: int
    sink: Ints
    trips: Floats
    share: Floats

    def weighted(self, arc_weight: Floats) -> Self:
        """With each route's flow in proportion to exp(Σ weight)."""
        return replace(self, share=self.edges.logit(self._on_edges(arc_weight))[0])

    def avoiding(self, arcs: Flags) -> Self:
        """The travellers whose routes use none of these arcs."""
        with np.errstate(divide="ignore"):
            weight = np.maximum(
                np.log(self.share) + NEVER * self._on_edges(arcs.astype(float)), NEVER
            )
        share, log_chance = self.edges.logit(weight)
        return replace(self, share=share, trips=self.trips * np.exp(log_chance[self.sink]))

    def edge_flows(self) -> Floats:
        demand = np.zeros(self.edges.node_count)
        demand[self.sink] = self.trips
        return self.edges.flows(self.share, demand)

    def on_arcs(self, edge_flow: Floats) -> Floats:
        return totals(self.arc + 1, edge_flow, self.arc_count + 1)[1:]

    def means(self, arc_value: Floats) -> Floats:
        """For each group, the sum of a value over its route, on average."""
        return self.edges.means(self.share, self._on_edges(arc_value))[self.sink]

    def passages(self, wanted: Flags) -> sparse.csr_array:
        """Groups × arcs: each group's flow over the arcs that are wanted."""
        count = len(self.sink)
        start: Ints = np.zeros(count + 1, np.int64)
        edges = self.edges.start, self.edges.tail, self.arc, self.share
        beyond = self.edges.means(self.share, self._on_edges(wanted.astype(float))) > 0
        given = edges, self.sink, self.trips, np.append(wanted, False), beyond
        index, flow = np.zeros(0, np.int32), np.zeros(0)
        in_parallel(_trace, count, 100 * count, *given, start, index, flow)
        start = offsets(start[1:])
        index, flow = np.empty(start[-1], np.int32), np.empty(start[-1])
        if len(index):
            in_parallel(_trace, count, 100 * count, *given, start, index, flow)
        found = sparse.csr_array((flow, index, start), shape=(count, self.arc_count))
        found.sum_duplicates()
        return found

    def paths(self) -> tuple[Ints, Ints, Ints, Floats]:
        """A few routes that add up to the edges' flows: each one's group, start, arcs and flow."""
        edges = self.edges.start, self.edges.tail, self.arc
        group, length, arcs, flow = _peel(
            edges, self.edge_flows(), self.sink, self.trips, LEFT_OVER
        )
        return group, offsets(length), arcs, flow

    def _on_edges(self, arc_value: Floats) -> Floats:
        return np.asarray(np.append(arc_value, 0.0)[self.arc])


@kernel
def _logit(start: Ints, tail: Ints, weight: Floats, share: Floats, logsum: Floats) -> None:
    for node in range(len(logsum)):
        first, last = start[node], start[node + 1]
        if last == first + 1:
            share[first], logsum[node] = 1.0, logsum[tail[first]] + weight[first]
        elif last > first:
            top, total = -np.inf, 0.0
            for e in range(first, last):
                top = max(top, logsum[tail[e]] + weight[e])
            for e in range(first, last):
                share[e] = np.exp(logsum[tail[e]] + weight[e] - top)
                total += share[e]
            for e in range(first, last):
                share[e] /= total
            logsum[node] = top + np.log(total)


@kernel
def _means(start: Ints, tail: Ints, share: Floats, value: Floats, mean: Floats) -> None:
    for node in range(len(mean)):
        total = 0.0
        for e in range(np.uint64(start[node]), np.uint64(start[node + 1])):
            total += share[e] * (mean[tail[e]] + value[e])
        mean[node] = total


@kernel
def _flows(start: Ints, tail: Ints, share: Floats, through: Floats, flow: Floats) -> None:
    for node in range(len(through) - 1, -1, -1):
        for e in range(np.uint64(start[node]), np.uint64(start[node + 1])):
            flow[e] = share[e] * through[node]
            through[tail[e]] += flow[e]


@kernel
def _trace(
    first: int,
    last: int,
    edges: tuple[Ints, Ints, Ints, Floats],
    sink: Ints,
    trips: Floats,
    wanted: Flags,
    beyond: Flags,
    row_start: Ints,
    index: Ints,
    passing: Floats,
) -> None:
    """Follow each group back while it is `beyond` a wanted arc. An empty `index` only counts."""
    start, tail, arc, share = edges
    # The nodes that the group is still to leave, in rising order, and its flow at each.
    nodes, flows = [np.int64(0)], [0.0]
    for group in range(first, last):
        nodes[0], flows[0], count = sink[group], trips[group], 0
        while nodes:
            node, through = nodes.pop(), flows.pop()
            for e in range(start[node], start[node + 1]):
                flow, before, place = through * share[e], np.int64(tail[e]), len(nodes)
                if wanted[arc[e]]:
                    if len(index):
                        index[row_start[group] + count] = arc[e]
                        passing[row_start[group] + count] = flow
                    count += 1
                if not beyond[before]:
                    continue
                while place and nodes[place - 1] > before:
                    place -= 1
                if place and nodes[place - 1] == before:
                    flows[place - 1] += flow
                else:
                    nodes.insert(place, before)
                    flows.insert(place, flow)
        nodes.append(np.int64(0))
        flows.append(0.0)
        if not len(index):
            row_start[group + 1] = count


@kernel
def _peel(
    edges: tuple[Ints, Ints, Ints], left: Floats, sink: Ints, trips: Floats, left_over: float
) -> tuple[Ints, Ints, Ints, Floats]:
    """Follow the fullest edges back from each sink, and take off as much flow as they all have."""
    start, tail, arc = edges
    groups, lengths, arcs, flows = [0][:0], [0][:0], [np.int32(0)][:0], [0.0][:0]
    path = np.empty(len(start), np.int64)
    for group in range(len(sink)):
        wanted = trips[group]
        while wanted > left_over * trips[group]:
            node, steps, amount = np.int64(sink[group]), 0, wanted
            while start[node + 1] > start[node]:
                path[steps] = e = start[node] + left[start[node] : start[node + 1]].argmax()
                node, steps, amount = np.int64(tail[e]), steps + 1, min(amount, left[e])
            if amount <= left_over * trips[group]:
                amount = wanted
            before = len(arcs)
            for e in path[:steps][::-1]:
                left[e] -= amount
                if arc[e] >= 0:
                    arcs.append(arc[e])
            groups.append(group)
            lengths.append(len(arcs) - before)
            flows.append(amount)
            wanted -= amount
    return np.array(groups), np.array(lengths), np.array(arcs), np.array(flows)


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
