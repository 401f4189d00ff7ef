"""The steps that copy the graph: for turns, journeys, areas, classes, a cap and modes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from tollset.errors import InputError, listing, suggestion
from tollset.labels import Labels
from tollset.network.arrays import Flags, Floats, Ints, narrow, offsets, owners
from tollset.network.demand import Demand
from tollset.network.network import Network
from tollset.network.paths.routes import Graph
from tollset.network.paths.shortest import RouteFinder
from tollset.network.roads import LinkId, barred_to, departure_nodes
from tollset.network.supernetwork.index import Area, Departure, Layer, Site
from tollset.network.supernetwork.supernetwork import Pairs, Supernetwork
from tollset.network.supernetwork.travellers import MODES, TARIFFS, Modes, UserClass, names_of
from tollset.network.turns import NOWHERE, Journey, Turn, expanded, with_ends
from tollset.network.units import Units, per_passage, stated_unit
from tollset.typed import Amount, require

# Each entry has its own copy of the toll road.
MOST_JOURNEY_ARCS = 2_000_000
# Each area doubles the graph.
MOST_AREAS = 6


def with_classes(
    s: Supernetwork, classes: Sequence[UserClass], demands: list[Demand]
) -> Supernetwork:
    """A layer for each class, with its own OD pairs (Remark 3.2)."""
    pce = [c.pce for c in classes]
    plain = (
        replace(s.network, demand=d.scaled(k)).graph for d, k in zip(demands, pce, strict=True)
    )
    graphs = [with_ends(s.graph, own, s.original_node) for own in plain]
    layers = [
        Layer(
            c.name,
            None,
            c.value_of_time or 1.0,
            c.pce,
            1.0,
            c.pays,
            c.links,
            parent=names_of(c)[-1],
        )
        for c in classes
    ]
    s = _in_layers(s, graphs, layers)
    paid = np.zeros(s.index.by_layer.shape)
    in_column = cache(partial(_tolls_in_column, s))
    for k, own in enumerate(classes):
        if isinstance(own.existing_tolls, str):
            paid[k, s.index.links] = in_column(own.existing_tolls)
        else:
            for link, toll in (own.existing_tolls or {}).items():
                paid[k, s.index.load(link)] = toll
        paid[k] /= own.value_of_time or 1
    return replace(s, pairs=Pairs.of(demands, pce), demands=demands, existing_tolls=paid)


def toll_columns(network: Network, periods: Mapping[str, float], name: str) -> dict[str, str]:
    """The links' columns of this name with their units: the plain one, then those of periods."""

    def is_named(stem: str) -> bool:
        return name.casefold() in (stem.casefold(), stated_unit(stem)[0].casefold())

    labels = Labels(periods)
    split = {own: labels.split(own, is_named) for own in network.details.link_columns}
    in_order = sorted(split.items(), key=lambda item: item[1][1].depth)
    return {own: stated_unit(stem)[1] for own, (stem, _) in in_order if is_named(stem)}


def _tolls_in_column(s: Supernetwork, name: str) -> Floats:
    """In the network of one period and case."""
    network, units, cells = s.network, s.travellers.units or Units(), s.network.details.link_columns
    if not (columns := toll_columns(network, s.travellers.labels.periods, name)):
        hint = suggestion(name, cells) if cells else "they have none of the user's own"
        when = "".join(f" for {period}" for period in s.travellers.period_names)
        raise InputError(f"the links have no column '{name}' of existing tolls{when}: {hint}")
    found, length_unit = np.zeros(len(network.tail)), network.details.length_unit or units.length
    for heading, unit in columns.items():
        given = np.array(require(heading, cells[heading], Sequence[Amount | None]), float)
        given = per_passage(given, unit, network.length, length_unit, units.money, heading)
        found = np.where(np.isnan(given), found, given)
    return found


def with_trip_cap(s: Supernetwork) -> Supernetwork:
    """Each layer once more, for those who pay the cap as they depart and then no toll.

    Every pair is open to both, so a trip pays the lesser of its tolls and the cap.
    """
    single, before, layers = s.graph, s.index.by_layer.shape, s.index.layers
    metered = [replace(layer, tariff=TARIFFS[0]) for layer in layers]
    capped = [replace(layer, tariff=TARIFFS[1], pays=0.0) for layer in layers]
    s = _open_to_both(_in_layers(s, [single, single], metered + capped), single)[0]
    penalties, paid = (
        np.tile(np.broadcast_to(own, before), (2, 1)) for own in (s.penalties, s.existing_tolls)
    )
    return replace(s, penalties=penalties, existing_tolls=paid)


def _open_to_both(s: Supernetwork, single: Graph) -> tuple[Supernetwork, Ints]:
    """Two copies of a graph with the pairs of one. Also gives the copy of each exit."""
    origin, pair = np.tile(owners(single.source_start), 2), np.tile(owners(single.exit_start), 2)
    by_pair = np.argsort(pair, kind="stable")
    graph = replace(
        s.graph,
        source_start=2 * single.source_start,
        source_node=s.graph.source_node[np.argsort(origin, kind="stable")],
        pair_start=single.pair_start,
        exit_start=2 * single.exit_start,
        exit_node=s.graph.exit_node[by_pair],
        demand=single.demand,
    )
    return replace(s, graph=graph), np.repeat([0, 1], len(single.exit_node))[by_pair]


def with_modes(s: Supernetwork, modes: Modes) -> Supernetwork:
    """Each layer once for each mode, open to the same pairs.

    Pair w leaves the layers of mode k by the choice arc 2w + k.
    """
    single, count, before = s.graph, s.graph.pair_count, s.index.by_layer.shape
    classes = s.index.layers
    if not s.travellers.classes:
        classes = tuple(replace(c, value_of_time=modes.value_of_time or 1.0) for c in classes)
    private = [replace(c, mode=MODES[0]) for c in classes]
    links = modes.links if modes.costs is None else ()
    public = [replace(c, mode=MODES[1], links=links, road_share=modes.pce / c.pce) for c in classes]
    s, mode = _open_to_both(_in_layers(s, [single, single], private + public), single)
    graph = replace(s.graph, exit_arc=s.graph.arc_count + 2 * owners(s.graph.exit_start) + mode)
    s = replace(s, graph=graph).with_choices(np.repeat(np.arange(count), 2))
    # Turns hold up public transport as they do cars, but it pays no existing tolls.
    penalties, paid = (np.broadcast_to(own, before) for own in (s.penalties, s.existing_tolls))
    return replace(
        s,
        penalties=np.vstack([penalties, modes.time_factor * penalties]),
        existing_tolls=np.vstack([paid, 0 * paid]),
        index=replace(s.index, modes=s.index.choices),
    )


def with_permitted_links(s: Supernetwork) -> Supernetwork:
    """Without the arcs of closed links, and of the links and turns that their layer may not use."""
    index, old, barred = s.index, s.graph, np.zeros(len(s.index))
    turns = s.network.listed_turns
    banned = np.isinf(turns.penalty[turns.is_site])
    barred[[index.load(a) for a in (*s.travellers.closed, *compress(index.turns, banned))]] = 1
    for k, own in enumerate(index.classes):
        names = dict.fromkeys([own.user_class, own.parent]) if own.drives else {}
        barred[index.by_layer[k, index.links]] = ~permitted_links(s.network, own.links, *names)
        shut = index.site_position.keys() & {t for n in names for t in barred_to(s.network, n)[1]}
        barred[[index.load(turn, k) for turn in shut]] = 1
    kept = old.on_arcs(barred)[: old.road_count] == 0
    graph = replace(
        old,
        tail=old.tail[kept],
        head=old.head[kept],
        exit_arc=None if old.exit_arc is None else old.exit_arc - (~kept).sum(),
        loading=narrow(old.arc_loads[np.append(kept, np.ones(old.choice_count, bool))]),
    )
    s = replace(s, graph=graph, arc_link=s.arc_link[kept], arc_class=s.arc_class[kept])
    require_routes(s, np.isinf(RouteFinder(graph).search(np.ones(graph.load_count)).least))
    return s


def permitted_links(network: Network, links: Sequence[object] | None, *names: str | None) -> Flags:
    allowed = np.full(len(network.link_ids), links is None)
    allowed[[network.position(a) for a in links or ()]] = True
    allowed[[network.position(a) for name in names for a in barred_to(network, name)[0]]] = False
    return allowed


def require_routes(s: Supernetwork, lost: Flags) -> None:
    if not lost.any():
        return
    legs, ids = s.legs[np.flatnonzero(lost)], s.network.zones.ids
    who = [c.name for c in s.travellers.classes] or ["trips"]
    when = [f" in {name}" if name else "" for name in s.index.periods]
    ends = zip(legs.period, legs.layer, legs.origin, legs.destination, strict=True)
    trips = (f"{who[k]} from zone {ids[o]} to zone {ids[d]}{when[p]}" for p, k, o, d in ends)
    raise InputError(f"no permitted route exists for {listing(trips)}")


def _in_layers(s: Supernetwork, graphs: Sequence[Graph], layers: Sequence[Layer]) -> Supernetwork:
    """Copies of the graph side by side, each with its own pairs, which make up these layers."""
    old, index = s.graph, replace(s.index, layers=tuple(layers))
    layer = (np.arange(len(graphs))[:, None] * len(s.index.layers) + s.arc_class).ravel()
    at_places = old.arc_loads[:, s.index.totals]
    entries = sparse.vstack([at_places] * len(graphs)).tocoo()
    row = np.ravel_multi_index((layer[entries.row], entries.col), index.by_layer.shape)
    placed = sparse.csr_array((entries.data, (entries.row, row)), (len(layer), index.by_layer.size))
    s = replace(s, index=index, arc_link=np.tile(s.arc_link, len(graphs)), arc_class=layer)

    return replace(s, graph=beside(graphs, placed @ index.loading))


def beside(graphs: Sequence[Graph], loading: sparse.csr_array | None) -> Graph:
    """Graphs with equally many nodes as one, with all their road arcs before any choice arc."""
    size, roads = graphs[0].node_count, sum(graph.road_count for graph in graphs)
    first_choice = roads + offsets([graph.choice_count for graph in graphs])

    def nodes(name: str) -> Ints:
        moved = [getattr(graph, name) + k * size for k, graph in enumerate(graphs)]
        return np.concatenate(moved).astype(np.uint32)

    def starts(name: str) -> Ints:
        return offsets(np.concatenate([np.diff(getattr(graph, name)) for graph in graphs]))

    exit_arcs = [
        graph.exit_arc - graph.road_count + first
        for graph, first in zip(graphs, first_choice, strict=False)
        if graph.exit_arc is not None
    ]
    return Graph(
        node_count=size * len(graphs),
        tail=nodes("tail"),
        head=nodes("head"),
        source_start=starts("source_start"),
        source_node=nodes("source_node"),
        pair_start=starts("pair_start"),
        exit_start=starts("exit_start"),
        exit_node=nodes("exit_node"),
        demand=np.concatenate([graph.demand for graph in graphs]),
        exit_arc=np.concatenate(exit_arcs) if exit_arcs else None,
        choice_count=int(first_choice[-1] - roads),
        loading=None if loading is None else narrow(loading),
    )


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
