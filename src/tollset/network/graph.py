"""The search graph: where routes may start, run and end."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tollset.network.arrays import Floats, Ints, Keys, offsets, owners


@dataclass(frozen=True, eq=False)
class Graph:
    """Arcs between nodes, and the OD pairs that travel over them, grouped by origin.

    An origin starts at any of its sources, and a pair ends at any of its exits. A node that may
    not be crossed appears twice, once with its incoming arcs and once with its outgoing arcs.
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

    @property
    def arc_count(self) -> int:
        return len(self.tail)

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
        return self._star(self.tail)

    @cached_property
    def incoming(self) -> tuple[Ints, Ints]:
        return self._star(self.head)

    def _star(self, ends: Ints) -> tuple[Ints, Ints]:
        starts = offsets(np.bincount(ends, minlength=self.node_count))
        return starts.astype(np.uint32), np.argsort(ends, kind="stable").astype(np.uint32)
