"""The search graph: where routes may start, run and end."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, Keys, narrow, offsets, owners
from tollset.network.paths.hierarchy import Hierarchy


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
