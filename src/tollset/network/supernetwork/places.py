"""The steps that add places where a cost or a toll can arise: turns, journeys and areas."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from tollset.errors import InputError
from tollset.network.arrays import Floats, Ints, narrow
from tollset.network.journeys import Journey
from tollset.network.roads import LinkId, departure_nodes
from tollset.network.supernetwork.index import Area, Departure, Site
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.turns import NOWHERE, Turn, expanded, with_ends

# Each entry has its own copy of the toll road.
MOST_JOURNEY_ARCS = 2_000_000
# Each area doubles the graph.
MOST_AREAS = 6


def with_turns(s: Supernetwork) -> Supernetwork:
    """A site for each listed turn that is not banned, with its penalty as a fixed cost."""
    turns, ids = s.network.listed_turns.permitted, s.network.link_ids
    graph, arc_link, original = expanded(s.graph, s.network.listed_turns)
    ends = zip(turns.from_link.tolist(), turns.to_link.tolist(), strict=True)
    return replace(
        s,
        graph=graph,
        arc_link=arc_link,
        arc_class=0 * arc_link,
        original_node=original,
        index=replace(s.index, sites=(*s.index.sites, *(Turn(ids[a], ids[b]) for a, b in ends))),
        penalties=np.append(np.zeros(len(s.index.totals)), turns.penalty),
    )


def with_departures(s: Supernetwork) -> Supernetwork:
    """A site that each trip loads once. Trips start at copies of their nodes that none enter."""
    old, zones = s.graph, s.network.zones
    sources = np.unique(departure_nodes(s.network)[zones.node])
    first = np.flatnonzero(np.isin(old.tail, sources))
    tail = old.node_count + np.searchsorted(sources, old.tail[first])
    arcs = np.append(np.arange(old.road_count), first)
    departs = sparse.csr_array(1.0 * (np.arange(len(arcs)) >= old.road_count)[:, None])
    original = np.append(s.original_node, NOWHERE - 1 - sources)
    ends = np.append(old.tail, tail), old.head[arcs]
    return _extended(s, arcs, ends, original, departs, [Departure()])


def with_journeys(s: Supernetwork, toll_road: Sequence[LinkId]) -> Supernetwork:
    """A copy of the toll road for each entry, which remembers where a run began.

    Each of its links has two arcs. One goes on within the copy. The other loads the journey, and
    leads to a copy of its head that only other roads leave, so no run can be cut in two.
    """
    old, network = s.graph, s.network
    tolled = np.isin(np.arange(len(network.link_ids)), [network.position(a) for a in toll_road])
    on, size = np.flatnonzero(tolled[s.arc_link]), old.node_count
    is_entry, is_exit = (
        np.isin(np.arange(len(network.node_ids)), np.append(ends[~tolled], network.zones.node))
        for ends in (network.head, network.tail)
    )
    tail, head = old.tail[on].astype(np.int64), old.head[on].astype(np.int64)
    starts_at, ends_at = network.tail[s.arc_link[on]], network.head[s.arc_link[on]]
    road = sparse.csr_array((np.ones(len(on)), (tail, head)), (size, size))
    entries = np.unique(starts_at[is_entry[starts_at]])
    if len(entries) * len(on) > MOST_JOURNEY_ARCS:
        raise InputError(f"the toll road's entries times its links may be {MOST_JOURNEY_ARCS:,}")
    # Until they are numbered, copy k of node i is k × size + i. Copy 1 is for those who have left.
    rows = [np.zeros((4, 0), int)]
    for copy, entry in enumerate(entries.tolist(), 2):
        joins = starts_at == entry
        reached = np.isfinite(dijkstra(road, indices=head[joins], min_only=True))
        for own, first in (joins, 0), (reached[tail] & ~joins, copy):
            for going, last in (own, copy), (own & is_exit[ends_at], 1):
                k = np.flatnonzero(going & (ends_at != entry))
                journey = entry * len(is_exit) + ends_at[k] if last == 1 else 0 * k - 1
                rows.append(
                    np.array([on[k], first * size + tail[k], last * size + head[k], journey])
                )
    off = np.flatnonzero(~tolled[s.arc_link])
    onward = off[np.isin(old.tail[off], head)]
    for own, first in (off, 0), (onward, 1):
        rows.append(np.array([own, first * size + old.tail[own], old.head[own], 0 * own - 1], int))
    arcs, *ends, journey = np.hstack(rows)
    nodes, numbered = np.unique(np.concatenate([np.arange(size), *ends]), return_inverse=True)
    # No trip ends within a run.
    original = np.where(nodes < 2 * size, s.original_node[nodes % size], NOWHERE)
    pairs, site = np.unique(journey[journey >= 0], return_inverse=True)
    if not len(pairs):
        raise InputError("no journey can be made on the toll road")
    at = np.flatnonzero(journey >= 0), site
    loads = sparse.csr_array((np.ones(len(site)), at), (len(arcs), len(pairs)))
    ids = network.node_ids
    sites = [Journey(ids[pair // len(ids)], ids[pair % len(ids)]) for pair in pairs.tolist()]
    tails, heads = np.split(numbered[size:], 2)
    return _extended(s, arcs, (tails, heads), original, loads, sites)


def journey_lengths(s: Supernetwork) -> Floats:
    """That of the shortest run on the toll road, for each journey."""
    network, size = s.network, len(s.network.node_ids)
    links = np.array([network.position(a) for a in s.travellers.toll_road], int)
    links = links[np.argsort(network.length[links], kind="stable")]
    links = links[np.unique(network.tail[links] * size + network.head[links], return_index=True)[1]]
    road = sparse.csr_array(
        (network.length[links], (network.tail[links], network.head[links])), (size, size)
    )
    place = {node: n for n, node in enumerate(network.node_ids)}
    entry, leaves = (
        np.array([(place[j.entry], place[j.exit]) for j in s.index.journeys], int).reshape(-1, 2).T
    )
    entries, row = np.unique(entry, return_inverse=True)
    return np.asarray(dijkstra(road, indices=entries)[row, leaves])


def _extended(
    s: Supernetwork,
    arcs: Ints,
    ends: tuple[Ints, Ints],
    original: Ints,
    loads: sparse.csr_array,
    sites: Sequence[Site],
) -> Supernetwork:
    """Copies of these arcs between other nodes, which also add to the loads of new sites."""
    graph = replace(
        s.graph,
        node_count=len(original),
        tail=ends[0].astype(np.uint32),
        head=ends[1].astype(np.uint32),
        loading=narrow(sparse.hstack([s.graph.arc_loads[arcs], loads], format="csr")),
    )
    return replace(
        s,
        graph=with_ends(graph, s.network.graph, original),
        arc_link=s.arc_link[arcs],
        arc_class=s.arc_class[arcs],
        original_node=original,
        index=replace(s.index, sites=(*s.index.sites, *sites)),
        penalties=np.append(
            np.broadcast_to(s.penalties, s.index.totals.shape), np.zeros(len(sites))
        ),
    )


def with_areas(s: Supernetwork, areas: Mapping[str, Sequence[LinkId]]) -> Supernetwork:
    if len(areas) > MOST_AREAS:
        raise InputError(f"each area doubles the work, so a study takes at most {MOST_AREAS}")
    for name, links in areas.items():
        s = _with_area(s, name, [s.network.position(a) for a in links])
    return s


def _with_area(s: Supernetwork, name: str, links: list[int]) -> Supernetwork:
    """A second copy of the graph, for those who have paid.

    Trips start in the first copy. There, the area's links lead into the second copy and load the
    area's site, so a trip does that once however often it enters.
    """
    old, inside = s.graph, np.isin(s.arc_link, links)
    size, arcs = old.node_count, np.tile(np.arange(old.road_count), 2)
    pays = sparse.csr_array(np.append(inside, np.zeros(old.road_count))[:, None])
    ends = (
        np.append(old.tail, old.tail + size),
        np.append(old.head + size * inside, old.head + size),
    )
    return _extended(s, arcs, ends, np.tile(s.original_node, 2), pays, [Area(name)])
