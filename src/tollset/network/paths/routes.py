"""The search graph, and routes on it with their flows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, Keys, narrow, offsets, owners, totals
from tollset.network.paths.hierarchy import Hierarchy
from tollset.network.paths.kernels import in_parallel, kernel

# Fixed, so that sums are rounded alike on any number of cores.
LOADING_SLICES = 4
# A sum of a few flows is off by no more than this share.
ROUNDED = 1e-15


@dataclass(frozen=True, eq=False)
class Graph:
    """Arcs between nodes, and the OD pairs that travel over them, grouped by origin.

    An origin starts at any of its sources, and a pair ends at any of its exits. A node that may
    not be crossed appears twice, once with its incoming arcs and once with its outgoing arcs.

    Road arcs come first. Choice arcs have no nodes: a route takes one as its last, such as the
    `exit_arc` of its exit. Prices and flows are by load, and `loading` maps arcs to the loads that
    they add to; without it the two are the same. Where choices lie within others, as routes do
    within modes, `nest` gives the arc of the outer choice for each of the first arcs.
    """

    node_count: int
    tail: Ints
    head: Ints
    source_start: Ints
    source_node: Ints
    pair_start: Ints
    exit_start: Ints
    exit_node: Ints
    demand: Floats
    exit_arc: Ints | None = None
    choice_count: int = 0
    loading: sparse.csr_array | None = None
    nest: Ints | None = None

    @property
    def road_count(self) -> int:
        return len(self.tail)

    @property
    def arc_count(self) -> int:
        return self.road_count + self.choice_count

    @property
    def load_count(self) -> int:
        return self.arc_count if self.loading is None else int(self.loading.shape[1])

    @property
    def origin_count(self) -> int:
        return len(self.pair_start) - 1

    @property
    def pair_count(self) -> int:
        return len(self.demand)

    @property
    def arc_type(self) -> type[np.integer]:
        """Routes are most of the memory, so they store arcs in the smallest type that fits."""
        return np.uint16 if self.arc_count < 2**16 else np.uint32

    @cached_property
    def origin(self) -> Ints:
        return owners(self.pair_start)

    @cached_property
    def arc_key(self) -> Keys:
        """Random labels whose sum identifies a set of arcs."""
        return np.random.default_rng(0).integers(0, 2**64, self.arc_count, dtype=np.uint64)

    @cached_property
    def outgoing(self) -> tuple[Ints, Ints]:
        starts = offsets(np.bincount(self.tail, minlength=self.node_count))
        return starts.astype(np.uint32), np.argsort(self.tail, kind="stable").astype(np.uint32)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy.of(self.node_count, self.tail, self.head)

    @cached_property
    def exit_rank(self) -> Ints:
        return self.hierarchy.rank[self.exit_node]

    def with_choice_arcs(self, count: int) -> "Graph":
        """Further arcs without nodes, each with a load of its own."""
        loading = self.loading
        if loading is not None:
            loading = narrow(sparse.block_diag([loading, sparse.eye_array(count)], format="csr"))
        return replace(self, choice_count=self.choice_count + count, loading=loading)

    @property
    def arc_loads(self) -> sparse.csr_array:
        """The `loading`, also where it is the identity."""
        return (
            sparse.eye_array(self.arc_count, format="csr") if self.loading is None else self.loading
        )

    @cached_property
    def small_loading(self) -> sparse.csr_array:
        """The same in bytes, if its entries are ones and no load can count many arcs of a route."""
        loading = self.arc_loads
        few = np.bincount(loading.indices).max(initial=0) <= np.iinfo(np.int8).max
        return loading.astype(np.int8) if few and (loading.data == 1).all() else loading

    def also_loading(self, arcs: Ints, loads: Ints, weight: Floats | float = 1.0) -> "Graph":
        """With each of these arcs adding to one more load. An arc may bear on any number."""
        if not len(arcs):
            return self
        entries = np.zeros(len(arcs)) + weight, (arcs, loads)
        more = sparse.csr_array(entries, (self.arc_count, self.load_count))
        return replace(self, loading=narrow(more + self.arc_loads))

    @cached_property
    def is_choice(self) -> Flags:
        """The loads that choice arcs bear on."""
        return np.asarray(self.on_loads(1.0 * (np.arange(self.arc_count) >= self.road_count)) != 0)

    @cached_property
    def is_route_arc(self) -> Flags:
        """For each arc, and for -1: whether it is a choice arc that no exit leads over."""
        found = np.append(np.arange(self.arc_count) >= self.road_count, False)
        found[[] if self.exit_arc is None else self.exit_arc] = False
        return found

    def on_arcs(self, generalised_cost: Floats) -> Floats:
        return generalised_cost if self.loading is None else self.loading @ generalised_cost

    def on_loads(self, rows: Any) -> Any:
        """Flows by arc, or a matrix with a column for each arc, by load."""
        return rows if self.loading is None else rows @ self.loading

    def exit_costs(self, arc_cost: Floats) -> Floats:
        if self.exit_arc is None:
            return np.zeros(len(self.exit_node))
        return np.where(self.exit_arc >= 0, arc_cost[self.exit_arc], 0)

    def sources_of(self, origin: int) -> Ints:
        return self.source_node[self.source_start[origin] : self.source_start[origin + 1]]

    def exits_of(self, origin: int) -> slice:
        return slice(*self.exit_start[self.pair_start[origin : origin + 2]])


@dataclass(frozen=True, eq=False)
class Routes:
    """Routes in the order of their OD pairs. Route r runs over `arcs[start[r]:start[r + 1]]`.

    The arrays are never changed in place, so results can share them with the solver.
    """

    graph: Graph
    pair: Ints
    start: Ints
    arcs: Ints
    key: Keys
    flow: Floats

    @classmethod
    def of(cls, graph: Graph, pair: Ints, start: Ints, arcs: Ints) -> Self:
        """Routes that carry no flow yet."""
        arcs = arcs.astype(graph.arc_type, copy=False)
        key = np.zeros(len(pair), np.uint64)
        in_parallel(_add_up, len(pair), len(arcs), start, arcs, graph.arc_key, key)
        return cls(graph, pair, start, arcs, key, np.zeros(len(pair)))

    def __len__(self) -> int:
        return len(self.pair)

    def __getitem__(self, route: int) -> Ints:
        return self.arcs[self.start[route] : self.start[route + 1]]

    @cached_property
    def pair_start(self) -> Ints:
        return offsets(np.bincount(self.pair, minlength=self.graph.pair_count))

    @cached_property
    def choice_arc(self) -> Ints:
        """The choice arc that each route ends on, or -1."""
        found = np.full(len(self), -1)
        if self.graph.choice_count:
            _find_choices(self.start, self.arcs, self.graph.road_count, found)
        return found

    def carrying(self, flow: Floats) -> Self:
        return replace(self, flow=flow)

    def served(self) -> Floats:
        """Each pair's total flow."""
        return totals(self.pair, self.flow, self.graph.pair_count)

    def meeting_demand(self) -> Self:
        """With each pair's flows scaled to add up to its demand, unless only rounding differs."""
        served, demand = self.served(), self.graph.demand
        if (abs(served - demand) <= ROUNDED * demand).all():
            return self
        share = np.divide(demand, served, out=0 * served, where=served > 0)
        return self.carrying(self.flow * share[self.pair])

    def costs(self, generalised_cost: Floats) -> Floats:
        cost, arc_cost = np.zeros(len(self)), self.graph.on_arcs(generalised_cost)
        in_parallel(_add_up, len(self), len(self.arcs), self.start, self.arcs, arc_cost, cost)
        return cost

    def loads(self) -> Floats:
        return self._loads.copy()

    @cached_property
    def _loads(self) -> Floats:
        graph = self.graph
        parts, found = np.zeros((LOADING_SLICES, graph.road_count)), np.zeros(graph.arc_count)
        # A choice arc belongs to one pair, so slices of whole pairs can share those.
        cuts = np.arange(LOADING_SLICES + 1) * len(self) // LOADING_SLICES
        cuts[1:-1] = np.searchsorted(self.pair, self.pair[cuts[1:-1]]) if len(self) else 0
        routes = self.start, self.arcs, self.flow
        in_parallel(_load, len(parts), len(self.arcs), cuts, *routes, parts, found)
        found[: graph.road_count] = parts.sum(axis=0)
        return np.asarray(graph.on_loads(found))

    def lowest(self, values: Floats) -> Ints:
        """For each pair, its first route with the lowest value, or -1 if it has no route."""
        choice = np.full(self.graph.pair_count, -1)
        _choose_lowest(self.pair, values, choice)
        return choice

    def above_least(self, generalised_cost: Floats) -> Floats:
        """What each route costs more than the cheapest of its pair."""
        cost = self.costs(generalised_cost)
        return cost - cost[self.lowest(cost)[self.pair]]

    def basic(self) -> Ints:
        """For each pair, its route with the most flow. Staying at home counts only if all do."""
        if self.graph.exit_arc is None:
            return self.lowest(-self.flow)
        travels = self.start[1:] > self.start[:-1]
        return self.lowest(np.where(travels, -self.flow, -1e-300 * (self.flow > 0)))

    def incidence(self) -> sparse.csr_array:
        """The transpose of the paper's Δ: a row per route, a column per load."""
        entries = np.ones(len(self.arcs)), self.arcs.astype(np.int64), self.start.copy()
        return self.graph.on_loads(sparse.csr_array(entries, (len(self), self.graph.arc_count)))

    def select(self, keep: Flags) -> Self:
        kept = np.flatnonzero(keep)
        return self.taken(kept, self.pair[kept])

    def regrouped(self, graph: Graph, pair: Ints) -> Self:
        """The same routes on a graph with the same arcs, where they serve these pairs."""
        order = np.argsort(pair, kind="stable")
        return replace(self.taken(order, pair[order]), graph=graph)

    def taken(self, routes: Ints, pair: Ints) -> Self:
        """These routes, as often as they are named, and for these pairs."""
        start = offsets(self.start[routes + 1] - self.start[routes])
        arcs = gathered(routes, (self.start, self.arcs), (self.start, self.arcs), start)
        return type(self)(self.graph, pair, start, arcs, self.key[routes], self.flow[routes])

    def ending_on(self, graph: Graph, last: Ints) -> Self:
        """With one more arc each, on a graph that has those. They carry no flow."""
        start = self.start + np.arange(len(self) + 1)
        arcs = np.empty(start[-1], graph.arc_type)
        in_parallel(_extend, len(self), len(arcs), self.start, self.arcs, last, arcs)
        key = self.key + graph.arc_key[last]
        return type(self)(graph, self.pair, start, arcs, key, np.zeros(len(self)))

    def merge(self, new: "Routes", keep: Flags) -> Self:
        """The routes to keep, and those of `new` that are not among them."""
        size = len(self) + len(new)
        source, pair, start = (np.empty(size + 1, np.int64) for _ in range(3))
        key, flow = np.empty(size, np.uint64), np.empty(size)
        ours, theirs = ((own.pair, own.start, own.key, own.flow) for own in (self, new))
        size = _interleave(ours, theirs, (pair, start, key, flow), keep, source)
        start = start[: size + 1]
        arcs = gathered(source[:size], (self.start, self.arcs), (new.start, new.arcs), start)
        return type(self)(self.graph, pair[:size], start, arcs, key[:size], flow[:size])


def gathered(source: Ints, old: tuple[Ints, Any], new: tuple[Ints, Any], start: Ints) -> Any:
    """Rows of two ragged arrays. A `source` is an old row's index, or a new one's complement."""
    found = np.empty(start[-1], old[1].dtype)
    in_parallel(_copy_rows, len(source), len(found), source, old, new, start, found)
    return found


@kernel
def _add_up(
    first: int, last: int, start: Ints, arcs: Ints, values: Floats | Keys, total: Floats | Keys
) -> None:
    for route in range(first, last):
        running = total[route]
        for i in range(np.uint64(start[route]), np.uint64(start[route + 1])):
            running += values[arcs[i]]
        total[route] = running


@kernel
def _load(
    first: int,
    last: int,
    cuts: Ints,
    start: Ints,
    arcs: Ints,
    flow: Floats,
    on_roads: Floats,
    on_choices: Floats,
) -> None:
    for part in range(first, last):
        total = on_roads[part]
        for route in range(cuts[part], cuts[part + 1]):
            volume, begin, end = flow[route], np.uint64(start[route]), np.uint64(start[route + 1])
            if volume != 0:
                while begin < end and arcs[end - np.uint64(1)] >= len(total):
                    end -= np.uint64(1)
                    on_choices[arcs[end]] += volume
                for i in range(begin, end):
                    total[arcs[i]] += volume


@kernel
def _extend(first: int, stop: int, start: Ints, arcs: Ints, last: Ints, found: Ints) -> None:
    for route in range(first, stop):
        for i in range(np.uint64(start[route]), np.uint64(start[route + 1])):
            found[i + np.uint64(route)] = arcs[i]
        found[start[route + 1] + route] = last[route]


@kernel
def _find_choices(start: Ints, arcs: Ints, road_count: int, found: Ints) -> None:
    for route in range(len(found)):
        if start[route + 1] > start[route] and arcs[start[route + 1] - 1] >= road_count:
            found[route] = arcs[start[route + 1] - 1]


@kernel
def _choose_lowest(pair: Ints, values: Floats, choice: Ints) -> None:
    """Most pairs have one route. The others are set apart first, which needs no branch."""
    later, count, previous = np.empty(len(pair) + 1, np.int64), 0, -1
    for route, w in enumerate(pair):
        later[count] = route
        count, previous = count + (w == previous), w
    for route in range(len(pair) - 1, -1, -1):
        choice[np.uint64(pair[route])] = route
    for route in later[:count]:
        best = choice[pair[route]]
        choice[pair[route]] = best + (route - best) * (values[route] < values[best])


Columns = tuple[Ints, Ints, Keys, Floats]


@kernel
def _interleave(old: Columns, new: Columns, merged: Columns, keep: Flags, source: Ints) -> int:
    """Merge by pair. `source` is an old route's index, or the complement of a new one's."""
    old_pair, old_start, old_key, old_flow = old
    new_pair, new_start, new_key, new_flow = new
    pair, start, key, flow = merged
    size = r = start[0] = 0
    for n in range(len(new_pair) + 1):
        while r < len(old_pair) and (n == len(new_pair) or old_pair[r] <= new_pair[n]):
            if keep[r]:
                source[size], pair[size] = r, old_pair[r]
                key[size], flow[size] = old_key[r], old_flow[r]
                start[size + 1] = start[size] + old_start[r + 1] - old_start[r]
                size += 1
            r += 1
        if n < len(new_pair):
            twin = size - 1
            while twin >= 0 and pair[twin] == new_pair[n] and key[twin] != new_key[n]:
                twin -= 1
            if twin >= 0 and pair[twin] == new_pair[n]:
                flow[twin] += new_flow[n]
                continue
            source[size], pair[size] = ~n, new_pair[n]
            key[size], flow[size] = new_key[n], new_flow[n]
            start[size + 1] = start[size] + new_start[n + 1] - new_start[n]
            size += 1
    return size


@kernel
def _copy_rows(
    first: int,
    last: int,
    source: Ints,
    old: tuple[Ints, Ints],
    new: tuple[Ints, Ints],
    start: Ints,
    arcs: Ints,
) -> None:
    old_start, old_arcs = old
    new_start, new_arcs = new
    route = first
    while route < last:
        # Old routes that stay neighbours are copied in one run.
        end = route + 1
        while source[route] >= 0 and end < last and source[end] == source[end - 1] + 1:
            end += 1
        to, size = np.uint64(start[route]), np.uint64(start[end] - start[route])
        if source[route] >= 0:
            at = np.uint64(old_start[source[route]])
            for i in range(size):
                arcs[to + i] = old_arcs[at + i]
        else:
            at = np.uint64(new_start[~source[route]])
            for i in range(size):
                arcs[to + i] = new_arcs[at + i]
        route = end
