"""Distances from many origins at once, for costs that are not negative.

The nodes are ranked once, by always taking one of least degree, and joined by the shortcuts that
eliminating them needs. Any shortest path then first rises in rank and then falls: a customizable
contraction hierarchy (Dibbelt, Strasser and Wagner 2016). One sweep up and one down label every
node, without a heap and in the same order for all origins (Delling and others 2013, PHAST).
Indices are unsigned, which spares the compiled code a test for negative ones.
"""

from dataclasses import dataclass, field
from heapq import heapify, heappop, heappush
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tollset.network.arrays import Flags, Floats, Ints, members, offsets, owners
from tollset.network.paths.kernels import in_parallel, kernel

# No junction has so many neighbours, but the exit of a long toll road has one for each entry.
HUB_DEGREE = 64
# So many sets of parts are remembered. Batches of origins come class by class.
MOST_REACHES = 16
# The slot of a loop, which stays negative however many edges are numbered before it.
LOOP = -(2**62)


class Reach(NamedTuple):
    """Some connected parts: the ranks from each `first` up to its `last`.

    Their `size` ranks have a `row` of labels each, and all others share one more. So the work for
    one class or period does not grow with the number of the others.
    """

    first: Ints
    last: Ints
    size: int
    row: Ints


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Nodes go by their `rank`. Node v has edges to the nodes `higher[start[v]:start[v + 1]]`.

    Attributes:
        slot: for each arc, twice its edge, plus one if it runs downwards. A loop's is negative.
        part: for each rank, its connected part. The ranks of each begin at its `part_start`.
        entering: the arcs in the order of their heads, with each rank's first at `entering_start`.
        tail: the rank that each of those comes from.
    """

    rank: Ints
    start: Ints
    higher: Ints
    slot: Ints
    part: Ints
    part_start: Ints
    entering: Ints
    entering_start: Ints
    tail: Ints
    _reaches: dict[frozenset[int], Reach] = field(default_factory=dict)

    @classmethod
    def of(cls, size: int, tail: Ints, head: Ints) -> "Hierarchy":
        """Classes and periods are copies of one graph side by side, which is ranked only once."""
        low, high = np.minimum(tail, head), np.maximum(tail, head)
        lowest_left = np.minimum.accumulate(low[::-1])[::-1]
        cuts = 1 + np.flatnonzero(np.maximum.accumulate(high)[:-1] < lowest_left[1:])
        arcs, nodes = np.r_[0, cuts, len(tail)], np.r_[0, lowest_left[cuts], size]
        known, pieces = dict[tuple[int, bytes], Hierarchy](), []
        for (first, last), (start, stop) in zip(pairwise(arcs), pairwise(nodes), strict=True):
            ends = np.array([tail[first:last], head[first:last]], np.int64) - start
            if (key := (stop - start, ends.tobytes())) not in known:
                known[key] = cls._ranked(stop - start, *ends)
            pieces.append(known[key])
        return cls._side_by_side(pieces)

    @classmethod
    def _side_by_side(cls, pieces: list["Hierarchy"]) -> "Hierarchy":
        def joined(name: str, counted_by: str, step: int = 1) -> Ints:
            """Their arrays, each numbered on from the entries of those before."""
            firsts = offsets([step * len(getattr(own, counted_by)) for own in pieces]).tolist()
            return np.concatenate(
                [getattr(own, name) + n for own, n in zip(pieces, firsts, strict=False)]
            )

        def starts(name: str) -> Ints:
            return offsets(np.concatenate([np.diff(getattr(own, name)) for own in pieces]))

        part_start = starts("part_start")
        return cls(
            rank=joined("rank", "rank"),
            start=starts("start").astype(np.uint32),
            higher=joined("higher", "rank"),
            slot=joined("slot", "higher", 2),
            part=owners(part_start),
            part_start=part_start,
            entering=joined("entering", "entering"),
            entering_start=starts("entering_start").astype(np.uint32),
            tail=joined("tail", "rank"),
        )

    @classmethod
    def _ranked(cls, size: int, tail: Ints, head: Ints) -> "Hierarchy":
        rank, part = _ranks(size, tail, head)
        tail, head = rank[tail], rank[head]
        low, high = np.sort([tail, head], axis=0).astype(np.int64)
        below = offsets(np.bincount(high, minlength=size)), low[np.argsort(high, kind="stable")]
        count = np.zeros(size, np.int64)
        _eliminate(*below, count, np.zeros(0, np.uint32))
        start, higher = offsets(count), np.empty(count.sum(), np.uint32)
        _eliminate(*below, start[:-1].copy(), higher)
        edge = np.searchsorted(np.repeat(np.arange(size) * size, count) + higher, low * size + high)
        slot = np.where(low == high, LOOP, 2 * edge + (tail > head))
        entering = np.argsort(head, kind="stable").astype(np.uint32)
        first = offsets(np.bincount(head, minlength=size))
        parts = part, offsets(np.bincount(part))
        arcs = entering, first.astype(np.uint32), tail[entering]
        return cls(rank, start.astype(np.uint32), higher, slot, *parts, *arcs)

    def customised(self, cost: Floats) -> Floats:
        """Each edge's cost upwards and downwards, over lower nodes alone."""
        weight = np.full((len(self.higher), 2), np.inf)
        _enter(self.slot, cost, weight)
        edges, parts = (self.start, self.higher, weight), len(self.part_start) - 1
        in_parallel(_customise, parts, 10 * len(weight), self.part_start, *edges)
        return weight

    def reach(self, parts: frozenset[int]) -> Reach:
        if (found := self._reaches.get(parts)) is None:
            own, start = np.array(sorted(parts)), self.part_start
            ranks = members(start, own)
            row = np.full(len(self.rank), len(ranks), np.uint32)
            row[ranks] = np.arange(len(ranks))
            if len(self._reaches) >= MOST_REACHES:
                self._reaches.clear()
            found = self._reaches[parts] = Reach(start[own], start[own + 1], len(ranks), row)
        return found

    def spread(self, weight: Floats, reach: Reach, sources: Ints, label: Floats) -> None:
        """Lower the labels to distances."""
        reached = np.zeros(len(label), bool)
        reached[sources] = True
        _sweep(self.start, self.higher, weight, reach.first, reach.last, reached, label)


def _ranks(size: int, tail: Ints, head: Ints) -> tuple[Ints, Ints]:
    """Each node's rank, and each rank's part. Connected parts stay together."""
    ends = tail[tail != head].astype(np.int32), head[tail != head].astype(np.int32)
    joined = sparse.csr_array((np.ones(len(ends[0])), ends), (size, size))
    joined = joined + joined.T
    start, neighbour = joined.indptr.astype(np.int64), joined.indices.astype(np.int32)
    place = _by_least_degree(start, neighbour, np.diff(start) > HUB_DEGREE)
    part = connected_components(joined, directed=False)[1]
    order = np.lexsort((place, part))
    return np.argsort(order).astype(np.uint32), part[order]


@kernel
def _by_least_degree(start: Ints, neighbour: Ints, is_hub: Flags) -> Ints:
    """When each node is eliminated. Hubs come last, so their many neighbours need no updates."""
    size = len(is_hub)
    joined = [neighbour[start[node] : start[node + 1]].copy() for node in range(size)]
    waiting = [len(joined[node]) * size + node for node in range(size) if not is_hub[node]]
    heapify(waiting)
    place, merged, seen_in = np.full(size, size), np.empty(size, np.int32), np.zeros(size, np.int64)
    count = merge = 0
    while waiting:
        degree, node = divmod(heappop(waiting), size)
        if place[node] < size or degree != len(joined[node]):
            continue
        place[node], count = count, count + 1
        for other in joined[node]:
            if not is_hub[other]:
                merge, degree = merge + 1, 0
                seen_in[node] = seen_in[other] = merge
                for neighbours in joined[other], joined[node]:
                    for third in neighbours:
                        merged[degree] = third
                        degree += seen_in[third] != merge
                        seen_in[third] = merge
                joined[other] = merged[:degree].copy()
                heappush(waiting, degree * size + other)
        joined[node] = merged[:0]
    return place


@kernel
def _eliminate(start: Ints, lower: Ints, cursor: Ints, higher: Ints) -> None:
    """The pattern of a Cholesky factor, by its elimination tree. An empty `higher` only counts."""
    parent, visitor = np.full(len(cursor), -1), np.full(len(cursor), -1)
    for node in range(len(cursor)):
        visitor[node] = node
        for i in range(start[node], start[node + 1]):
            other = lower[i]
            while visitor[other] != node:
                if len(higher):
                    higher[cursor[other]] = node
                cursor[other] += 1
                visitor[other] = node
                if parent[other] < 0:
                    parent[other] = node
                other = parent[other]


@kernel
def _enter(slot: Ints, cost: Floats, weight: Floats) -> None:
    for arc in range(len(slot)):
        if slot[arc] >= 0:
            edge, way = slot[arc] >> 1, slot[arc] & 1
            weight[edge, way] = min(weight[edge, way], cost[arc])


@kernel
def _customise(
    first: int, last: int, part_start: Ints, start: Ints, higher: Ints, weight: Floats
) -> None:
    for node in range(part_start[first], part_start[last]):
        # No path leads through this node from those beyond `entered`, such as a toll road's exits.
        entered = np.int64(start[node + 1])
        while entered > start[node] and weight[entered - 1, 1] == np.inf:
            entered -= 1
        for i in range(start[node], np.uint32(entered)):
            # Any two higher neighbours are joined, and may be nearer by way of this node.
            across, up, down = np.uint64(start[higher[i]]), weight[i, 0], weight[i, 1]
            for j in range(np.uint64(i + 1), np.uint64(start[node + 1])):
                while higher[across] != higher[j]:
                    across += np.uint64(1)
                weight[across, 0] = min(weight[across, 0], down + weight[j, 0])
                weight[across, 1] = min(weight[across, 1], weight[j, 1] + up)


@kernel
def _sweep(
    start: Ints,
    higher: Ints,
    weight: Floats,
    firsts: Ints,
    lasts: Ints,
    reached: Flags,
    label: Floats,
) -> None:
    rows = 0
    for part in range(len(firsts)):
        first, last = firsts[part], lasts[part]
        skipped, rows = np.uint32(first - rows), rows + last - first
        for step in range(2 * (last - first)):
            rising = step < last - first
            node = np.uint32(first + step if rising else 2 * last - first - 1 - step)
            row = np.uint32(node - skipped)
            if rising and not reached[row]:
                continue
            for i in range(start[node], start[node + 1]):
                cost = weight[i, 0] if rising else weight[i, 1]
                if cost < np.inf:
                    other = np.uint32(higher[i] - skipped)
                    near, far = (row, other) if rising else (other, row)
                    reached[far] = True
                    for origin in range(label.shape[1]):
                        found = label[near, origin] + cost
                        # Unlike `min`, this compiles to vector code without slow masked stores.
                        label[far, origin] = np.minimum(label[far, origin], found)
