"""Turns with a penalty or a ban, the graph that honours them, and journeys on a toll road."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, members, narrow, offsets, place_among
from tollset.network.paths.routes import Graph

NOWHERE = -1


@dataclass(frozen=True)
class Turn:
    """A listed turn, which goals and tolls can name wherever they take a link.

    Attributes:
        from_link, to_link: the ids of the link that is left and of the link that is entered.

    >>> print(tollset.Turn(1, 2))
    turn 1 to 2
    """

    from_link: Hashable
    to_link: Hashable

    def __str__(self) -> str:
        return f"turn {self.from_link} to {self.to_link}"


@dataclass(frozen=True, eq=False)
class Turns:
    """The listed turns, by the positions of their links. An infinite penalty is a ban.

    Those that are banned only `at_times`, in some periods or cases, are sites in all of them.
    """

    from_link: Ints = field(default_factory=lambda: np.zeros(0, int))
    to_link: Ints = field(default_factory=lambda: np.zeros(0, int))
    penalty: Floats = field(default_factory=lambda: np.zeros(0))
    at_times: Flags = field(default_factory=lambda: np.zeros(0, bool))

    def __post_init__(self) -> None:
        object.__setattr__(self, "at_times", np.resize(self.at_times, len(self)).astype(bool))

    def __len__(self) -> int:
        return len(self.penalty)

    @property
    def is_site(self) -> Flags:
        return np.asarray(np.isfinite(self.penalty) | self.at_times)

    @property
    def permitted(self) -> "Turns":
        kept = self.is_site
        return Turns(
            self.from_link[kept], self.to_link[kept], np.nan_to_num(self.penalty[kept], posinf=0)
        )

    def among(self, every: "Turns", usual: Floats | float = 0) -> "Turns":
        """On a longer list. The turns that only that has get the `usual` penalties."""
        place = self.find(every.from_link, every.to_link)
        return replace(every, penalty=np.where(place < 0, usual, np.append(self.penalty, 0)[place]))

    def find(self, from_link: Ints, to_link: Ints) -> Ints:
        """The place of each of these turns in the list, or -1."""
        return place_among(self.from_link << 32 | self.to_link, from_link << 32 | to_link)

    def moved(self, position: Ints) -> "Turns":
        """With each link at a new position. Turns go with their links, whose position is -1."""
        first, second = position[self.from_link], position[self.to_link]
        kept = (first >= 0) & (second >= 0)
        return Turns(first[kept], second[kept], self.penalty[kept], self.at_times[kept])


def expanded(graph: Graph, turns: Turns) -> tuple[Graph, Ints, Ints]:
    """The graph with its turns, each arc's link, and the node that each node is a copy of.

    A link from which a turn is listed ends at a copy of its junction. That copy has arcs of its
    own for the links that may follow, and each loads its link and its turn. Other approaches share
    the plain junction, so the graph grows only where it must.
    """
    links, approaches = graph.road_count, np.unique(turns.from_link)
    head = graph.head.astype(np.int64)
    junction = head[approaches]
    head[approaches] = graph.node_count + np.arange(len(approaches))
    starts, outgoing = (part.astype(np.int64) for part in graph.outgoing)
    came = np.repeat(approaches, np.diff(starts)[junction])
    goes = outgoing[members(starts, junction)]
    site = turns.permitted.find(came, goes)
    kept = (site >= 0) | (turns.find(came, goes) < 0)
    arc_link = np.append(np.arange(links), goes[kept])
    site = np.append(np.full(links, -1), site[kept])
    arcs = np.append(np.arange(len(site)), np.flatnonzero(site >= 0))
    loads = np.append(arc_link, links + site[site >= 0])
    shape = len(site), links + len(turns.permitted)
    original = np.append(np.arange(graph.node_count), junction)
    larger = replace(
        graph,
        node_count=len(original),
        tail=np.append(graph.tail, head[came[kept]]).astype(np.uint32),
        head=head[arc_link].astype(np.uint32),
        loading=narrow(sparse.csr_array((np.ones(len(arcs)), (arcs, loads)), shape)),
    )
    return with_ends(larger, graph, original), arc_link, original


def with_ends(graph: Graph, plain: Graph, original: Ints) -> Graph:
    """The graph with the plain one's OD pairs. A trip may end at any copy of its exit.

    `original` is the node that each one copies, or `NOWHERE` if no trip ends there. Where it is
    NOWHERE - 1 - i, the trips from node i start there instead.
    """
    source, own = np.arange(plain.node_count), np.flatnonzero(original < NOWHERE)
    source[NOWHERE - 1 - original[own]] = own
    original = np.where(original < 0, plain.node_count, original)
    starts = offsets(np.bincount(original, minlength=plain.node_count))
    exits = plain.exit_node.astype(np.int64)
    return replace(
        graph,
        source_start=plain.source_start,
        source_node=source[plain.source_node].astype(np.uint32),
        pair_start=plain.pair_start,
        exit_start=offsets(np.diff(starts)[exits])[plain.exit_start],
        exit_node=np.argsort(original, kind="stable")[members(starts, exits)].astype(np.uint32),
        exit_arc=None,
        demand=plain.demand,
    )


@dataclass(frozen=True)
class Journey:
    """An unbroken run on a study's `toll_road`. Goals and tolls can name it like a link.

    Attributes:
        entry, exit: the ids of the nodes at which it joins and leaves the toll road.

    >>> print(tollset.Journey(1, 3))
    journey 1 to 3
    """

    entry: Hashable
    exit: Hashable

    def __str__(self) -> str:
        return f"journey {self.entry} to {self.exit}"
