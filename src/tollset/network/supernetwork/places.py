"""The steps that add places where a cost or a toll can arise: turns, and areas that charge once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from tollset.errors import InputError
from tollset.network.arrays import narrow
from tollset.network.roads import LinkId
from tollset.network.supernetwork.index import Area
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.turns import Turn, expanded, with_ends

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
    size, arcs = old.node_count, old.road_count
    loading = sparse.eye_array(arcs) if old.loading is None else old.loading
    pays = sparse.csr_array(np.append(inside, np.zeros(arcs))[:, None])
    original = np.tile(s.original_node, 2)
    graph = replace(
        old,
        node_count=2 * size,
        tail=np.append(old.tail, old.tail + size).astype(np.uint32),
        head=np.append(old.head + size * inside, old.head + size).astype(np.uint32),
        loading=narrow(sparse.hstack([sparse.vstack([loading, loading]), pays], format="csr")),
    )
    return replace(
        s,
        graph=with_ends(graph, s.network.graph, original),
        arc_link=np.tile(s.arc_link, 2),
        arc_class=np.tile(s.arc_class, 2),
        original_node=original,
        index=replace(s.index, sites=(*s.index.sites, Area(name))),
        penalties=np.append(np.broadcast_to(s.penalties, s.index.totals.shape), 0),
    )
